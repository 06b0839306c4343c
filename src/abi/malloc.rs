//! The C library's allocation functions.
//!
//! None calls another by its exported name: the compiler knows those names and would fold them
//! into each other, and a program may have replaced some of them. `first` says which of them follow
//! another allocator's `malloc`.

use super::first;
use crate::mistake::Mistake;
use crate::os::elf::Name;
use crate::os::{is_process_malloc, loaded, memory, set_errno};
use crate::process::local::{FREE, MALLOC};
use crate::process::{self, Call};
use crate::{check, route};
use core::ffi::{c_int, c_void};
use core::ptr::{self, NonNull};

#[cold]
pub fn fail(errno: c_int) -> *mut c_void {
    set_errno(errno);
    ptr::null_mut()
}

#[inline(always)]
pub fn or_enomem(block: Option<NonNull<u8>>) -> *mut c_void {
    block.map_or_else(|| fail(libc::ENOMEM), |block| block.as_ptr().cast())
}

#[inline(always)]
pub fn allocate(size: usize) -> *mut c_void {
    match process::try_allocate::<MALLOC>(size) {
        Some(object) => object.as_ptr().cast(),
        None => allocate_further(size),
    }
}

// The slow paths have the C calling convention so that the fast paths can jump to them.
#[inline(never)]
extern "C" fn allocate_further(size: usize) -> *mut c_void {
    match process::try_allocate_block::<MALLOC>(size) {
        Some(object) => object.as_ptr().cast(),
        None => allocate_slowly(size),
    }
}

#[inline(never)]
extern "C" fn allocate_slowly(size: usize) -> *mut c_void {
    or_enomem(route::allocate_plain(size))
}

#[inline(always)]
pub fn release(block: *mut c_void) {
    if !process::try_free::<FREE>(block.cast()) {
        release_slowly(block);
    }
}

#[inline(never)]
extern "C" fn release_slowly(block: *mut c_void) {
    if let Some(block) = NonNull::new(block) {
        route::free(block.cast(), Call::Free, None);
    }
}

#[inline(always)]
pub fn allocate_zeroed(count: usize, size: usize) -> *mut c_void {
    let Some(bytes) = count.checked_mul(size) else { return fail(libc::ENOMEM) };
    let Some(object) = process::try_allocate::<MALLOC>(bytes) else {
        return allocate_zeroed_further(bytes);
    };
    // SAFETY: the object has at least this many bytes.
    unsafe { libc::memset(object.as_ptr().cast(), 0, bytes) }
}

#[inline(never)]
extern "C" fn allocate_zeroed_further(size: usize) -> *mut c_void {
    match process::try_allocate_block::<MALLOC>(size) {
        // SAFETY: the object has at least this many bytes.
        Some(object) => unsafe { libc::memset(object.as_ptr().cast(), 0, size) },
        None => or_enomem(route::allocate(size, 1, true)),
    }
}

#[inline(always)]
pub fn reallocate(block: *mut c_void, size: usize) -> *mut c_void {
    match NonNull::new(block) {
        None => allocate(size),
        Some(block) => match process::try_reallocate(block.cast(), size) {
            Some(object) => object.as_ptr().cast(),
            None => reallocate_slowly(block.cast(), size),
        },
    }
}

#[inline(never)]
extern "C" fn reallocate_slowly(block: NonNull<u8>, size: usize) -> *mut c_void {
    if size != 0 {
        return or_enomem(route::reallocate(block, size));
    }
    if !process::try_free::<FREE>(block.as_ptr()) {
        route::free(block, Call::Realloc, None);
    }
    ptr::null_mut()
}

#[inline(always)]
fn allocate_aligned(align: usize, size: usize) -> Option<NonNull<u8>> {
    process::try_allocate_aligned::<MALLOC>(size, align)
        .or_else(|| route::allocate(size, align, false))
}

/// As in glibc, an alignment that is not a power of two is rounded up to one.
#[inline(never)]
pub fn allocate_leniently_aligned(align: usize, size: usize) -> *mut c_void {
    match align.checked_next_power_of_two() {
        Some(align) => or_enomem(allocate_aligned(align, size)),
        None => fail(libc::EINVAL),
    }
}

fn allocate_pages(size: usize) -> *mut c_void {
    let page = memory::page_size();
    or_enomem(
        size.checked_next_multiple_of(page).and_then(|size| route::allocate(size, page, false)),
    )
}

/// jemalloc has `valloc` but no `pvalloc`. A wrapper that has both has called us itself.
fn allocate_pages_from_first(size: usize) -> *mut c_void {
    if is_process_malloc() || !loaded::defines_first(const { Name::new("pvalloc") }) {
        return allocate_pages(size);
    }
    let size = size.checked_next_multiple_of(memory::page_size());
    // SAFETY: any size may be asked for.
    size.map_or_else(|| fail(libc::ENOMEM), |size| unsafe { first::valloc(size) })
}

/// 0 if a mistake was reported.
#[inline(always)]
pub fn usable_size(block: *mut c_void) -> usize {
    #[inline(never)]
    fn slowly(block: NonNull<u8>) -> usize {
        if !is_process_malloc() && is_foreign(block) { 0 } else { route::usable_size(block) }
    }
    // A checked block is never at the start of an object.
    NonNull::new(block.cast())
        .map_or(0, |block| process::try_usable_size(block).unwrap_or_else(|| slowly(block)))
}

/// Whether this is a block of an allocator ahead of ours, which has no `malloc_usable_size`.
#[cold]
fn is_foreign(block: NonNull<u8>) -> bool {
    let may_be_guarded = check::may_concern(block) && process::MAPPED_ABOVE.get().1 != 0;
    !may_be_guarded && process::diagnose(block.addr().get()) == Some(Mistake::ForeignPointer)
}

/// # Safety
/// As for `free`.
#[inline(always)]
unsafe fn release_sized(block: *mut c_void, size: usize, align: usize, call: Call) {
    if !is_process_malloc() {
        // SAFETY: passed on to the caller.
        unsafe { first::free(block) }
    } else if let Some(block) = NonNull::new(block) {
        route::free_sized(block.cast(), size, align, call);
    }
}

/// Exports one body under its name, and under glibc's other names for it.
macro_rules! export {
    ($name:ident $(, $alias:ident)* : $parameters:tt -> $result:ty = $body:expr) => {
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name $parameters -> $result {
            $body
        }
        super::c_library::glibc_only! { $(export!($alias: $parameters -> $result = $body);)* }
    };
}
pub(super) use export;

export!(malloc, __libc_malloc: (size: usize) -> *mut c_void = allocate(size));
export!(free, __libc_free: (block: *mut c_void) -> () = release(block));
export!(calloc, __libc_calloc: (count: usize, size: usize) -> *mut c_void = allocate_zeroed(count, size));
export!(realloc, __libc_realloc: (block: *mut c_void, size: usize) -> *mut c_void = reallocate(block, size));
export!(reallocarray, __libc_reallocarray: (block: *mut c_void, count: usize, size: usize) -> *mut c_void =
    // SAFETY: the block is the caller's.
    count.checked_mul(size).map_or_else(|| fail(libc::ENOMEM), |it| unsafe { first::realloc(block, it) }));
export!(memalign, __libc_memalign: (align: usize, size: usize) -> *mut c_void =
    allocate_leniently_aligned(align, size));
export!(valloc, __libc_valloc: (size: usize) -> *mut c_void =
    or_enomem(route::allocate(size, memory::page_size(), false)));
export!(pvalloc: (size: usize) -> *mut c_void = allocate_pages_from_first(size));
super::c_library::glibc_only! {
    export!(__libc_pvalloc: (size: usize) -> *mut c_void = allocate_pages(size));
    export!(cfree: (block: *mut c_void) -> () =
        // SAFETY: the block is the caller's.
        unsafe { first::free(block) });
}

#[unsafe(no_mangle)]
extern "C" fn aligned_alloc(align: usize, size: usize) -> *mut c_void {
    if align.is_power_of_two() {
        or_enomem(allocate_aligned(align, size))
    } else {
        fail(libc::EINVAL)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn posix_memalign(result: *mut *mut c_void, align: usize, size: usize) -> c_int {
    if !align.is_power_of_two() || align < size_of::<usize>() {
        return libc::EINVAL;
    }
    let Some(block) = allocate_aligned(align, size) else {
        set_errno(libc::ENOMEM);
        return libc::ENOMEM;
    };
    // SAFETY: the caller passes a place for the result.
    unsafe { *result = block.as_ptr().cast() };
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn malloc_usable_size(block: *mut c_void) -> usize {
    usable_size(block)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free_sized(block: *mut c_void, size: usize) {
    // SAFETY: the block is the caller's.
    unsafe { release_sized(block, size, 1, Call::FreeSized) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free_aligned_sized(block: *mut c_void, align: usize, size: usize) {
    // SAFETY: the block is the caller's.
    unsafe { release_sized(block, size, align, Call::FreeAlignedSized) }
}
