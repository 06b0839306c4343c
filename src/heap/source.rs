//! Where a heap gets its memory.

use core::ops::Range;

/// Memory handed to a heap.
pub struct Grant {
    /// Ends on a page boundary, and its whole pages are zero.
    pub memory: Range<usize>,
    /// The end of an earlier grant that this one continues. Whatever lies between the two is
    /// readable, but belongs to someone else.
    pub follows: Option<usize>,
}

/// # Safety
/// Grants and tables must be valid, zeroed, aligned to a page (a grant's start excepted) and for
/// the heap's use alone until they are given back.
pub unsafe trait Source {
    /// The page size, a power of two.
    fn page_size(&self) -> usize;

    /// At least `bytes` more, and at least a page.
    fn grow(&mut self, bytes: usize) -> Option<Grant>;

    /// Takes back the end of what was granted, if it can.
    ///
    /// # Safety
    /// `memory` must be granted memory that is out of use.
    unsafe fn shrink(&mut self, memory: Range<usize>) -> bool;

    /// Frees the backing of `pages`. On success they read as zero.
    ///
    /// # Safety
    /// `pages` must be granted memory whose contents are unwanted.
    unsafe fn discard(&mut self, pages: Range<usize>) -> bool;

    /// Room for a region's side table.
    fn new_table(&mut self, bytes: usize) -> Option<usize>;

    /// # Safety
    /// `table` must have come from `new_table` and be out of use.
    unsafe fn drop_table(&mut self, table: Range<usize>);
}

/// The source of a heap in a fixed buffer: it has nothing more to give.
pub struct Fixed;

// SAFETY: grants nothing.
unsafe impl Source for Fixed {
    fn page_size(&self) -> usize {
        1 << super::idle::NO_PAGES
    }

    fn grow(&mut self, _: usize) -> Option<Grant> {
        None
    }

    unsafe fn shrink(&mut self, _: Range<usize>) -> bool {
        false
    }

    unsafe fn discard(&mut self, _: Range<usize>) -> bool {
        false
    }

    fn new_table(&mut self, _: usize) -> Option<usize> {
        None
    }

    unsafe fn drop_table(&mut self, _: Range<usize>) {}
}
