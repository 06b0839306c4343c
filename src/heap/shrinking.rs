//! Giving a heap's free memory back: its top to the source, and holes to whoever returns pages.

use super::block::Corrupt;
use super::region::Region;
use super::source::{Reopen, Reserved, Source};
use super::{Heap, Regions};
use crate::mistake::Mistake;

impl<S: Source> Heap<S> {
    /// The idle bytes in the free ends of the regions.
    pub fn idle_top_bytes(&self) -> usize {
        let idle_at_top = |Region { tiles, .. }: &Region| {
            let top = tiles.top().ok()??;
            Some(tiles.idle.count_in(tiles.idle.inner(top.at..top.end())) << self.page_shift)
        };
        self.regions().filter_map(idle_at_top).sum()
    }

    /// Gives the free end of each region back to the source, except for `pad` bytes.
    pub fn shrink(&mut self, pad: usize) -> Result<(), Mistake> {
        let mut above = 0;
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

    /// Fences off the highest hole of at least `shortest` bytes under the address `below` that has
    /// idle pages, or as much of it as leaves `keep` idle bytes. The lowest are the likeliest to be used.
    /// To go on, pass the start of the last fence as `below`.
    pub fn reserve_idle(
        &mut self,
        keep: usize,
        below: usize,
        shortest: usize,
    ) -> Result<Option<Reserved>, Mistake> {
        let most = self.counts.pages.idle.saturating_sub(keep >> self.page_shift);
        let mut below = if most == 0 { 0 } else { below };
        while let Some(region) =
            Regions::from(&mut self.regions).take_while(|it| it.memory.start < below).last()
        {
            match region.reserve(&mut self.counts, below, most, shortest) {
                Ok(None) => below = region.memory.start,
                result => return self.repairing(result.map_err(Mistake::from)),
            }
        }
        Ok(None)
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
