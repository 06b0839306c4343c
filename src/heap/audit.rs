//! Going over a whole region: listing its blocks, checking them, and recovering from damage.

use super::block::{Corrupt, Free, GRANULE, Kind, MIN_LEN, ensure};
use super::free_list::Gap;
use super::region::Region;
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

impl Region {
    fn tiles(&self) -> impl Iterator<Item = Range<u32>> {
        let from = |at: u32| (at < self.blocks.end).then(|| at..self.starts.after(at));
        core::iter::successors(from(self.blocks.first), move |tile| from(tile.end))
    }

    /// A damaged block counts as used: that can leak it, but never hands it out twice.
    fn kind_of(&self, tile: Range<u32>) -> Kind {
        let len = tile.end - tile.start;
        if self.blocks.is(tile.start, len, Kind::Fence) {
            Kind::Fence
        } else if !self.blocks.is(tile.start, len, Kind::Used)
            && self.blocks.is_sealed(tile.start, len)
        {
            Kind::Free
        } else {
            Kind::Used
        }
    }

    fn describe(&self, tile: Range<u32>) -> BlockInfo {
        let kind = self.kind_of(tile.clone());
        let inner = if kind == Kind::Free { self.idle.inner(tile.clone()) } else { 0..0 };
        BlockInfo {
            payload: self.blocks.payload(tile.start),
            extent: self.blocks.extent(tile),
            kind,
            clean_bytes: (inner.len() - self.idle.count_in(inner)) << self.idle.shift,
        }
    }

    pub(super) fn walk(&self) -> impl Iterator<Item = BlockInfo> {
        self.tiles().map(|tile| self.describe(tile))
    }

    pub(super) fn block_after(&self, address: usize) -> Option<BlockInfo> {
        let at = if self.contains(address) {
            self.starts.after(((address - self.blocks.base) / GRANULE) as u32)
        } else {
            Some(self.blocks.first).filter(|&first| address < self.blocks.address(first))?
        };
        (at < self.blocks.end).then(|| self.describe(at..self.starts.after(at)))
    }

    pub(super) fn check(&self) -> Result<(), Corrupt> {
        let mut last_free: Option<Free> = None;
        let (mut used, mut free, mut free_granules, mut idle) = (0, 0, 0, 0);
        for tile in self.tiles() {
            let (len, kind) = (tile.end - tile.start, self.kind_of(tile.clone()));
            ensure(
                self.blocks.is(tile.start, len, kind) && (len >= MIN_LEN || kind == Kind::Fence),
            )?;
            used += usize::from(kind == Kind::Used);
            if kind == Kind::Free {
                let block = self.blocks.free_at(tile.start)?;
                ensure(last_free.is_none_or(|last| last.end() < block.at))?;
                self.list.check(&self.blocks, last_free, block)?;
                idle += self.idle.count_in(self.idle.inner(tile));
                (last_free, free, free_granules) = (Some(block), free + 1, free_granules + len);
            }
        }
        ensure(self.list.last(&self.blocks)?.map(|last| last.at) == last_free.map(|last| last.at))?;
        ensure(
            (used, free, free_granules) == (self.used_blocks, self.list.count, self.list.granules),
        )?;
        ensure(idle == self.idle.count)
    }

    /// Rebuilds headers, list and indexes from the start bits and the seals.
    #[cold]
    pub(super) fn repair(&mut self) {
        self.rebuild(|region, tile| region.kind_of(tile));
    }

    /// Frees every block.
    pub(super) fn reset(&mut self) {
        self.rebuild(|region, tile| match region.kind_of(tile) {
            Kind::Fence => Kind::Fence,
            _ => Kind::Free,
        });
    }

    fn rebuild(&mut self, judge: impl Fn(&Self, Range<u32>) -> Kind) {
        self.list.clear();
        self.used_blocks = 0;
        let (mut at, mut prev) = (self.blocks.first, None);
        while at < self.blocks.end {
            let mut end = self.starts.after(at);
            let kind = judge(self, at..end);
            // An untouched free block keeps what is known of its pages.
            let mut dirty = kind != self.kind_of(at..end);
            while kind == Kind::Free
                && end < self.blocks.end
                && judge(self, end..self.starts.after(end)) == Kind::Free
            {
                if let Ok(absorbed) = self.blocks.free_at(end) {
                    absorbed.unseal();
                }
                self.starts.remove(end);
                (end, dirty) = (self.starts.after(end), true);
            }
            if kind != Kind::Free || dirty {
                self.idle.remove(self.idle.inner(at..end));
            }
            if dirty {
                self.idle.insert(self.idle.inner(at..end));
            }
            if kind == Kind::Free {
                // Every link that this follows was written a moment ago, so it cannot fail.
                prev =
                    self.list.insert(&mut self.blocks, Gap { prev, next: None }, at, end - at).ok();
            } else {
                self.blocks.write_header(at, end - at, kind);
                self.used_blocks += usize::from(kind == Kind::Used);
            }
            at = end;
        }
    }
}
