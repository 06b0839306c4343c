//! All of a region that does not depend on the policy, and how a block is verified against it.
//!
//! Each change first verifies all that it will rely on. One that fails leaves the block map and the
//! blocks in use as they were, and the rest is rebuilt from those.

use super::block::{Blocks, Corrupt, Free, GRANULE, Kind, NONE, ensure};
use super::block_map::BlockMap;
use super::free_list::FreeList;
use super::idle::{IdlePages, PageCounts};
use super::index::Index;
use super::labels::Labels;
use core::ops::Range;

/// Running totals over all regions of a heap.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[repr(C)]
pub struct Counts {
    // Counts that change together are kept apart, or the compiler joins them in a slower vector.
    pub used_blocks: usize,
    /// The granules of blocks, used and free. Fences are left out.
    pub granules: usize,
    pub used_granules: usize,
    pub pages: PageCounts,
    pub free_blocks: usize,
}

impl Counts {
    pub const NONE: Self = Self {
        used_blocks: 0,
        granules: 0,
        used_granules: 0,
        pages: PageCounts { idle: 0, clean: 0 },
        free_blocks: 0,
    };
}

/// Blocks tile `blocks.first..blocks.end`, no two free blocks are neighbours, and `map` has a start
/// for each block and one for the end.
pub struct Tiles {
    pub blocks: Blocks,
    pub map: BlockMap,
    pub list: FreeList,
    pub idle: IdlePages,
    pub labels: Labels,
}

/// A block in use that agrees with the map.
#[derive(Clone, Copy)]
pub struct Used {
    pub at: usize,
    pub end: usize,
    pub precedes_hole: bool,
}

impl Tiles {
    #[inline(always)]
    pub fn contains(&self, address: usize) -> bool {
        self.blocks.covers(address.wrapping_sub(self.blocks.base()) / GRANULE)
    }

    /// The same, but also true of what precedes the first block in its page.
    #[inline(always)]
    pub fn spans(&self, address: usize) -> bool {
        address.wrapping_sub(self.blocks.base()) / GRANULE < self.blocks.end
    }

    #[inline(always)]
    pub fn granule(&self, address: usize) -> usize {
        (address - self.blocks.base()) / GRANULE
    }

    /// The block in use whose payload is at `address`, which the region spans.
    #[inline(always)]
    pub fn used(&self, address: usize) -> Result<Used, Corrupt> {
        let at = self.granule(address);
        self.blocks.prefetch(at);
        ensure(address.is_multiple_of(GRANULE))?;
        let next = self.map.starts.after_used(at).ok_or(Corrupt)?;
        // SAFETY: the map is that of these blocks.
        let end = unsafe { next.exactly(self.blocks.base()) };
        ensure(self.blocks.is(at, end - at, Kind::Used))?;
        Ok(Used { at, end, precedes_hole: next.is_free })
    }

    /// The free block at `at`. Its length is the map's, so whatever was written over the heap, no
    /// block in use lies in it.
    #[inline(always)]
    pub fn hole(&self, at: usize) -> Result<Free, Corrupt> {
        let end = self.map.starts.after_free(at).ok_or(Corrupt)?;
        self.blocks.sealed_as(at, end - at)
    }

    /// The free block that directly follows `block`.
    #[inline(always)]
    pub fn hole_after(&self, block: Used) -> Result<Option<Free>, Corrupt> {
        block.precedes_hole.then(|| self.hole(block.end)).transpose()
    }

    /// The free block at the very end.
    pub fn top(&self) -> Result<Option<Free>, Corrupt> {
        match self.list.last() {
            NONE => Ok(None),
            at => Ok(Some(self.hole(at)?).filter(|last| self.is_top(*last))),
        }
    }

    #[inline(always)]
    pub fn is_top(&self, block: Free) -> bool {
        block.end() == self.blocks.end
    }

    /// Makes a free block of `granules` and indexes it. The list and the map are the caller's.
    #[inline(always)]
    pub fn write_hole<I: Index>(
        &mut self,
        index: &mut I,
        granules: Range<usize>,
    ) -> Result<Free, Corrupt> {
        let (at, len) = (granules.start, granules.end - granules.start);
        if granules.end == self.blocks.end {
            return Ok(self.blocks.write_free(at, len));
        }
        let slot = index.admit(&self.blocks, at, len)?;
        let block = self.blocks.write_free(at, len);
        index.attach(slot, block);
        Ok(block)
    }

    /// Takes `block` out of the index, unless it is left out.
    #[inline(always)]
    pub fn unindex(&self, index: &mut impl Index, block: Free) -> Result<(), Corrupt> {
        if self.is_top(block) { Ok(()) } else { index.remove(&self.blocks, block) }
    }
}
