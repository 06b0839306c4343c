//! Anonymous mappings and advice about them.

use super::syscall::{Errno, count_memory_call, syscall};
use core::ffi::{c_int, c_long};
use core::num::NonZero;
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The kernel's page size.
pub fn page_size() -> usize {
    static SIZE: AtomicUsize = AtomicUsize::new(0);
    NonZero::new(SIZE.load(Relaxed)).map(NonZero::get).unwrap_or_else(|| {
        // SAFETY: reads the auxiliary vector, which always has this entry.
        let size = unsafe { libc::getauxval(libc::AT_PAGESZ) as usize };
        SIZE.store(size, Relaxed);
        size
    })
}

unsafe fn memory_call<const N: usize>(number: c_long, args: [usize; N]) -> Result<usize, Errno> {
    count_memory_call();
    // SAFETY: passed on to the caller.
    unsafe { syscall(number, args) }
}

/// Without `MAP_FIXED` among the `flags`, so that no mapping is replaced.
fn map_with(hint: usize, len: usize, protection: c_int, flags: c_int) -> Result<usize, Errno> {
    let flags = (flags | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as usize;
    // SAFETY: only vacant addresses are taken.
    unsafe { memory_call(libc::SYS_mmap, [hint, len, protection as usize, flags, usize::MAX, 0]) }
}

const WRITABLE: c_int = libc::PROT_READ | libc::PROT_WRITE;

/// Maps zeroed pages: most likely at `hint` if that range is vacant, otherwise anywhere.
pub fn map(hint: usize, len: usize) -> Option<usize> {
    map_with(hint, len, WRITABLE, 0).ok()
}

/// Maps exactly these pages. `EEXIST` if something is in the way. Linux 6.7 to 6.11 would ignore a
/// mere hint that fits a gap exactly.
pub fn map_at(pages: Range<usize>) -> Result<(), Errno> {
    map_exactly(pages, WRITABLE)
}

fn map_exactly(pages: Range<usize>, protection: c_int) -> Result<(), Errno> {
    let start = map_with(pages.start, pages.len(), protection, libc::MAP_FIXED_NOREPLACE)?;
    if start == pages.start {
        return Ok(());
    }
    // SAFETY: the mapping is new. Before Linux 4.17 the address is only a hint.
    let _ = unsafe { unmap(start..start + pages.len()) };
    Err(Errno(libc::EEXIST))
}

/// Maps zeroed pages for a table of ours. It is written sparsely, so it gets no huge pages.
pub fn map_table(len: usize) -> Option<usize> {
    // SAFETY: this advice never changes contents.
    map(0, len).inspect(|&start| _ = unsafe { advise(start..start + len, libc::MADV_NOHUGEPAGE) })
}

/// Maps pages that can only be read.
pub(super) fn map_zeroes(len: usize) -> Option<usize> {
    map_with(0, len, libc::PROT_READ, 0).ok()
}

/// Maps pages that cannot be accessed, anywhere.
pub fn reserve(len: usize) -> Option<usize> {
    map_with(0, len, libc::PROT_NONE, 0).ok()
}

/// The same for exactly these pages. False if there are none, or something is in the way.
pub fn reserve_at(pages: Range<usize>) -> bool {
    !pages.is_empty() && map_exactly(pages, libc::PROT_NONE).is_ok()
}

/// Replaces pages with such ones, in one call. False if the kernel has no mapping to spare.
///
/// # Safety
/// The pages must be ours and out of use.
pub unsafe fn reserve_again(pages: Range<usize>) -> bool {
    let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED) as usize;
    let args = [pages.start, pages.len(), 0, flags, usize::MAX, 0];
    // SAFETY: passed on to the caller.
    unsafe { memory_call(libc::SYS_mmap, args) }.is_ok()
}

/// Unmaps pages. This fails when it would split a mapping past the kernel's limit on their number.
///
/// # Safety
/// The pages must be ours and out of use.
#[must_use]
pub unsafe fn unmap(pages: Range<usize>) -> bool {
    // SAFETY: passed on to the caller.
    unsafe { memory_call(libc::SYS_munmap, [pages.start, pages.len()]) }.is_ok()
}

/// Resizes a mapping, moving it if need be. On failure it is untouched.
///
/// # Safety
/// The pages must be ours; after a success only the returned address is valid.
pub unsafe fn remap(pages: Range<usize>, len: usize) -> Option<usize> {
    let args = [pages.start, pages.len(), len, libc::MREMAP_MAYMOVE as usize];
    // SAFETY: passed on to the caller.
    unsafe { memory_call(libc::SYS_mremap, args) }.ok()
}

pub(super) unsafe fn advise(pages: Range<usize>, advice: c_int) -> bool {
    // SAFETY: passed on to the caller.
    unsafe { memory_call(libc::SYS_madvise, [pages.start, pages.len(), advice as usize]) }.is_ok()
}

/// The whole pages within a range of addresses.
pub fn pages_within(range: Range<usize>) -> Range<usize> {
    let mask = page_size() - 1;
    let start = (range.start + mask) & !mask;
    start..start.max(range.end & !mask)
}

/// Brings pages into memory with one call, not a fault each. Kernels before 5.14 refuse.
pub fn populate(pages: Range<usize>) {
    const MADV_POPULATE_WRITE: c_int = 23;
    // SAFETY: this advice never changes contents.
    unsafe { advise(pages, MADV_POPULATE_WRITE) };
}

/// An address in the stack that the kernel made, which lies near the end of the address space. The
/// caller's own may be anywhere, such as a coroutine's in the heap.
pub fn first_stack() -> usize {
    // SAFETY: it only reads the auxiliary vector, which always has this entry.
    unsafe { libc::getauxval(libc::AT_RANDOM) as usize }
}
