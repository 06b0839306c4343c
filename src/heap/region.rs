//! One stretch of addresses tiled by blocks: splitting, merging and verifying them.

use super::Policy;
use super::block::{
    Blocks, Corrupt, Free, GRANULE, HEADER, Kind, LINK_BYTES, MIN_LEN, bytes, ensure,
};
use super::free_list::FreeList;
use super::idle::IdlePages;
use super::starts::Starts;
use super::table::Carver;
use crate::mistake::Mistake;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::NonNull;

/// How many blocks of the right size an aligned request tries before it asks for padding too.
const ALIGNMENT_TRIES: usize = 8;

/// A region lives at the start of its own side table.
///
/// Blocks tile `blocks.first..blocks.end`, no two free blocks are neighbours, and `starts` has a
/// bit for each block and one for the end.
pub struct Region {
    pub(super) blocks: Blocks,
    pub(super) starts: Starts,
    pub(super) list: FreeList,
    pub(super) idle: IdlePages,
    /// The region at the next higher address.
    pub(super) next: Option<NonNull<Region>>,
    /// The memory granted, fences included.
    pub(super) memory: Range<usize>,
    /// How far `blocks.end` can go before the table must grow.
    pub(super) capacity: u32,
    pub(super) table_bytes: usize,
    pub(super) used_blocks: usize,
    pub(super) fence_granules: u32,
    /// Clean pages put to use so far.
    pub(super) pages_claimed: usize,
}

/// A block in use whose header has been verified.
#[derive(Clone, Copy)]
pub struct Used {
    pub at: u32,
    pub len: u32,
}

impl Used {
    #[inline]
    pub fn end(self) -> u32 {
        self.at + self.len
    }
}

/// A payload's address must be a multiple of `to`, a power of two, `plus` some granules' bytes.
#[derive(Clone, Copy)]
pub struct Alignment {
    pub to: usize,
    pub plus: usize,
}

/// Where a request goes: at `at`, inside `hole`.
#[derive(Clone, Copy)]
pub struct Placement {
    pub hole: Free,
    pub at: u32,
}

impl Region {
    /// Lays out a region with no memory yet over the zeroed table at `table`.
    pub(super) fn carve(table: usize, capacity: u32, policy: Policy, page_shift: u32) -> Self {
        let mut carver = Carver { next: table + size_of::<Self>() };
        Self {
            blocks: Blocks { base: 0, first: 1, end: 1 },
            idle: IdlePages::carve(&mut carver, capacity, page_shift),
            list: FreeList::carve(&mut carver, capacity, policy),
            starts: Starts::carve(&mut carver, capacity),
            next: None,
            memory: 0..0,
            capacity,
            table_bytes: carver.next - table,
            used_blocks: 0,
            fence_granules: 0,
            pages_claimed: 0,
        }
    }

    #[inline]
    pub(super) fn contains(&self, address: usize) -> bool {
        address.wrapping_sub(self.blocks.address(self.blocks.first))
            < bytes(self.blocks.end - self.blocks.first)
    }

    /// The block in use whose payload is at `address`, which the region contains.
    #[inline(always)]
    pub(super) fn verify(&self, address: usize) -> Result<Used, Mistake> {
        let at = ((address - self.blocks.base) / GRANULE) as u32;
        if address.is_multiple_of(GRANULE) && self.starts.contains(at) {
            let len = self.starts.after(at) - at;
            if self.blocks.is(at, len, Kind::Used) {
                return Ok(Used { at, len });
            }
        }
        Err(self.diagnose(address, self.starts.covering(at)))
    }

    #[cold]
    fn diagnose(&self, address: usize, block: u32) -> Mistake {
        let len = self.starts.after(block) - block;
        if self.blocks.is(block, len, Kind::Fence) {
            Mistake::ForeignPointer
        } else if self.blocks.is(block, len, Kind::Used) {
            Mistake::InteriorPointer
        } else if self.blocks.is(block, len, Kind::Free) && self.blocks.is_sealed(block, len) {
            Mistake::DoubleFree
        } else if address == self.blocks.address(block) {
            Mistake::Corrupted
        } else {
            Mistake::InteriorPointer
        }
    }

    /// `place` and `take` in one, for the usual alignment.
    #[inline(never)]
    pub(super) fn allocate(&mut self, need: u32) -> Result<Option<NonNull<u8>>, Corrupt> {
        let Some(hole) = self.list.find_inline(&self.blocks, need)? else { return Ok(None) };
        let end = self.cut_inline(Placement { hole, at: hole.at }, need)?;
        Ok(Some(self.put_to_use(hole.at..end)))
    }

    /// Picks a place for `need` granules.
    #[inline(always)]
    pub(super) fn place(
        &mut self,
        need: u32,
        align: Alignment,
    ) -> Result<Option<Placement>, Corrupt> {
        if align.to > GRANULE {
            return self.place_aligned(need, align);
        }
        Ok(self.list.find(&self.blocks, need)?.map(|hole| Placement { hole, at: hole.at }))
    }

    #[inline(never)]
    fn place_aligned(&mut self, need: u32, align: Alignment) -> Result<Option<Placement>, Corrupt> {
        let mut candidate = self.list.find(&self.blocks, need)?;
        for _ in 0..ALIGNMENT_TRIES {
            let Some(hole) = candidate else { return Ok(None) };
            if let Some(placement) = self.align_in(hole, need, align) {
                return Ok(Some(placement));
            }
            candidate = self.list.find_next(&self.blocks, hole, need)?;
        }
        let Some(padded) = super::padded(need, align.to) else { return Ok(None) };
        Ok(self.list.find(&self.blocks, padded)?.and_then(|hole| self.align_in(hole, need, align)))
    }

    fn align_in(&self, hole: Free, need: u32, align: Alignment) -> Option<Placement> {
        let mut lead =
            (align.plus.wrapping_sub(self.blocks.address(hole.at)) & (align.to - 1)) / GRANULE;
        if lead != 0 && lead < MIN_LEN as usize {
            lead += align.to / GRANULE;
        }
        (lead + need as usize <= hole.len as usize)
            .then(|| Placement { hole, at: hole.at + lead as u32 })
    }

    /// Puts `need` granules to use at a placement.
    #[inline(always)]
    pub(super) fn take(&mut self, placement: Placement, need: u32) -> Result<NonNull<u8>, Corrupt> {
        let end = self.cut(placement, need)?;
        Ok(self.put_to_use(placement.at..end))
    }

    #[inline(always)]
    fn put_to_use(&mut self, granules: Range<u32>) -> NonNull<u8> {
        self.blocks.write_header(granules.start, granules.end - granules.start, Kind::Used);
        self.used_blocks += 1;
        self.blocks.payload(granules.start)
    }

    /// Takes at least `need` granules out of a hole and returns where they end.
    #[inline(never)]
    fn cut(&mut self, placement: Placement, need: u32) -> Result<u32, Corrupt> {
        self.cut_inline(placement, need)
    }

    #[inline(always)]
    fn cut_inline(&mut self, Placement { hole, at }: Placement, need: u32) -> Result<u32, Corrupt> {
        ensure(at + need <= hole.end())?;
        self.prefetch_for_cut(hole, at + need);
        ensure(self.starts.contains(hole.at))?;
        let mut gap = self.list.around(&self.blocks, hole)?;
        self.list.remove(&self.blocks, gap, hole)?;
        let end = if hole.end() - (at + need) >= MIN_LEN { at + need } else { hole.end() };
        if self.idle.concerns(hole.len) {
            let pages = self.idle.under(at..end, hole.at..hole.end());
            self.pages_claimed += pages.len() - self.idle.remove(pages);
        }
        if at != hole.at {
            self.starts.insert(at);
            gap.prev = Some(self.list.insert(&mut self.blocks, gap, hole.at, at - hole.at)?);
        }
        if end != hole.end() {
            self.starts.insert(end);
            self.list.insert(&mut self.blocks, gap, end, hole.end() - end)?;
        }
        self.list.tighten(&self.blocks, gap, hole.at)?;
        Ok(end)
    }

    /// Before a placement is taken: the addresses in it that read as zero. Idle pages among them
    /// are zeroed here, so that one range tells the caller all it can skip.
    pub(super) fn zeroed_part(&self, Placement { hole, at }: Placement, need: u32) -> Range<usize> {
        let (inner, wanted) =
            (self.idle.inner(hole.at..hole.end()), self.idle.inner(at..at + need));
        let mut pages = inner.start.max(wanted.start)..inner.end.min(wanted.end);
        let Some(mut zeroed) = self.idle.last_run(pages.clone(), false) else { return 0..0 };
        pages.end = zeroed.start;
        while let Some(clean) = self.idle.last_run(pages.clone(), false) {
            let between = self.page_addresses(clean.end..zeroed.start);
            // SAFETY: these pages are inside a free block, clear of its links.
            unsafe { (between.start as *mut u8).write_bytes(0, between.len()) };
            (zeroed.start, pages.end) = (clean.start, clean.start);
        }
        self.page_addresses(zeroed)
    }

    pub(super) fn page_addresses(&self, pages: Range<usize>) -> Range<usize> {
        let address = |page: usize| self.blocks.base + (page << self.idle.shift);
        address(pages.start)..address(pages.end)
    }

    /// Frees the block at `address`, which the region contains. Returns its length.
    #[inline(never)]
    pub(super) fn free(&mut self, address: usize) -> Result<u32, Mistake> {
        self.prefetch_for_free(address);
        let block = self.verify(address)?;
        let whole = self.merge_inline(block.at..block.end())?;
        self.mark_idle(block.at..block.end(), whole);
        self.used_blocks -= 1;
        Ok(block.len)
    }

    #[inline]
    fn mark_idle(&mut self, freed: Range<u32>, whole: Range<u32>) {
        if self.idle.concerns(whole.end - whole.start) {
            self.idle.insert(self.idle.under(freed, whole));
        }
    }

    /// Adds `granules`, which has its start bit, to the list, merged with free neighbours.
    /// Returns the resulting block.
    #[inline(never)]
    pub(super) fn merge(&mut self, granules: Range<u32>) -> Result<Range<u32>, Corrupt> {
        self.merge_inline(granules)
    }

    #[inline(always)]
    fn merge_inline(&mut self, granules: Range<u32>) -> Result<Range<u32>, Corrupt> {
        let mut gap = self.list.gap_at(&self.blocks, granules.start)?;
        let right = gap.next.filter(|next| next.at == granules.end);
        let left = gap.prev.filter(|prev| prev.end() == granules.start);
        let mut whole = granules.clone();
        if let Some(right) = right {
            gap.next = self.list.after(&self.blocks, right)?;
            whole.end = right.end();
        }
        if let Some(left) = left {
            self.list.forget_length(&self.blocks, left)?;
        }
        if let Some(right) = right {
            self.list.remove(&self.blocks, gap, right)?;
            self.starts.remove(granules.end);
        }
        if let Some(left) = left {
            whole.start = left.at;
            self.starts.remove(granules.start);
            self.list.lengthen(&mut self.blocks, left, whole.end)?;
        } else {
            self.list.insert(&mut self.blocks, gap, whole.start, whole.end - whole.start)?;
        }
        Ok(whole)
    }

    /// The free block that directly follows `block`.
    pub(super) fn hole_after(&mut self, block: Used) -> Result<Option<Free>, Corrupt> {
        Ok(self.list.gap_at(&self.blocks, block.at)?.next.filter(|next| next.at == block.end()))
    }

    /// Makes `block` at least `need` granules long, and as little longer as can be, in place.
    pub(super) fn resize(&mut self, block: Used, need: u32) -> Result<bool, Corrupt> {
        if need > block.len {
            let extra = need - block.len;
            let Some(hole) = self.hole_after(block)?.filter(|hole| hole.len >= extra) else {
                return Ok(false);
            };
            let end = self.cut(Placement { hole, at: hole.at }, extra)?;
            self.starts.remove(hole.at);
            self.blocks.write_header(block.at, end - block.at, Kind::Used);
        } else if block.len - need >= MIN_LEN {
            self.free_tail(block, block.at + need..block.end())?;
        }
        Ok(true)
    }

    /// Shortens `block`. If the list turns out to be damaged, the block stays whole.
    fn free_tail(&mut self, block: Used, tail: Range<u32>) -> Result<(), Corrupt> {
        let memory = self.blocks.extent(tail.clone());
        let (links, len) = (memory.start as *mut u8, memory.len().min(HEADER + LINK_BYTES));
        let mut saved = MaybeUninit::<[u8; HEADER + LINK_BYTES]>::uninit();
        // SAFETY: these bytes are in the block, and are all of it that merging writes.
        unsafe { links.copy_to_nonoverlapping(saved.as_mut_ptr().cast(), len) };
        self.starts.insert(tail.start);
        let Ok(whole) = self.merge(tail.clone()) else {
            // SAFETY: as above.
            unsafe { links.copy_from_nonoverlapping(saved.as_ptr().cast(), len) };
            self.starts.remove(tail.start);
            self.starts.insert(tail.end);
            return Err(Corrupt);
        };
        self.blocks.write_header(block.at, tail.start - block.at, Kind::Used);
        self.mark_idle(tail, whole);
        Ok(())
    }
}
