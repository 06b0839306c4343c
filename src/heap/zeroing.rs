//! Clearing and copying large blocks without writing zeroes over zeroes. Reading a page that was
//! never written costs no memory, so what the program has not used stays that way.

use super::copying::copy_bytes;
use core::ops::Range;
use core::ptr::NonNull;

/// No system has smaller pages.
const PAGE: usize = 4 << 10;
/// Shorter stretches are simply written.
const SPARING_FROM: usize = 4 * PAGE;

/// A block of which only the part outside `zero` still has to be cleared.
#[must_use]
pub struct PartlyZeroed {
    pub block: NonNull<u8>,
    pub size: usize,
    pub zero: Range<usize>,
}

impl PartlyZeroed {
    /// Whether all but one of 16 pages spread over a long block are zero already.
    pub fn is_mostly_zero(&self) -> bool {
        let (start, part) = (self.block.as_ptr() as usize, self.size / 16);
        let pages = (0..16).map(|index| (start + index * part + part / 2) & !(PAGE - 1));
        // SAFETY: the pages lie in a block that nobody else has been given.
        part >= 2 * PAGE && pages.filter(|&page| !unsafe { is_zero(page) }).nth(1).is_none()
    }

    /// Clears the rest. This needs no access to the heap, so it can run outside a lock.
    #[inline]
    pub fn finish(self) -> NonNull<u8> {
        let (start, end) = (self.block.as_ptr() as usize, self.block.as_ptr() as usize + self.size);
        let zero = if self.zero.is_empty() { end..end } else { self.zero };
        for part in [start..zero.start.min(end), zero.end.min(end)..end] {
            // SAFETY: the part lies in a block that nobody else has been given.
            unsafe {
                each_run(
                    part,
                    |page| is_zero(page),
                    |run| (run.start as *mut u8).write_bytes(0, run.len()),
                );
            }
        }
        self.block
    }
}

/// The target is not even read where it is known to be `zero`.
///
/// # Safety
/// As for `ptr::copy_nonoverlapping`, and both blocks must be aligned to a granule.
#[inline]
pub unsafe fn copy_block(from: NonNull<u8>, to: NonNull<u8>, len: usize, zero: &Range<usize>) {
    let start = to.as_ptr() as usize;
    let source = |address: usize| from.as_ptr().wrapping_add(address - start);
    // SAFETY: passed on to the caller.
    unsafe {
        each_run(
            start..start + len,
            |page| {
                is_zero(source(page) as usize)
                    && ((zero.start <= page && page + PAGE <= zero.end) || is_zero(page))
            },
            |run| copy_bytes(source(run.start), run.start as *mut u8, run.len()),
        );
    }
}

/// Passes `write` all of `range` but the whole pages that are `right` already.
#[inline(always)]
fn each_run(range: Range<usize>, right: impl Fn(usize) -> bool, write: impl Fn(Range<usize>)) {
    // Even an empty `memset` is slow on a page that was only ever read: its masked store needs help.
    let write = |run: Range<usize>| _ = (!run.is_empty()).then(|| write(run));
    let mut start = range.start;
    if range.len() >= SPARING_FROM {
        for page in (range.start.next_multiple_of(PAGE)..range.end - PAGE + 1).step_by(PAGE) {
            if right(page) {
                write(start..page);
                start = page + PAGE;
            }
        }
    }
    write(start..range.end);
}

/// # Safety
/// A page's worth of bytes at `address`, a multiple of 16, must be readable.
#[inline(never)]
unsafe fn is_zero(address: usize) -> bool {
    // SAFETY: passed on to the caller.
    let (first, rest) = unsafe { &*(address as *const [u64; PAGE / 8]) }.split_at(16);
    // A page in use mostly shows it at once, and a blank one is quickest to read with no tests.
    [first, rest].into_iter().all(|words| words.iter().fold(0, |any, word| any | word) == 0)
}
