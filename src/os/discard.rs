//! Returning pages to the kernel, and leaving locked ones alone.

use super::huge_pages;
use super::memory::{self, advise, page_size};
use super::syscall::{Errno, syscall};
use core::ops::Range;

/// Why pages were not returned.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Refusal {
    /// The program has locked all its memory, and so wants no faults.
    Locked,
    Failed,
}

/// Returns pages, unless they are locked. They read as zero afterwards, or as they did before.
///
/// # Safety
/// The pages must be ours, and either content must do.
pub unsafe fn forget(pages: Range<usize>) -> bool {
    // SAFETY: passed on to the caller.
    pages.is_empty() || unsafe { advise(pages, libc::MADV_DONTNEED) }
}

/// The same even if they are locked, from Linux 5.18.
///
/// # Safety
/// As for [`forget`].
pub unsafe fn forget_locked(pages: Range<usize>) -> bool {
    // SAFETY: passed on to the caller.
    unsafe { forget(pages.clone()) || advise(pages, libc::MADV_DONTNEED_LOCKED) }
}

/// Returns pages, which then read as zero. A lock that the program left on freed memory is no
/// obstacle, but one on all memory is, unless `may_unlock` agrees.
///
/// Some emulators and sandboxes report success and do nothing, perhaps only for some ranges or from
/// some moment on. So a mark is put on the page `last`, which should be the last in memory.
///
/// # Safety
/// The pages must be ours and writable, and their contents unwanted. `last` must be one of them.
pub unsafe fn discard(
    pages: Range<usize>,
    last: usize,
    may_unlock: impl FnOnce() -> bool,
) -> Result<(), Refusal> {
    let mark = last as *mut u8;
    // SAFETY: passed on to the caller.
    unsafe {
        mark.write_volatile(1);
        let outcome = match forget(pages.clone()) {
            true => Ok(()),
            false if is_all_locked() && !may_unlock() => Err(Refusal::Locked),
            false => forget_locked(pages.clone()).then_some(()).ok_or(Refusal::Failed),
        };
        if outcome.is_err() || mark.read_volatile() != 0 {
            // A page that was all zeroes is so again.
            mark.write_volatile(0);
            return outcome.and(Err(Refusal::Failed));
        }
        // Reading the mark brought back a page table, which would be in the way of a huge page.
        if huge_pages::were_requested() && pages.len() >= huge_pages::size() {
            forget(pages);
        }
    }
    Ok(())
}

/// Whether the page round `address` is locked.
pub fn is_locked(address: usize) -> bool {
    let args = [address & !(page_size() - 1), page_size(), libc::MS_INVALIDATE as usize];
    // SAFETY: on Linux this only reports whether the page is locked.
    unsafe { syscall(libc::SYS_msync, args) == Err(Errno(libc::EBUSY)) }
}

/// Whether `mlockall` is in force, for present or for future mappings.
fn is_all_locked() -> bool {
    is_locked(is_all_locked as *const () as usize)
        || memory::map_zeroes(page_size()).is_some_and(|page| {
            let is_locked = is_locked(page);
            // SAFETY: the page is new.
            let _ = unsafe { memory::unmap(page..page + page_size()) };
            is_locked
        })
}
