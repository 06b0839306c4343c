//! The program break. It is moved through libc, which caches it for the program's own `sbrk`.

use super::c_library;
use super::syscall::{count_memory_call, preserving_errno};
use core::ops::Range;

unsafe fn shift(increment: isize) -> Option<usize> {
    // SAFETY: passed on to the caller.
    let old = preserving_errno(|| unsafe { c_library::sbrk(increment) }) as usize;
    (old != usize::MAX).then_some(old)
}

/// Where the break is now. None if it is not ours to move.
pub fn current() -> Option<usize> {
    // SAFETY: moves nothing.
    unsafe { shift(0) }
}

/// Raises the break and returns the bytes gained.
pub fn raise(bytes: usize) -> Option<Range<usize>> {
    count_memory_call();
    // SAFETY: only adds memory.
    let start = unsafe { shift(isize::try_from(bytes).ok()?) }?;
    Some(start..start + bytes)
}

/// Gives `top` back, unless the program has since put the break somewhere else.
///
/// # Safety
/// `top` must have come from [`raise`] and be out of use.
#[must_use]
pub unsafe fn lower(top: Range<usize>) -> bool {
    if current() != Some(top.end) {
        return false;
    }
    count_memory_call();
    // SAFETY: exactly `top` is released.
    unsafe { shift(-(top.len() as isize)) };
    // A refused brk reports the old break, which glibc takes for success when lowering.
    current() != Some(top.end)
}
