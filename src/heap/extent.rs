//! A region's memory: adding to its end, and giving pages back.

use super::Source;
use super::block::{Blocks, Corrupt, Free, GRANULE, HEADER, Kind, LINK_BYTES, MIN_LEN, bytes};
use super::region::Region;
use core::ops::Range;

impl Region {
    /// The first granule whose header lies at or after `address`.
    fn granule_from(&self, address: usize) -> u32 {
        (address - self.blocks.base + HEADER).div_ceil(GRANULE) as u32
    }

    /// The end of the last block that fits below `limit`, leaving room for a fence's header.
    fn granule_until(&self, limit: usize) -> u32 {
        ((limit - self.blocks.base) / GRANULE) as u32
    }

    /// Gives an empty region its first memory, as one free block. Pages count from `base`.
    pub(super) fn open(&mut self, base: usize, memory: Range<usize>) -> Result<(), Corrupt> {
        self.blocks.base = base;
        let first = self.granule_from(memory.start);
        self.blocks = Blocks { base, first, end: self.granule_until(memory.end) };
        self.memory = memory;
        self.starts.insert(first);
        self.starts.insert(self.blocks.end);
        self.merge(first..self.blocks.end).map(drop)
    }

    /// Takes over the state of `old`, whose table has become too small.
    pub(super) fn inherit(&mut self, old: &Region) {
        (self.blocks, self.next, self.memory) = (old.blocks, old.next, old.memory.clone());
        (self.used_blocks, self.fence_granules) = (old.used_blocks, old.fence_granules);
        self.pages_claimed = old.pages_claimed;
        self.starts.copy_from(&old.starts);
        self.list.copy_from(&old.list);
        self.idle.copy_from(&old.idle);
    }

    /// Adds zeroed memory at or above the region's end. What lies between becomes a fence.
    pub(super) fn extend(&mut self, memory: Range<usize>) -> Result<(), Corrupt> {
        let (old_end, fenced) = (self.blocks.end, memory.start != self.memory.end);
        let start = if fenced { self.granule_from(memory.start) } else { old_end };
        if fenced {
            self.blocks.write_header(old_end, start - old_end, Kind::Fence);
            self.fence_granules += start - old_end;
            self.starts.insert(start);
        }
        self.blocks.end = self.granule_until(memory.end);
        self.memory.end = memory.end;
        self.starts.insert(self.blocks.end);
        let whole = self.merge(start..self.blocks.end)?;
        // The old last page was not inner, so nothing says that it is clean.
        let (inner, seam) = (self.idle.inner(whole), (bytes(start) - HEADER) >> self.idle.shift);
        if inner.contains(&seam) {
            self.idle.insert(seam..seam + 1);
        }
        Ok(())
    }

    /// The free block at the very end.
    pub(super) fn top(&self) -> Result<Option<Free>, Corrupt> {
        Ok(self.list.last(&self.blocks)?.filter(|last| last.end() == self.blocks.end))
    }

    /// Gives back the free end of the region, except for `pad` bytes.
    #[inline(never)]
    pub(super) fn shrink(&mut self, source: &mut impl Source, pad: usize) -> Result<(), Corrupt> {
        let Some(top) = self.top()?.filter(|top| bytes(top.len) > pad) else { return Ok(()) };
        let pages = self.idle.round_up(bytes(top.at + MIN_LEN) + LINK_BYTES + pad);
        let limit = self.page_addresses(0..pages).end;
        if limit >= self.memory.end {
            return Ok(());
        }
        let gap = self.list.around(&self.blocks, top)?;
        self.list.remove(&self.blocks, gap, top)?;
        // SAFETY: the range is the end of a free block, and of what the source granted.
        if unsafe { source.shrink(limit..self.memory.end) } {
            self.idle.remove(pages - 1..self.idle.inner(top.at..top.end()).end);
            self.starts.remove(self.blocks.end);
            (self.blocks.end, self.memory.end) = (self.granule_until(limit), limit);
            self.starts.insert(self.blocks.end);
        }
        let len = self.blocks.end - top.at;
        self.list.insert(&mut self.blocks, gap, top.at, len).map(drop)
    }

    /// Returns idle pages to the source, highest first, until only `keep` are left.
    pub(super) fn purge(&mut self, source: &mut impl Source, keep: usize) {
        let mut below = bytes(self.blocks.end) >> self.idle.shift;
        while self.idle.count > keep
            && let Some(mut run) = self.idle.last_run(0..below, true)
        {
            run.start = run.start.max(run.end.saturating_sub(self.idle.count - keep));
            below = run.start;
            // SAFETY: idle pages hold nothing that is wanted.
            if unsafe { source.discard(self.page_addresses(run.clone())) } {
                self.idle.remove(run);
            }
        }
    }
}
