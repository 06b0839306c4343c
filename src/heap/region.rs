//! One stretch of addresses: its tiles, and the index of its policy.

use super::block::{Blocks, Corrupt, Kind, MIN_LEN};
use super::block_map::BlockMap;
use super::cutting::{Alignment, Placement};
use super::free_list::FreeList;
use super::idle::{IdlePages, NO_PAGES};
use super::index::Found;
use super::labels::Labels;
use super::policy::{AnyIndex, Policy, with_index};
use super::table::Carver;
use super::tiles::{Counts, Tiles, Used};
use core::ops::Range;
use core::ptr::NonNull;

/// A region lives in its own side table.
pub struct Region {
    pub tiles: Tiles,
    pub index: AnyIndex,
    /// The region at the next higher address.
    pub next: Option<NonNull<Region>>,
    /// The memory granted, fences included.
    pub memory: Range<usize>,
    /// How far `blocks.end` can go before the table must grow.
    pub capacity: usize,
    pub table: Range<usize>,
}

impl Region {
    /// Lays out a region with no memory yet over the zeroed table at `table`. The region itself is
    /// to go `offset` bytes into it.
    pub fn carve(
        table: usize,
        offset: usize,
        capacity: usize,
        policy: Policy,
        page_shift: u32,
    ) -> Self {
        let mut carver = Carver { next: table + offset + size_of::<Self>() };
        let list = FreeList::carve(&mut carver);
        let idle = IdlePages::carve(&mut carver, capacity, page_shift);
        let index = AnyIndex::carve(&mut carver, capacity, policy);
        let map = BlockMap::carve(&mut carver, capacity);
        let labels = Labels::carve(&mut carver, if page_shift == NO_PAGES { 0 } else { capacity });
        let tiles = Tiles { blocks: Blocks::empty(0, 1), map, list, idle, labels };
        Self { tiles, index, next: None, memory: 0..0, capacity, table: table..carver.next }
    }

    /// Finds and takes a block at the usual alignment. `NONE` if no hole fits.
    #[inline(never)]
    pub fn allocate(&mut self, counts: &mut Counts, need: usize) -> Found {
        with_index!(&mut self.index, index => self.tiles.allocate(index, counts, need))
    }

    /// Frees the block at `address`, which the region spans. Returns its length. It also fails
    /// if there is no such block.
    #[inline(never)]
    pub fn free(&mut self, counts: &mut Counts, address: usize) -> Result<usize, Corrupt> {
        with_index!(&mut self.index, index => self.tiles.free(index, counts, address))
    }

    /// Picks a place for `need` granules.
    #[inline(never)]
    pub fn place(&mut self, need: usize, align: Alignment) -> Result<Option<Placement>, Corrupt> {
        with_index!(&mut self.index, index => self.tiles.place(index, need, align))
    }

    /// Puts at least `need` granules to use at a placement, and returns where they end.
    #[inline(never)]
    pub fn take(&mut self, counts: &mut Counts, placement: Placement, need: usize) -> Found {
        with_index!(&mut self.index, index => self.tiles.take(index, counts, placement, need))
    }

    /// Adds `part`, which ends at a start, to the list, merged with free neighbours. Returns the
    /// resulting block. Its granules and pages are the caller's to count.
    #[inline(never)]
    pub fn merge(
        &mut self,
        counts: &mut Counts,
        part: Range<usize>,
    ) -> Result<Range<usize>, Corrupt> {
        let precedes_hole = self.tiles.map.starts.is_free(part.end);
        let whole = with_index!(&mut self.index, index => {
            self.tiles.merge(index, counts, part, precedes_hole)
        })?;
        // The end of a block that is being shortened had no start yet.
        self.tiles.map.add_free(whole.start);
        Ok(whole)
    }

    /// Makes `block` at least `need` granules long, and as little longer as can be, in place.
    #[inline(never)]
    pub fn resize(
        &mut self,
        counts: &mut Counts,
        block: Used,
        need: usize,
    ) -> Result<bool, Corrupt> {
        let mut end = block.at + need;
        if end > block.end {
            let Some(hole) = self.tiles.hole_after(block)?.filter(|hole| hole.end() >= end) else {
                return Ok(false);
            };
            end = with_index!(&mut self.index, index => {
                self.tiles.cut(index, counts, hole, end - block.end, true)
            })?;
        } else if block.end - end >= MIN_LEN {
            let whole = self.merge(counts, end..block.end)?;
            counts.used_granules -= block.end - end;
            self.tiles.idle.release(&mut counts.pages, end..block.end, whole);
        } else {
            return Ok(true);
        }
        self.tiles.labels.remove(block.at, block.end - block.at);
        self.tiles.blocks.write_header(block.at, end - block.at, Kind::Used);
        Ok(true)
    }
}
