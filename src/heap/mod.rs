//! The classic heap: size headers, an address-sorted free list, first-fit and best-fit.
//!
//! It knows nothing of threads or of the system: all memory comes from a [`Source`].

mod audit;
mod bins;
mod block;
mod cards;
mod extent;
mod free_list;
mod growth;
mod idle;
mod prefetch;
mod region;
mod source;
mod starts;
mod table;
#[cfg(test)]
mod tests;

pub use audit::BlockInfo;
pub use block::{GRANULE, HEADER, Kind};
pub use source::{Grant, Source};

use crate::mistake::Mistake;
use block::{Corrupt, MAX_GRANULES, MIN_LEN, bytes, len_for};
use core::ops::Range;
use core::ptr::NonNull;
use region::{Alignment, Placement, Region, Used};

/// Which free block serves a request.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Policy {
    /// The one at the lowest address that fits.
    FirstFit,
    /// A smallest one that fits.
    BestFit,
}

/// Why a request was not served.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum AllocError {
    Exhausted,
    /// Damage was found and repaired; the request may be repeated.
    Corrupted,
}

impl From<Corrupt> for AllocError {
    fn from(_: Corrupt) -> Self {
        Self::Corrupted
    }
}

impl From<Corrupt> for Mistake {
    fn from(_: Corrupt) -> Self {
        Self::Corrupted
    }
}

/// A block of which only the part outside `zero` still has to be cleared.
#[must_use]
pub struct PartlyZeroed {
    pub block: NonNull<u8>,
    pub size: usize,
    pub zero: Range<usize>,
}

impl PartlyZeroed {
    /// Clears the rest. This needs no access to the heap, so it can run outside a lock.
    pub fn finish(self) -> NonNull<u8> {
        let (start, end) = (self.block.as_ptr() as usize, self.block.as_ptr() as usize + self.size);
        let zero = if self.zero.is_empty() { end..end } else { self.zero };
        for part in [start..zero.start.min(end), zero.end.min(end)..end] {
            // SAFETY: the part lies in a block that nobody else has been given.
            unsafe { (part.start as *mut u8).write_bytes(0, part.len()) };
        }
        self.block
    }
}

/// A heap's figures. Block sizes include their headers: `used_bytes + free_bytes` is the heap.
#[derive(Clone, Copy, Default, Debug)]
pub struct Usage {
    pub used_bytes: usize,
    pub used_blocks: usize,
    pub free_bytes: usize,
    pub free_blocks: usize,
    /// The free bytes above the highest block in use.
    pub top_bytes: usize,
    /// The side tables.
    pub table_bytes: usize,
}

/// The length that is sure to hold `need` granules at any multiple of `align`.
fn padded(need: u32, align: usize) -> Option<u32> {
    let padding = if align > GRANULE { align / GRANULE + MIN_LEN as usize - 1 } else { 0 };
    u32::try_from(need as usize + padding).ok().filter(|&len| len < MAX_GRANULES)
}

/// What to ask for when `realloc` must move a block of `usable` bytes to make it `size`. The
/// headroom keeps the copying linear when a block grows in small steps.
pub fn size_to_move_to(usable: usize, size: usize) -> usize {
    if size > usable { size.max(usable + usable / 4) } else { size }
}

/// Whether `realloc` should leave a block of `usable` bytes alone, headroom and all.
pub fn still_fits(usable: usize, size: usize) -> bool {
    size <= usable && size >= usable - usable / 4
}

/// A heap. Any call that finds damage reports it once and rebuilds the free list, after which the
/// heap is sound again.
pub struct Heap<S> {
    /// Sorted by address. There is one, unless the source could not continue where it left off.
    regions: Option<NonNull<Region>>,
    /// An address in the region that grew last.
    newest: usize,
    policy: Policy,
    source: S,
}

// SAFETY: the regions belong to the heap alone and are not tied to a thread.
unsafe impl<S: Send> Send for Heap<S> {}

impl<S: Source> Heap<S> {
    pub const fn new(source: S, policy: Policy) -> Self {
        Self { regions: None, newest: 0, policy, source }
    }

    pub fn policy(&self) -> Policy {
        self.policy
    }

    pub fn source(&mut self) -> &mut S {
        &mut self.source
    }

    #[inline]
    fn regions(&self) -> impl Iterator<Item = &Region> {
        // SAFETY: regions live as long as the heap, and `&self` keeps writers out.
        let follow = |link: Option<NonNull<Region>>| link.map(|region| unsafe { region.as_ref() });
        core::iter::successors(follow(self.regions), move |region| follow(region.next))
    }

    #[inline]
    fn regions_mut(&mut self) -> Regions<'_> {
        Regions::from(&mut self.regions)
    }

    #[inline(always)]
    fn repairing<T, E: From<Corrupt> + PartialEq>(&mut self, result: Result<T, E>) -> Result<T, E> {
        if result.as_ref().is_err_and(|error| *error == Corrupt.into()) {
            self.regions_mut().for_each(Region::repair);
        }
        result
    }

    /// A block of at least `size` bytes at a multiple of `align`, a power of two.
    #[inline(always)]
    pub fn allocate(&mut self, size: usize, align: usize) -> Result<NonNull<u8>, AllocError> {
        let result = self.try_allocate(size, align);
        self.repairing(result)
    }

    #[inline(always)]
    fn try_allocate(&mut self, size: usize, align: usize) -> Result<NonNull<u8>, AllocError> {
        let need = len_for(size).ok_or(AllocError::Exhausted)?;
        if align <= GRANULE
            && let Some(region) = self.regions_mut().next().filter(|region| region.next.is_none())
            && let Some(block) = region.allocate(need)?
        {
            return Ok(block);
        }
        let (region, placement) = self.place(need, Alignment { to: align, plus: 0 })?;
        Ok(region.take(placement, need)?)
    }

    /// The same, for zeroed memory. Pages known to be zero are not touched.
    pub fn allocate_zeroed(
        &mut self,
        size: usize,
        align: usize,
    ) -> Result<PartlyZeroed, AllocError> {
        self.allocate_at(size, Alignment { to: align, plus: 0 })
    }

    /// A block that starts one granule past a multiple of `align`, which is more than a granule.
    /// Its header then shares a page with its first bytes instead of touching the page before.
    pub fn allocate_past(&mut self, size: usize, align: usize) -> Result<PartlyZeroed, AllocError> {
        self.allocate_at(size, Alignment { to: align, plus: GRANULE })
    }

    /// The largest size that fits where [`Self::allocate_past`] would put `size` without growing.
    pub fn room_past(&mut self, size: usize, align: usize) -> Option<usize> {
        let (need, align) = (len_for(size)?, Alignment { to: align, plus: GRANULE });
        // The allocation that follows finds any damage again, and reports it.
        let Placement { hole, at } =
            self.regions_mut().find_map(|r| r.place(need, align).ok()?)?;
        Some(bytes(hole.end() - at) - HEADER)
    }

    fn allocate_at(&mut self, size: usize, align: Alignment) -> Result<PartlyZeroed, AllocError> {
        let need = len_for(size).ok_or(AllocError::Exhausted)?;
        let result = self.place(need, align).and_then(|(region, placement)| {
            let zero = region.zeroed_part(placement, need);
            Ok(PartlyZeroed { block: region.take(placement, need)?, size, zero })
        });
        self.repairing(result)
    }

    /// Compares the regions' offers, and grows the heap if there is none.
    #[inline(never)]
    fn place(
        &mut self,
        need: u32,
        align: Alignment,
    ) -> Result<(&mut Region, Placement), AllocError> {
        let mut grown = false;
        loop {
            let mut choice: Option<(NonNull<Region>, Placement)> = None;
            let first_fit = self.policy == Policy::FirstFit;
            for region in self.regions_mut() {
                if let Some(placement) = region.place(need, align)?
                    && choice.is_none_or(|(_, best)| placement.hole.len < best.hole.len)
                {
                    choice = Some((region.into(), placement));
                    if first_fit {
                        break;
                    }
                }
            }
            if let Some((mut region, placement)) = choice {
                // SAFETY: the region lives as long as the heap, which stays borrowed.
                return Ok((unsafe { region.as_mut() }, placement));
            }
            self.grow_for(padded(need, align.to).ok_or(AllocError::Exhausted)?, grown)?;
            grown = true;
        }
    }

    /// The first growth counts on merging with the free top; if it did not, the next asks for all.
    #[cold]
    fn grow_for(&mut self, need: u32, again: bool) -> Result<(), AllocError> {
        let newest = self.regions().find(|region| !again && region.contains(self.newest));
        let top = newest.map_or(Ok(None), Region::top)?.map_or(0, |top| top.len);
        self.grow(bytes(need.saturating_sub(top)))
    }

    #[inline(always)]
    fn region_of(&mut self, address: usize) -> Result<&mut Region, Mistake> {
        self.regions_mut().find(|region| region.contains(address)).ok_or(Mistake::ForeignPointer)
    }

    #[inline]
    fn locate(&mut self, address: usize) -> Result<(&mut Region, Used), Mistake> {
        let region = self.region_of(address)?;
        let block = region.verify(address)?;
        Ok((region, block))
    }

    /// Frees the block at `address`, which may be any number at all. Returns its usable size.
    #[inline(always)]
    pub fn free(&mut self, address: usize) -> Result<usize, Mistake> {
        let result = self.region_of(address)?.free(address);
        self.repairing(result).map(|len| bytes(len) - HEADER)
    }

    /// The usable size of the block at `address`, which may be any number at all.
    pub fn usable_size(&mut self, address: usize) -> Result<usize, Mistake> {
        let result = self.locate(address).map(|(_, block)| bytes(block.len) - HEADER);
        self.repairing(result)
    }

    /// Resizes a block without moving it, growing the heap if the block is at its end.
    /// False if there is no room.
    pub fn resize(&mut self, address: usize, size: usize) -> Result<bool, Mistake> {
        let result = self.try_resize(address, size);
        self.repairing(result)
    }

    fn try_resize(&mut self, address: usize, size: usize) -> Result<bool, Mistake> {
        let newest = self.newest;
        let (region, block) = self.locate(address)?;
        let Some(need) = len_for(size) else { return Ok(false) };
        if region.resize(block, need)? {
            return Ok(true);
        }
        let reach = region.hole_after(block)?.map_or(block.end(), |hole| hole.end());
        if reach != region.blocks.end || !region.contains(newest) {
            return Ok(false);
        }
        match self.grow(bytes(need - (reach - block.at))) {
            Ok(()) => self.locate(address).and_then(|(region, _)| Ok(region.resize(block, need)?)),
            Err(AllocError::Exhausted) => Ok(false),
            Err(AllocError::Corrupted) => Err(Mistake::Corrupted),
        }
    }

    /// The addresses of the free block that directly follows the block at `address`.
    pub fn hole_after(&mut self, address: usize) -> Option<Range<usize>> {
        let (region, block) = self.locate(address).ok()?;
        let hole = region.hole_after(block).ok()??;
        Some(region.blocks.extent(hole.at..hole.end()))
    }

    /// Whether all memory from the block at `address` up to `end` is free, after growing the heap
    /// if that makes it so.
    pub fn reserve_after(&mut self, address: usize, end: usize) -> bool {
        let Some(hole) = self.hole_after(address) else { return false };
        let at_top = |region: &Region| {
            region.contains(self.newest) && hole.end + HEADER == region.memory.end
        };
        if hole.end + HEADER < end && self.regions().any(at_top) {
            // Best-fit would follow a top that keeps growing, and never turn to a larger hole.
            let is_needed = self.largest_free() < end - address;
            return is_needed
                && self.grow(end - hole.end).is_ok()
                && self.reserve_after(address, end);
        }
        hole.end + HEADER >= end
    }

    /// The usable size of a block known to start at `address`, whatever its header says.
    pub fn block_size(&self, address: usize) -> usize {
        let region = self.regions().find(|region| region.contains(address));
        region.map_or(0, |region| {
            let at = ((address - region.blocks.base) / GRANULE) as u32;
            bytes(region.starts.after(at) - at) - HEADER
        })
    }

    /// Frees every block at once.
    pub fn reset(&mut self) {
        self.regions_mut().for_each(Region::reset);
    }

    /// Gives the free end of each region back to the source, except for `pad` bytes.
    pub fn shrink(&mut self, pad: usize) -> Result<(), Mistake> {
        let result = Regions::from(&mut self.regions).try_for_each(|region| {
            let was_newest = region.contains(self.newest);
            region.shrink(&mut self.source, pad)?;
            if was_newest {
                self.newest = region.blocks.address(region.blocks.first);
            }
            Ok(())
        });
        self.repairing(result)
    }

    /// Returns idle pages to the source until at most `keep` bytes of them are left. The lowest
    /// stay, as they are the likeliest to be used next.
    pub fn purge(&mut self, mut keep: usize) {
        for region in Regions::from(&mut self.regions) {
            region.purge(&mut self.source, keep >> region.idle.shift);
            keep = keep.saturating_sub(region.idle.count << region.idle.shift);
        }
    }

    /// The bytes of whole free pages that still hold old contents.
    #[inline]
    pub fn idle_bytes(&self) -> usize {
        self.regions().map(|region| region.idle.count << region.idle.shift).sum()
    }

    /// The bytes of clean pages put to use so far, each of which costs a page fault.
    #[inline]
    pub fn claimed_bytes(&self) -> usize {
        self.regions().map(|region| region.pages_claimed << region.idle.shift).sum()
    }

    /// The bytes of blocks in use, headers included.
    #[inline]
    pub fn used_bytes(&self) -> usize {
        let used = |r: &Region| r.blocks.end - r.blocks.first - r.list.granules - r.fence_granules;
        self.regions().map(|region| bytes(used(region))).sum()
    }

    pub fn usage(&self) -> Usage {
        let mut usage = Usage { used_bytes: self.used_bytes(), ..Usage::default() };
        for region in self.regions() {
            usage.used_blocks += region.used_blocks;
            usage.free_bytes += bytes(region.list.granules);
            usage.free_blocks += region.list.count as usize;
            usage.top_bytes += region.top().ok().flatten().map_or(0, |top| bytes(top.len));
            usage.table_bytes += region.table_bytes;
        }
        usage
    }

    /// The largest request that would be served without growing.
    pub fn largest_free(&mut self) -> usize {
        let longest =
            self.regions_mut().map(|region| region.list.longest(&region.blocks).unwrap_or(0));
        bytes(longest.max().unwrap_or(0)).saturating_sub(HEADER)
    }

    /// The memory of each region, in address order. Fences are part of it.
    pub fn memory(&self) -> impl Iterator<Item = Range<usize>> {
        self.regions().map(|region| region.memory.clone())
    }

    /// Every block, in address order.
    pub fn walk(&self) -> impl Iterator<Item = BlockInfo> {
        self.regions().flat_map(Region::walk)
    }

    /// The lowest block whose payload lies above `address`, which may be any number at all.
    pub fn block_after(&self, address: usize) -> Option<BlockInfo> {
        self.regions().find_map(|region| region.block_after(address))
    }

    /// Verifies every header, link and index entry. Changes nothing.
    pub fn check(&self) -> Result<(), Mistake> {
        Ok(self.regions().try_for_each(Region::check)?)
    }
}

/// Each region in turn, mutably.
struct Regions<'a> {
    next: Option<NonNull<Region>>,
    heap: core::marker::PhantomData<&'a mut Region>,
}

impl<'a> From<&'a mut Option<NonNull<Region>>> for Regions<'a> {
    #[inline]
    fn from(first: &'a mut Option<NonNull<Region>>) -> Self {
        Self { next: *first, heap: core::marker::PhantomData }
    }
}

impl<'a> Iterator for Regions<'a> {
    type Item = &'a mut Region;

    #[inline]
    fn next(&mut self) -> Option<&'a mut Region> {
        // SAFETY: the list is borrowed mutably, and yields each region once.
        let region = unsafe { self.next?.as_mut() };
        self.next = region.next;
        Some(region)
    }
}
