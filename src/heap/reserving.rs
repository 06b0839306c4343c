//! Fencing holes off, so that their pages can be returned with no lock held.

use super::block::{Corrupt, Free, GRANULE, Kind, MIN_LEN, ensure};
use super::cutting::Placement;
use super::idle::{LINK_GRANULES, Pages};
use super::region::Region;
use super::source::Reserved;
use super::tiles::Counts;
use core::ops::Range;

/// Which idle pages to fence off: the highest, as the lowest are the likeliest to be used.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub kind: Pages,
    /// To go on after a fence, pass its start.
    pub below: usize,
    /// At most so many of them, but for rounding.
    pub bytes: usize,
    /// A power of two. Long stretches are cut at multiples of it, which spares huge pages a split.
    pub unit: usize,
}

#[cfg(test)]
impl Wanted {
    pub const ALL: Self = Self { kind: Pages::Any, below: usize::MAX, bytes: usize::MAX, unit: 1 };
}

impl Region {
    /// Fences off the `wanted` pages of one hole, with the clean ones round them.
    pub(super) fn reserve(
        &mut self,
        counts: &mut Counts,
        wanted: Wanted,
    ) -> Result<Option<Reserved>, Corrupt> {
        let (tiles, idle) = (&self.tiles, &self.tiles.idle);
        let page_at = |at: usize| idle.page_of(at.saturating_sub(tiles.blocks.base()) / GRANULE);
        let limit = page_at(wanted.below.min(self.memory.end - 1)) + 1;
        let Some(found) = idle.last(0..limit, wanted.kind) else { return Ok(None) };
        let hole = tiles.hole(tiles.covering(found * idle.page))?;
        let inner = idle.inner(hole.at..hole.end());
        let mut pages = match wanted.kind {
            Pages::Aged => {
                idle.last_young(inner.start..found).map_or(inner.start, |it| it + 1)..found + 1
            }
            _ => inner.start..inner.end.min(limit),
        };
        let round_down = |page| page_at(self.page_addresses(0..page).end & !(wanted.unit - 1));
        let whole_units = idle.last_run(pages.start..round_down(inner.end).min(pages.end), true);
        let is_long = |run: &Range<usize>| self.page_addresses(run.clone()).len() >= wanted.unit;
        let rounds = whole_units.filter(|run| wanted.unit > 1 && is_long(run));
        if let Some(run) = rounds.as_ref().filter(|_| !tiles.is_top(hole)) {
            pages.end = run.end;
        }
        let (mut first, mut left) = (pages.end, wanted.bytes.div_ceil(idle.page * GRANULE));
        while let Some(run) = idle.last_run(pages.start..first, true).filter(|_| left != 0) {
            first = run.start.max(run.end.saturating_sub(left));
            left -= run.end - first;
        }
        if let Some(run) = rounds.filter(|run| first > run.start) {
            first = round_down(first).max(run.start);
        }
        // Headers go in idle pages that stay, so as not to dirty clean ones.
        let (below, above) = (inner.start..first, pages.end..inner.end);
        let at = idle.last(below, Pages::Any).map(|it| (it + 1) * idle.page - LINK_GRANULES);
        let end = idle.first(above).map_or(hole.end(), |page| page * idle.page + 1);
        let last = idle.last(first..pages.end, Pages::Any).ok_or(Corrupt)?;
        self.fence(counts, hole, at.unwrap_or(hole.at)..end, first..last + 1).map(Some)
    }

    /// Fences off all of a hole.
    pub(super) fn reserve_whole(
        &mut self,
        counts: &mut Counts,
        hole: Free,
    ) -> Result<Reserved, Corrupt> {
        let inner = self.tiles.idle.inner(hole.at..hole.end());
        self.fence(counts, hole, hole.at..hole.end(), inner)
    }

    fn fence(
        &mut self,
        counts: &mut Counts,
        hole: Free,
        part: Range<usize>,
        idle_pages: Range<usize>,
    ) -> Result<Reserved, Corrupt> {
        let at = part.start;
        let end = self.take(counts, Placement { hole, at }, part.len())?;
        self.tiles.blocks.write_header(at, end - at, Kind::Fence);
        counts.used_blocks -= 1;
        counts.used_granules -= end - at;
        counts.granules -= end - at;
        Ok(Reserved {
            block: self.tiles.blocks.address(at)..self.tiles.blocks.address(end),
            pages: self.page_addresses(self.tiles.idle.inner(at..end)),
            idle: self.page_addresses(idle_pages),
            table: [
                self.tiles.map.memory_for(at + MIN_LEN..end - 1),
                self.tiles.labels.memory_for(at..end),
            ],
            is_top: end == self.tiles.blocks.end,
        })
    }

    /// Makes a hole of a fence again. If it is `clean`, its pages read as zero.
    pub(super) fn restore(
        &mut self,
        counts: &mut Counts,
        reserved: &Reserved,
        clean: bool,
    ) -> Result<(), Corrupt> {
        let hole = self.tiles.granule(reserved.block.start)..self.tiles.granule(reserved.block.end);
        let was_whole = self.tiles.blocks.is(hole.start, hole.end - hole.start, Kind::Fence);
        self.tiles.blocks.write_header(hole.start, hole.end - hole.start, Kind::Fence);
        ensure(was_whole)?;
        self.add_hole(counts, hole, clean)
    }
}
