//! Checking a block without the heap's lock.
//!
//! While a block is in use, its own start, the next one and the absence of any between them do not
//! change. So whoever holds the block can read them at any time, even from a table that has just
//! been replaced, or emptied: the answer is then right, or it is None.

use super::block::{GRANULE, HEADER, Kind, bytes, header_before};
use super::block_map::Starts;
use crate::hint::opaque;

/// The first thing in a growing region's side table. It never changes.
pub struct View {
    base: usize,
    capacity: usize,
    starts: Starts,
}

impl View {
    pub(super) fn new(base: usize, capacity: usize, starts: Starts) -> Self {
        Self { base, capacity, starts }
    }

    /// The addresses that the table has room for.
    pub fn span(&self) -> core::ops::Range<usize> {
        self.base..self.base + bytes(self.capacity)
    }

    /// Whether the payload of a block that is not free is at `address`, which may be any number.
    #[inline(always)]
    pub fn has_block(&self, address: usize) -> bool {
        let at = address.wrapping_sub(self.base).rotate_right(GRANULE.ilog2());
        at < self.capacity && self.starts.is_used(at)
    }

    /// The usable size of the block at `address`, if the program holds it and its header is whole.
    ///
    /// # Safety
    /// [`Self::has_block`] must have been true for the address.
    #[inline(always)]
    pub unsafe fn usable_size(&self, address: usize) -> Option<usize> {
        let at = (address - self.base) / GRANULE;
        // A header is written before its start is entered.
        core::sync::atomic::fence(core::sync::atomic::Ordering::Acquire);
        let next = self.starts.after(at)?;
        // SAFETY: a block starts here, and the table still says where it ends.
        let header = unsafe { header_before(address) };
        // SAFETY: as the map says.
        let end = unsafe { next.exactly_without_branch(self.base, at) };
        // The caller gets a size that waited for one load, and not for the search.
        let usable = opaque(header as usize).wrapping_sub(1 + HEADER);
        (header == Kind::Used.header(end - at)).then_some(usable)
    }
}
