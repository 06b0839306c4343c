//! Giving a heap's free memory back: its top to the source, and holes to whoever returns pages.

use super::block::{Corrupt, len_for};
use super::cutting::Alignment;
use super::reserving::Wanted;
use super::source::{Reopen, Reserved, Source};
use super::{Heap, Regions};
use crate::mistake::Mistake;
use core::ops::Range;

impl<S: Source> Heap<S> {
    /// Gives the free end of each region that ends `above` an address back to the source, except for
    /// `pad` bytes.
    pub fn shrink(&mut self, pad: usize, mut above: usize) -> Result<(), Mistake> {
        while let Some(region) = Regions::from(&mut self.regions).find(|it| it.memory.end > above) {
            let blocks = region.tiles.blocks;
            if region.tiles.contains(self.newest) {
                self.newest = blocks.address(blocks.first);
            }
            let shrunk = region.shrink(&mut self.counts, &mut self.source, pad);
            let (top, end) = (shrunk.and_then(|()| region.tiles.top()), region.memory.end);
            let top = self.repairing(top)?.map(|top| blocks.address(top.at));
            // An unmapped hole must not hold the end up as a block in use would.
            match top.and_then(|top| self.source.reopen(Reopen::Before(top))) {
                Some(hole) => self.try_restore(&hole, true)?,
                None => above = end,
            }
        }
        Ok(())
    }

    /// Undoes the cutting of `memory` from a region's end. It is `clean` if it had no idle page.
    ///
    /// # Safety
    /// The source must have left the memory as it was, and the region must not have grown since.
    pub unsafe fn take_back(&mut self, memory: Range<usize>, clean: bool) -> Result<(), Mistake> {
        let region = Regions::from(&mut self.regions).find(|it| it.memory.end == memory.start);
        let result =
            region.ok_or(Corrupt).and_then(|it| it.extend(&mut self.counts, memory, clean));
        self.repairing(result.map_err(Mistake::from))
    }

    /// Fences off the `wanted` pages of one hole, if there are any.
    pub fn reserve_idle(&mut self, mut wanted: Wanted) -> Result<Option<Reserved>, Mistake> {
        while let Some(region) = Regions::from(&mut self.regions)
            .take_while(|it| it.memory.start < wanted.below)
            .last()
            .filter(|_| wanted.bytes != 0 && self.counts.pages.idle != 0)
        {
            match region.reserve(&mut self.counts, wanted) {
                Ok(None) => wanted.below = region.memory.start,
                result => return self.repairing(result.map_err(Mistake::from)),
            }
        }
        Ok(None)
    }

    /// Fences off a whole hole with room for `size` bytes, idle or not, if there is one.
    pub fn reserve_hole(&mut self, size: usize) -> Result<Option<Reserved>, Mistake> {
        let Some(need) = len_for(size) else { return Ok(None) };
        let found = Regions::from(&mut self.regions).find_map(|region| {
            let hole = region.place(need, Alignment::USUAL).transpose()?;
            let hole = hole.and_then(|placement| region.tiles.hole(placement.hole.at));
            Some(hole.and_then(|hole| region.reserve_whole(&mut self.counts, hole)))
        });
        self.repairing(found.transpose().map_err(Mistake::from))
    }

    pub fn aged_bytes(&self) -> usize {
        self.regions().map(|it| it.tiles.idle.count_aged()).sum::<usize>() << self.page_shift
    }

    /// Makes all pages that are idle now count as aged, until they are used again.
    pub fn age(&mut self) {
        self.regions_mut().for_each(|region| region.tiles.idle.age());
    }

    /// Frees a reserved hole again, whatever damage it meets. If it is `clean`, its pages are zero.
    pub fn restore(&mut self, reserved: &Reserved, clean: bool) -> Result<(), Mistake> {
        Ok(self.try_restore(reserved, clean)?)
    }

    pub(super) fn try_restore(&mut self, reserved: &Reserved, clean: bool) -> Result<(), Corrupt> {
        let mut attempt = || {
            let (region, counts) = self.region_of(reserved.block.start).map_err(|_| Corrupt)?;
            let result = region.restore(counts, reserved, clean);
            self.repairing(result)
        };
        attempt().or_else(|damage| attempt().and(Err(damage)))
    }
}
