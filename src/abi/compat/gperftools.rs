//! gperftools' `tc_` calls that give, take or measure a block. `tc_nallocx` is beside `nallocx`.

use super::blocks;
use crate::abi::cxx_runtime::Fallback;
use crate::abi::malloc::fail;
use crate::check;
use crate::os::memory::page_size;
use core::ffi::{c_int, c_void};
use core::ptr;

/// Exports one body under each name. Arguments that a name has beyond these are not read.
macro_rules! export {
    ($($name:ident),+: $parameters:tt -> $result:ty = $body:expr) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name $parameters -> $result {
            $body
        }
    )+};
}

fn allocate_aligned(align: usize, size: usize) -> *mut c_void {
    let align = align.checked_next_power_of_two();
    align.map_or_else(|| fail(libc::EINVAL), |align| blocks::allocate(size, align, false))
}

export!(tc_malloc, tc_malloc_skip_new_handler: (size: usize) -> *mut c_void =
    blocks::allocate(size, 1, false));
export!(tc_calloc: (count: usize, size: usize) -> *mut c_void =
    count.checked_mul(size).map_or_else(|| fail(libc::ENOMEM), |it| blocks::allocate(it, 1, true)));
export!(tc_memalign: (align: usize, size: usize) -> *mut c_void = allocate_aligned(align, size));
export!(tc_valloc: (size: usize) -> *mut c_void = allocate_aligned(page_size(), size));
export!(tc_pvalloc: (size: usize) -> *mut c_void = (size.max(1).checked_next_multiple_of(page_size()))
    .map_or_else(|| fail(libc::ENOMEM), |size| allocate_aligned(page_size(), size)));
export!(tc_realloc: (block: *mut c_void, size: usize) -> *mut c_void =
    // SAFETY: the block is the caller's.
    unsafe { blocks::reallocate(block, size) });
export!(tc_malloc_size: (block: *mut c_void) -> usize =
    // SAFETY: the block is the caller's.
    unsafe { blocks::usable_size(block) });
export!(tc_free, tc_cfree, tc_free_sized: (block: *mut c_void) -> () =
    // SAFETY: the block is the caller's.
    unsafe { blocks::free(block) });

#[unsafe(no_mangle)]
unsafe extern "C" fn tc_posix_memalign(
    result: *mut *mut c_void,
    align: usize,
    size: usize,
) -> c_int {
    if !align.is_power_of_two() || align < size_of::<usize>() {
        return libc::EINVAL;
    }
    let block = blocks::allocate(size, align, false);
    if block.is_null() {
        return libc::ENOMEM;
    }
    // SAFETY: the caller passes a place for the result.
    unsafe { *result = block };
    0
}

/// The forms of `new` and `delete` go past the operators, which a program may have built on them.
/// Their blocks may be freed by either family of calls.
#[inline(always)]
fn note_operator() {
    if check::is_on() {
        check::note_mixed_families();
    }
}

/// Null leaves it to the C++ runtime, which knows about new-handlers and exceptions.
#[inline(never)]
fn new(size: usize, align: usize) -> *mut c_void {
    note_operator();
    if align.is_power_of_two() { blocks::allocate(size, align, false) } else { ptr::null_mut() }
}

#[inline(never)]
unsafe fn delete(block: *mut c_void) {
    note_operator();
    // SAFETY: the block is the caller's.
    unsafe { blocks::free(block) }
}

/// `$second` is the alignment or the tag of `nothrow`, as the operator has them.
macro_rules! new {
    ($($name:ident, $array:ident => $operator:literal, |$second:tt| $align:expr;)*) => {$(
        mod $name {
            pub static RUNTIME: super::Fallback = super::Fallback::new($operator);
        }
        export!($name, $array: (size: usize, second: usize, third: usize) -> *mut c_void = {
            let $second = second;
            let block = new(size, $align);
            if block.is_null() { $name::RUNTIME.call_out_of_memory(size, second, third) } else { block }
        });
    )*};
}

new! {
    tc_new, tc_newarray => "_Znwm", |_| 1;
    tc_new_nothrow, tc_newarray_nothrow => "_ZnwmRKSt9nothrow_t", |_| 1;
    tc_new_aligned, tc_newarray_aligned => "_ZnwmSt11align_val_t", |align| align;
    tc_new_aligned_nothrow, tc_newarray_aligned_nothrow =>
        "_ZnwmSt11align_val_tRKSt9nothrow_t", |align| align;
}

export!(
    tc_delete, tc_delete_sized, tc_delete_nothrow, tc_delete_aligned, tc_delete_sized_aligned,
    tc_delete_aligned_nothrow, tc_deletearray, tc_deletearray_sized, tc_deletearray_nothrow,
    tc_deletearray_aligned, tc_deletearray_sized_aligned, tc_deletearray_aligned_nothrow:
    // SAFETY: the block is the caller's.
    (block: *mut c_void) -> () = unsafe { delete(block) }
);
