//! A region's memory: adding to its end, and taking from it.

use super::block::{Blocks, Corrupt, Free, GRANULE, HEADER, Kind, MIN_LEN, NONE, bytes};
use super::cutting::Placement;
use super::index::Index;
use super::policy::with_index;
use super::region::Region;
use super::source::Source;
use super::tiles::Counts;
use core::ops::Range;

/// The first granule whose header lies at least `offset` bytes into a region.
fn granule_from(offset: usize) -> usize {
    (offset + HEADER).div_ceil(GRANULE)
}

impl Region {
    pub(super) fn page_addresses(&self, pages: Range<usize>) -> Range<usize> {
        let address = |page: usize| self.tiles.blocks.address(page * self.tiles.idle.page);
        address(pages.start)..address(pages.end)
    }

    /// Gives an empty region its first memory, as one free block. Pages count from `base`.
    pub(super) fn open(
        &mut self,
        counts: &mut Counts,
        base: usize,
        memory: Range<usize>,
    ) -> Result<(), Corrupt> {
        let first = granule_from(memory.start - base);
        self.tiles.blocks = Blocks::empty(base, first);
        self.tiles.map.add_used(first);
        self.memory = memory.start..memory.start;
        self.extend(counts, memory, true)
    }

    /// Takes over the state of `old`, whose table has become too small. A failure leaves only the
    /// index incomplete.
    pub(super) fn inherit(&mut self, old: &Region) -> Result<(), Corrupt> {
        (self.tiles.blocks, self.next) = (old.tiles.blocks, old.next);
        self.memory = old.memory.clone();
        self.tiles.map.copy_from(&old.tiles.map);
        self.tiles.list.copy_from(&old.tiles.list);
        self.tiles.idle.copy_from(&old.tiles.idle);
        self.tiles.labels.copy_from(&old.tiles.labels, old.tiles.map.words_in_use());
        if !self.index.copy_from(&old.index, &old.tiles.map) {
            let mut hole = self.tiles.list.sentinel();
            loop {
                hole = self.tiles.list.after(&self.tiles.blocks, hole)?;
                if hole.at == NONE || self.tiles.is_top(hole) {
                    break;
                }
                self.enter(self.tiles.hole(hole.at)?)?;
            }
        }
        Ok(())
    }

    /// Adds memory at or above the region's end, which is zero if `clean`. What lies between becomes a fence.
    pub(super) fn extend(
        &mut self,
        counts: &mut Counts,
        memory: Range<usize>,
        clean: bool,
    ) -> Result<(), Corrupt> {
        // The free block at the end is about to become like any other.
        let old_top = self.tiles.top().and_then(|top| top.map_or(Ok(()), |top| self.enter(top)));
        let mut start = self.tiles.blocks.end;
        if memory.start != self.memory.end {
            let fence = start;
            start = granule_from(memory.start - self.tiles.blocks.base()).max(fence + MIN_LEN);
            self.tiles.blocks.write_header(fence, start - fence, Kind::Fence);
            self.tiles.map.add_used(start);
        }
        // The last block leaves room for a fence's header.
        let end = self.tiles.granule(memory.end);
        (self.tiles.blocks.end, self.memory.end) = (end, memory.end);
        self.tiles.map.add_used(end);
        with_index!(&mut self.index, index => index.cover(end));
        // Should the list be damaged, a repair finds the new memory as a free block.
        old_top
            .and_then(|()| self.add_hole(counts, start..end, clean))
            .inspect_err(|_| self.tiles.map.mark_free(start))
    }

    /// Puts a block that is in the list into the index.
    fn enter(&mut self, hole: Free) -> Result<(), Corrupt> {
        with_index!(&mut self.index, index => {
            index.admit(&self.tiles.blocks, hole.at, hole.len).map(|slot| index.attach(slot, hole))
        })
    }

    /// Frees granules that are not counted yet. If they are `clean`, their whole pages are zero.
    pub(super) fn add_hole(
        &mut self,
        counts: &mut Counts,
        hole: Range<usize>,
        clean: bool,
    ) -> Result<(), Corrupt> {
        let whole = self.merge(counts, hole.clone())?;
        counts.granules += hole.len();
        let idle = &mut self.tiles.idle;
        let (pages, inner) = (idle.under(hole.clone(), whole), idle.inner(hole));
        let inner = if clean && !inner.is_empty() { inner } else { pages.end..pages.end };
        idle.insert(pages.start..inner.start);
        idle.insert(inner.end..pages.end);
        counts.pages.clean += inner.len();
        counts.pages.idle += pages.len() - inner.len();
        Ok(())
    }

    /// Gives back the free end of the region, except for `pad` bytes.
    #[inline(never)]
    pub(super) fn shrink(
        &mut self,
        counts: &mut Counts,
        source: &mut impl Source,
        pad: usize,
    ) -> Result<(), Corrupt> {
        let Some(top) = self.tiles.top()?.filter(|top| bytes(top.len) > pad) else { return Ok(()) };
        let pages = self.tiles.idle.past_links(top.at + MIN_LEN + pad.div_ceil(GRANULE));
        let limit = self.page_addresses(0..pages).end;
        // SAFETY: the range is the end of a free block, and of what the source granted.
        if limit < self.memory.end && unsafe { source.shrink(limit..self.memory.end) } {
            let (end, tiles) = (self.tiles.granule(limit), &mut self.tiles);
            tiles.idle.claim(&mut counts.pages, end..top.end(), top.at..top.end());
            counts.granules -= top.end() - end;
            tiles.map.remove_used(top.end());
            tiles.map.add_used(end);
            (tiles.blocks.end, self.memory.end) = (end, limit);
            tiles.blocks.write_free(top.at, end - top.at);
        }
        Ok(())
    }

    /// Before a placement is taken: the last stretch of addresses in it that reads as zero.
    pub(super) fn zeroed_part(
        &self,
        Placement { hole, at }: Placement,
        need: usize,
    ) -> Range<usize> {
        let idle = &self.tiles.idle;
        let (inner, wanted) = (idle.inner(hole.at..hole.end()), idle.inner(at..at + need));
        let pages = inner.start.max(wanted.start)..inner.end.min(wanted.end);
        idle.last_run(pages, false).map_or(0..0, |pages| self.page_addresses(pages))
    }
}
