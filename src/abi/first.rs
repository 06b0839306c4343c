//! The process's first definitions of C's allocation functions, which may be another allocator's.
//!
//! glibc has two kinds of function, and so do we. `malloc`, `free`, `realloc`, the aligned calls and
//! the `__libc_` names always serve their own heap, as wrappers and other allocators are built on
//! them. The rest are derived from those, and must reach the allocator that the program's `free` does.

use crate::heap::GRANULE;
use core::ffi::{c_int, c_void};

/// In assembly, because the compiler would take our own definitions for granted.
macro_rules! bindings {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        core::arch::global_asm!(
            concat!(".pushsection .data.rel.ro.mymalloc_first_", stringify!($name), ",\"aw\""),
            ".balign 8",
            concat!(".globl mymalloc_first_", stringify!($name)),
            concat!(".hidden mymalloc_first_", stringify!($name)),
            concat!("mymalloc_first_", stringify!($name), ": .dc.a ", stringify!($name)),
            ".popsection",
        );

        /// # Safety
        /// As for the C function.
        #[inline(always)]
        #[cfg_attr(not(feature = "replace-operator-new"), allow(dead_code))]
        pub unsafe fn $name($($argument: $type),*) -> $result {
            unsafe extern "C" {
                #[link_name = concat!("mymalloc_first_", stringify!($name))]
                safe static BOUND: unsafe extern "C" fn($($type),*) -> $result;
            }
            // SAFETY: passed on to the caller.
            unsafe { BOUND($($argument),*) }
        }
    )*};
}

bindings! {
    malloc(size: usize) -> *mut c_void;
    free(block: *mut c_void) -> ();
    realloc(block: *mut c_void, size: usize) -> *mut c_void;
    posix_memalign(result: *mut *mut c_void, align: usize, size: usize) -> c_int;
    valloc(size: usize) -> *mut c_void;
    malloc_usable_size(block: *mut c_void) -> usize;
}

/// `align` is a power of two. Where it can, this asks only for `malloc`, which every allocator has.
#[cfg_attr(not(feature = "replace-operator-new"), allow(dead_code))]
pub fn allocate(size: usize, align: usize, zeroed: bool) -> *mut c_void {
    let mut block = core::ptr::null_mut();
    if align <= GRANULE {
        // SAFETY: any size may be asked for. Some allocators align a smaller block by its size.
        block = unsafe { malloc(size.max(align)) };
    } else {
        // SAFETY: there is a place for the result, which a failure leaves null.
        unsafe { posix_memalign(&mut block, align, size) };
    }
    if zeroed && !block.is_null() {
        // SAFETY: the block is new, and at least this long.
        unsafe { block.write_bytes(0, size) };
    }
    block
}
