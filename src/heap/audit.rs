//! Going over a region by its block map, trusting nothing else: naming mistakes, listing blocks,
//! checking them, and recovering from damage.

use super::block::{Corrupt, Kind, MIN_LEN, NONE, bytes, ensure};
use super::block_map::Start;
use super::index::Index;
use super::policy::with_index;
use super::region::Region;
use super::tiles::{Counts, Tiles};
use crate::mistake::Mistake;
use core::ops::Range;
use core::ptr::NonNull;

/// One block, as a walk reports it.
#[derive(Clone, Debug)]
pub struct BlockInfo {
    pub payload: NonNull<u8>,
    /// From its header to the next.
    pub extent: Range<usize>,
    pub kind: Kind,
    /// Of a free block, the bytes that cost no memory: never touched, or given back.
    pub clean_bytes: usize,
}

impl Tiles {
    /// The exact position of a start. A damaged free block no longer tells it; then the header
    /// before it may, and otherwise the doubtful granule goes to that block.
    fn position(&self, start: Start) -> usize {
        // SAFETY: the map is that of these blocks.
        let claimed = unsafe { start.exactly(self.blocks.base()) };
        if !start.is_free || self.blocks.free_at(claimed).is_ok() {
            return claimed;
        }
        let Some(before) = start.at.checked_sub(1).and_then(|at| self.map.starts.up_to(at)) else {
            return self.blocks.first;
        };
        let ends_at_even = !before.is_free && self.kind_of(&(before.at..start.at)).is_some();
        let has_room = self.map.starts.after(start.at).is_some_and(|it| it.at > start.at + MIN_LEN);
        start.at + usize::from(has_room && !ends_at_even)
    }

    fn end_of(&self, at: usize) -> usize {
        self.map.starts.after(at).map_or(self.blocks.end, |next| self.position(next))
    }

    /// The start of the block that covers `at`, which the region contains.
    pub(super) fn covering(&self, at: usize) -> usize {
        let up_to =
            |at| self.map.starts.up_to(at).map_or(self.blocks.first, |it| self.position(it));
        Some(up_to(at)).filter(|&start| start <= at).unwrap_or_else(|| up_to(at.saturating_sub(2)))
    }

    fn all(&self) -> impl Iterator<Item = Range<usize>> {
        let from = |at: usize| (at < self.blocks.end).then(|| at..self.end_of(at));
        core::iter::successors(from(self.blocks.first), move |tile| from(tile.end))
    }

    /// None for a block in use whose header is damaged.
    fn kind_of(&self, tile: &Range<usize>) -> Option<Kind> {
        if self.map.starts.is_free(tile.start) {
            return Some(Kind::Free);
        }
        // A cache may move a block between the first two kinds at any moment, so it is read once.
        // SAFETY: a block starts here.
        let header = unsafe { super::block::header_before(self.blocks.address(tile.start)) };
        [Kind::Used, Kind::Cached, Kind::Fence]
            .into_iter()
            .find(|kind| kind.header(tile.end - tile.start) == header)
    }

    /// Why `address`, which the region contains, was refused as that of a block in use.
    #[cold]
    #[inline(never)]
    pub(super) fn diagnose(&self, address: usize) -> Mistake {
        let start = self.covering(self.granule(address));
        match self.kind_of(&(start..self.end_of(start))) {
            Some(Kind::Fence) => Mistake::ForeignPointer,
            Some(Kind::Free | Kind::Cached) => Mistake::DoubleFree,
            _ if address == self.blocks.address(start) => Mistake::Corrupted,
            _ => Mistake::InteriorPointer,
        }
    }

    fn describe(&self, tile: Range<usize>) -> BlockInfo {
        let kind = self.kind_of(&tile).unwrap_or(Kind::Used);
        let inner = if kind == Kind::Free { self.idle.inner(tile.clone()) } else { 0..0 };
        BlockInfo {
            payload: self.blocks.payload(tile.start),
            extent: self.blocks.extent(tile),
            kind,
            clean_bytes: bytes((inner.len() - self.idle.count_in(inner)) * self.idle.page),
        }
    }

    pub(super) fn walk(&self) -> impl Iterator<Item = BlockInfo> {
        self.all().map(|tile| self.describe(tile))
    }

    pub(super) fn block_around(&self, address: usize) -> BlockInfo {
        let start = self.covering(self.granule(address));
        self.describe(start..self.end_of(start))
    }

    pub(super) fn block_after(&self, address: usize) -> Option<BlockInfo> {
        let at = if self.contains(address) {
            self.end_of(self.covering(self.granule(address)))
        } else {
            Some(self.blocks.first).filter(|&first| address < self.blocks.address(first))?
        };
        (at < self.blocks.end).then(|| self.describe(at..self.end_of(at)))
    }

    fn count(&self, counts: &mut Counts, tile: Range<usize>, kind: Kind) {
        counts.granules += if kind == Kind::Fence { 0 } else { tile.len() };
        if kind == Kind::Free {
            let inner = self.idle.inner(tile);
            let idle = self.idle.count_in(inner.clone());
            counts.free_blocks += 1;
            counts.pages.idle += idle;
            counts.pages.clean += inner.len() - idle;
        } else if kind != Kind::Fence {
            counts.used_blocks += 1;
            counts.used_granules += tile.len();
        }
    }

    fn check(&self, index: &impl Index, counts: &mut Counts) -> Result<(), Corrupt> {
        let mut last_free = NONE..NONE;
        for tile in self.all() {
            let kind = self.kind_of(&tile).ok_or(Corrupt)?;
            ensure(tile.len() >= MIN_LEN)?;
            self.count(counts, tile.clone(), kind);
            if kind == Kind::Free {
                let block = self.blocks.sealed_as(tile.start, tile.len())?;
                ensure(last_free.end < block.at)?;
                ensure(self.list.around(&self.blocks, block)?.prev.at == last_free.start)?;
                let from = last_free.end.max(self.blocks.first);
                ensure(self.map.free_from(from).is_some_and(|it| it.at == block.at & !1))?;
                if !self.is_top(block) {
                    index.check(&self.blocks, block)?;
                }
                last_free = tile;
            }
        }
        ensure(self.list.last() == last_free.start)
    }

    /// Rebuilds headers, list and index. With `frees_all`, only fences stay in use.
    fn rebuild(&mut self, index: &mut impl Index, counts: &mut Counts, frees_all: bool) {
        // A damaged block counts as used: that can leak it, but never hands it out twice.
        let judge = |tiles: &Self, tile: &Range<usize>| match tiles.kind_of(tile) {
            Some(Kind::Fence) => Some(Kind::Fence),
            _ if frees_all => Some(Kind::Free),
            kind => kind,
        };
        index.clear();
        let (mut at, mut gap) = (self.blocks.first, self.list.clear());
        while at < self.blocks.end {
            let mut end = self.end_of(at);
            let kind = judge(self, &(at..end));
            if kind == Some(Kind::Free) {
                // An untouched free block keeps what is known of its pages.
                let mut dirty = self.blocks.hole_at(at).map(|hole| hole.end()) != Ok(end)
                    || !self.map.starts.is_free(at);
                while end < self.blocks.end && judge(self, &(end..self.end_of(end))) == kind {
                    let next = self.end_of(end);
                    self.blocks.write_free(end, next - end).unseal();
                    self.map.remove(end);
                    (end, dirty) = (next, true);
                }
                if dirty {
                    self.idle.insert(self.idle.inner(at..end));
                }
                // Every link that this follows was written a moment ago, so it cannot fail.
                let block = self.write_hole(index, at..end);
                let block = block.unwrap_or_else(|_| self.blocks.write_free(at, end - at));
                gap.fill(block);
                self.map.mark_free(at);
                gap = gap.after(block);
            } else {
                if kind.is_none() {
                    self.blocks.write_header(at, end - at, Kind::Used);
                }
                // A merge with a forged neighbour may have called some of its pages idle.
                self.idle.remove(self.idle.under(at..end, 0..self.blocks.end));
            }
            self.count(counts, at..end, kind.unwrap_or(Kind::Used));
            at = end;
        }
    }
}

impl Region {
    /// Adds what it finds to `counts`.
    pub(super) fn check(&self, counts: &mut Counts) -> Result<(), Corrupt> {
        with_index!(&self.index, index => self.tiles.check(index, counts))
    }

    /// Adds what it leaves to `counts`.
    #[cold]
    pub(super) fn rebuild(&mut self, counts: &mut Counts, frees_all: bool) {
        with_index!(&mut self.index, index => self.tiles.rebuild(index, counts, frees_all));
    }
}
