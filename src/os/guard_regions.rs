//! Pages that fault like inaccessible ones, but take no mapping of their own. Linux 6.13 has them.

use super::memory::advise;
use core::ffi::c_int;
use core::ops::Range;

const MADV_GUARD_INSTALL: c_int = 102;
const MADV_GUARD_REMOVE: c_int = 103;

/// Their contents go. False on an older kernel, and for locked memory.
///
/// # Safety
/// The pages must be ours and out of use.
pub unsafe fn install(pages: Range<usize>) -> bool {
    // SAFETY: passed on to the caller.
    unsafe { advise(pages, MADV_GUARD_INSTALL) }
}

/// Those that were guards read as zero afterwards, and the others stay as they are.
pub fn remove(pages: Range<usize>) -> bool {
    // SAFETY: this advice never changes contents.
    unsafe { advise(pages, MADV_GUARD_REMOVE) }
}
