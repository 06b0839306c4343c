//! Transparent huge pages.

use super::memory::{self, advise, page_size};
use super::syscall::syscall;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

static WERE_REQUESTED: AtomicBool = AtomicBool::new(false);

/// Their size: what one page of page-table entries maps.
pub fn size() -> usize {
    page_size() * (page_size() / size_of::<usize>())
}

pub fn request(pages: Range<usize>) {
    WERE_REQUESTED.store(true, Relaxed);
    // SAFETY: this advice never changes contents.
    unsafe { advise(pages, libc::MADV_HUGEPAGE) };
}

/// Whether any of our memory may be on them.
pub fn were_requested() -> bool {
    WERE_REQUESTED.load(Relaxed)
}

/// Those that exist stay. No advice brings back the kernel's default, and this one also makes
/// `MADV_COLLAPSE` fail, so the program's memory gets it only where it has to.
pub fn refuse(pages: Range<usize>) {
    // SAFETY: this advice never changes contents.
    unsafe { advise(pages, libc::MADV_NOHUGEPAGE) };
}

/// Keeps new memory on small pages, whatever the kernel's mode. Otherwise one header could back a
/// huge one.
pub fn avoid(pages: Range<usize>) {
    if come_unasked() {
        refuse(pages);
    }
}

/// Whether the kernel's mode is `always`. Its file would take one of the program's descriptors, so
/// this tries it: there, the first read of a huge page's addresses maps them all.
fn come_unasked() -> bool {
    static ANSWER: AtomicU8 = AtomicU8::new(0);
    if ANSWER.load(Relaxed) == 0 {
        let Some(start) = memory::map_zeroes(2 * size()) else { return true };
        let faults_at = |offset: usize| {
            let before = minor_faults();
            // SAFETY: the address lies in the new mapping.
            unsafe { ((start.next_multiple_of(size()) + offset) as *const u8).read_volatile() };
            minor_faults() != before
        };
        let are_small = faults_at(0) && faults_at(size() / 2);
        // SAFETY: as above.
        let _ = unsafe { memory::unmap(start..start + 2 * size()) };
        ANSWER.store(1 + u8::from(are_small), Relaxed);
    }
    ANSWER.load(Relaxed) == 1
}

fn minor_faults() -> libc::c_long {
    // SAFETY: all zeroes is a valid value, and the kernel writes no more than one.
    unsafe {
        let mut usage: libc::rusage = core::mem::zeroed();
        let args = [libc::RUSAGE_THREAD as usize, &raw mut usage as usize];
        let _ = syscall(libc::SYS_getrusage, args);
        usage.ru_minflt
    }
}

/// Breaks up the huge page round `page`, if there is one. The kernel would keep all of it while any
/// part is mapped, and go on charging for it. Before Linux 5.4 this does nothing.
pub fn split(page: usize) {
    // SAFETY: this advice never changes contents.
    unsafe { advise(page..page + page_size(), libc::MADV_COLD) };
}

/// The same before all from the page boundary `cut` on is unmapped.
pub fn split_at(cut: usize) {
    if were_requested() && !cut.is_multiple_of(size()) {
        split(cut);
    }
}
