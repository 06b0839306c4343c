//! The slow paths of every interface. They lead to the checker while it is on, and otherwise
//! straight to the process allocator.

use crate::check::{self, Family, Request};
use crate::process::{self, Call};
use core::ptr::NonNull;

#[inline(always)]
pub fn allocate(size: usize, align: usize, zeroed: bool) -> Option<NonNull<u8>> {
    match (check::is_on(), zeroed) {
        (true, _) => check::allocate(Request { size, align, zeroed, family: Family::Malloc }),
        (false, true) => process::allocate_zeroed(size, align),
        (false, false) => process::allocate(size, align),
    }
}

#[inline(always)]
pub fn allocate_plain(size: usize) -> Option<NonNull<u8>> {
    if check::is_on() { allocate(size, 1, false) } else { process::allocate_plain(size) }
}

#[inline(always)]
pub fn free(block: NonNull<u8>, call: Call, size: Option<usize>) {
    if check::may_concern(block) {
        check::free(block, call, size)
    } else {
        process::free(block, call)
    }
}

#[inline(always)]
pub fn reallocate(block: NonNull<u8>, size: usize) -> Option<NonNull<u8>> {
    if check::may_concern(block) {
        check::reallocate(block, size)
    } else {
        process::reallocate(block, size)
    }
}

#[cfg(feature = "replace-malloc")]
pub fn free_sized(block: NonNull<u8>, size: usize, align: usize, call: Call) {
    let free = if check::is_on() { check::free_sized } else { process::free_sized };
    free(block, size, align, call);
}

/// 0 if a mistake was reported.
#[cfg(feature = "replace-malloc")]
#[inline(always)]
pub fn usable_size(block: NonNull<u8>) -> usize {
    if check::may_concern(block) { check::usable_size(block) } else { process::usable_size(block) }
}
