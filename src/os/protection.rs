//! The rights to pages.

use super::syscall::{Errno, syscall};
use core::ffi::c_int;
use core::ops::Range;

/// # Safety
/// The pages must keep every right that their users need.
pub unsafe fn protect(pages: Range<usize>, protection: c_int) -> Result<(), Errno> {
    // SAFETY: passed on to the caller.
    unsafe { syscall(libc::SYS_mprotect, [pages.start, pages.len(), protection as usize]) }
        .map(drop)
}
