//! Checking a block without the heap's lock.
//!
//! While a block is in use, its own start, the next one and the absence of any between them do not
//! change. So whoever holds the block can read them at any time, even from a table that has just
//! been replaced, or emptied: the answer is then right, or it is None.

use super::block::{GRANULE, HEADER, Kind, MAX_GRANULES, bytes, header_before};
use super::block_map::Starts;
use super::labels::Labels;
use super::tiles::Tiles;
use crate::hint::opaque;

/// The first thing in a growing region's side table. It never changes.
pub struct View {
    base: usize,
    capacity: usize,
    labels: Labels,
    starts: Starts,
}

impl View {
    pub(super) fn new(base: usize, capacity: usize, tiles: &Tiles) -> Self {
        Self { base, capacity, labels: tiles.labels.clone(), starts: tiles.map.starts.clone() }
    }

    /// The addresses that the table has room for.
    pub fn span(&self) -> core::ops::Range<usize> {
        self.base..self.base + bytes(self.capacity)
    }

    /// The label of the block at `address`, which may be any number, and the usable size that its
    /// header gives. That is a wrong one unless the program holds the block and the header is whole.
    #[inline(always)]
    pub fn label(&self, address: usize) -> Option<(u8, usize)> {
        let at = address.wrapping_sub(self.base).rotate_right(GRANULE.ilog2());
        let label = (at < self.capacity).then(|| self.labels.get(at))??;
        // SAFETY: a block starts here.
        Some((label, (unsafe { header_before(address) } as usize).wrapping_sub(1 + HEADER)))
    }

    /// The block that is not free whose payload is at `address`, which may be any number.
    #[inline(always)]
    pub fn claim(&self, address: usize) -> Option<Claim<'_>> {
        let at = address.wrapping_sub(self.base).rotate_right(GRANULE.ilog2());
        (at < self.capacity && self.starts.is_used(at)).then(|| {
            // A header is written before its start is entered.
            core::sync::atomic::fence(core::sync::atomic::Ordering::Acquire);
            // SAFETY: a block starts here.
            Claim { view: self, at, header: unsafe { header_before(address) } }
        })
    }
}

/// What a block's header says, which has yet to be compared with the map.
#[derive(Clone, Copy)]
pub struct Claim<'a> {
    view: &'a View,
    at: usize,
    header: u64,
}

impl Claim<'_> {
    /// Any number, unless the claim is confirmed.
    #[inline(always)]
    pub fn usable(self) -> usize {
        // The caller gets a size that waited for one load, and not for the search.
        opaque(self.header as usize).wrapping_sub(1 + HEADER)
    }

    #[inline(always)]
    pub fn has_label(self) -> bool {
        self.view.labels.get(self.at).is_some()
    }

    /// Whether it says that the program holds the block.
    #[inline(always)]
    pub fn is_live(self) -> bool {
        self.header & !(bytes(MAX_GRANULES.next_power_of_two() - 1) as u64) == Kind::Used.header(0)
    }

    /// Whether the program holds the block, and its header is whole.
    #[inline(always)]
    pub fn is_confirmed(self) -> bool {
        let Self { view, at, header } = self;
        view.starts.after(at).is_some_and(|next| {
            // SAFETY: as the map says.
            let end = unsafe { next.exactly_without_branch(view.base, at) };
            header == Kind::Used.header(end - at)
        })
    }
}
