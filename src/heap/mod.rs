//! The classic heap: size headers, an address-sorted free list, first-fit and best-fit.
//!
//! It knows nothing of threads or of the system: all memory comes from a [`Source`].

mod audit;
mod bins;
mod bit_tree;
mod block;
mod block_map;
mod bounds;
mod cards;
mod copying;
mod cutting;
mod extent;
#[cfg(not(loom))]
mod facts;
mod free_list;
mod growth;
mod idle;
mod index;
mod labels;
mod long_bounds;
mod merging;
mod node;
mod parts;
mod policy;
mod region;
mod reserving;
mod shrinking;
mod source;
mod survey;
mod table;
#[cfg(all(test, not(loom)))]
mod tests;
mod tiles;
mod view;
mod zeroing;

pub use audit::BlockInfo;
pub use block::{CACHED, GRANULE, HEADER, Kind, STATE_OFFSET};
pub use copying::{copy_bytes, copy_granules};
pub use cutting::Alignment;
pub use idle::Pages;
pub use policy::Policy;
pub use reserving::Wanted;
pub use source::{Grant, Reopen, Reserved, Source};
pub use survey::Usage;
pub use view::{Claim, View};
pub use zeroing::{PartlyZeroed, copy_block};

use crate::mistake::Mistake;
use block::{Corrupt, NONE, bytes, len_for};
use core::ops::Range;
use core::ptr::NonNull;
use cutting::Placement;
use region::Region;
use tiles::{Counts, Used};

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
    counts: Counts,
    page_shift: u32,
    source: S,
}

// SAFETY: the regions belong to the heap alone and are not tied to a thread.
unsafe impl<S: Send> Send for Heap<S> {}

impl<S: Source> Heap<S> {
    pub const fn new(source: S, policy: Policy) -> Self {
        Self { regions: None, newest: 0, policy, counts: Counts::NONE, page_shift: 0, source }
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
            self.rebuild(false);
        }
        result
    }

    #[cold]
    #[inline(never)]
    fn rebuild(&mut self, frees_all: bool) {
        self.counts = Counts::NONE;
        Regions::from(&mut self.regions).for_each(|it| it.rebuild(&mut self.counts, frees_all));
    }

    /// A block of at least `size` bytes at a multiple of `align`, a power of two.
    #[inline(always)]
    pub fn allocate(&mut self, size: usize, align: usize) -> Result<NonNull<u8>, AllocError> {
        if align <= GRANULE
            && let Some(need) = len_for(size)
            && let Some(region) = Regions::from(&mut self.regions).next()
            && region.next.is_none()
        {
            match region.allocate(&mut self.counts, need) {
                Ok(NONE) => {}
                Ok(at) => return Ok(region.tiles.blocks.payload(at)),
                Err(damage) => return self.repairing(Err(damage.into())),
            }
        }
        self.place_and_take(size, Alignment { to: align, plus: 0 }, false).map(|it| it.block)
    }

    /// The same, for zeroed memory. Pages known to be zero are not touched.
    pub fn allocate_zeroed(
        &mut self,
        size: usize,
        align: usize,
    ) -> Result<PartlyZeroed, AllocError> {
        self.allocate_at(size, Alignment { to: align, plus: 0 }, true)
    }

    /// The general form. Only if `finds_zeroes` does it tell which part of the block is zero.
    #[inline]
    pub fn allocate_at(
        &mut self,
        size: usize,
        align: Alignment,
        finds_zeroes: bool,
    ) -> Result<PartlyZeroed, AllocError> {
        if align.to <= GRANULE && (!finds_zeroes || size >> self.page_shift == 0) {
            return self.allocate(size, GRANULE).map(|block| PartlyZeroed {
                block,
                size,
                zero: 0..0,
            });
        }
        self.place_and_take(size, align, finds_zeroes)
    }

    #[inline(never)]
    fn place_and_take(
        &mut self,
        size: usize,
        align: Alignment,
        finds_zeroes: bool,
    ) -> Result<PartlyZeroed, AllocError> {
        let need = len_for(size).ok_or(AllocError::Exhausted)?;
        let result = self.place(need, align).and_then(|(region, counts, placement)| {
            let zero = if finds_zeroes { region.zeroed_part(placement, need) } else { 0..0 };
            region.take(counts, placement, need)?;
            Ok(PartlyZeroed { block: region.tiles.blocks.payload(placement.at), size, zero })
        });
        self.repairing(result)
    }

    /// Up to `most` neighbouring blocks for `size` bytes each, from the hole that the first would
    /// get. Returns the first and their number. None but a lone one is longer than it must be.
    pub fn allocate_run(
        &mut self,
        size: usize,
        most: usize,
    ) -> Result<(NonNull<u8>, usize), AllocError> {
        let len = len_for(size).ok_or(AllocError::Exhausted)?;
        let result = self.place(len, Alignment::USUAL).and_then(|(region, counts, placement)| {
            let Placement { hole, at } = placement;
            let mut pieces = (hole.len / len).min(most).max(1);
            pieces -= usize::from(pieces > 1 && hole.len == pieces * len + 1);
            let end = region.take(counts, placement, pieces * len)?;
            region.tiles.slice(counts, at..end, len, pieces);
            Ok((region.tiles.blocks.payload(at), pieces))
        });
        self.repairing(result)
    }

    /// A block at the start of the highest free end, whatever the policy, if pages are idle there.
    pub fn allocate_at_idle_top(&mut self, size: usize) -> Result<NonNull<u8>, AllocError> {
        let need = len_for(size).ok_or(AllocError::Exhausted)?;
        let region = Regions::from(&mut self.regions).last().ok_or(AllocError::Exhausted)?;
        let result = region.tiles.top().map_err(AllocError::from).and_then(|top| {
            let idle = &region.tiles.idle;
            let hole = top.filter(|top| top.len > need && idle.has(idle.page_of(top.at + need)));
            let placement = hole.map(|hole| Placement { hole, at: hole.at });
            let placement = placement.ok_or(AllocError::Exhausted)?;
            region.take(&mut self.counts, placement, need)?;
            Ok(region.tiles.blocks.payload(placement.at))
        });
        self.repairing(result)
    }

    /// Compares the regions' offers, and grows the heap if there is none.
    #[inline(always)]
    fn place(
        &mut self,
        need: usize,
        align: Alignment,
    ) -> Result<(&mut Region, &mut Counts, Placement), AllocError> {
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
                return Ok((unsafe { region.as_mut() }, &mut self.counts, placement));
            }
            self.grow_for(align.pad(need).ok_or(AllocError::Exhausted)?, grown)?;
            grown = true;
        }
    }

    /// The first growth counts on merging with the free top; if it did not, the next asks for all.
    #[cold]
    fn grow_for(&mut self, need: usize, again: bool) -> Result<(), AllocError> {
        if let Some(reserved) = self.source.reopen(Reopen::Holding(bytes(need))) {
            return Ok(self.try_restore(&reserved, true)?);
        }
        let newest = self.regions().find(|region| !again && region.tiles.contains(self.newest));
        let top = newest.map_or(Ok(None), |it| it.tiles.top())?.map_or(0, |top| top.len);
        self.grow(bytes(need.saturating_sub(top)))
    }

    #[inline(always)]
    fn region_of(&mut self, address: usize) -> Result<(&mut Region, &mut Counts), Mistake> {
        let region = Regions::from(&mut self.regions).find(|it| it.tiles.contains(address));
        region.map(|region| (region, &mut self.counts)).ok_or(Mistake::ForeignPointer)
    }

    /// The block in use at `address`, which may be any number at all.
    #[inline(always)]
    fn locate(&mut self, address: usize) -> Result<(&mut Region, &mut Counts, Used), Mistake> {
        let (region, counts) = self.region_of(address)?;
        let block = region.tiles.used(address).map_err(|_| region.tiles.diagnose(address))?;
        Ok((region, counts, block))
    }

    /// Frees the block at `address`, which may be any number at all. Returns its usable size.
    #[inline(always)]
    pub fn free(&mut self, address: usize) -> Result<usize, Mistake> {
        let region = Regions::from(&mut self.regions).find(|it| it.tiles.spans(address));
        match region.ok_or(Mistake::ForeignPointer)?.free(&mut self.counts, address) {
            Ok(len) => Ok(bytes(len) - HEADER),
            Err(Corrupt) => Err(self.refuse(address)),
        }
    }

    /// Names what is wrong with `address`, and repairs the heap if that is at fault.
    #[cold]
    #[inline(never)]
    fn refuse(&mut self, address: usize) -> Mistake {
        let mistake =
            self.region_of(address).map_or_else(|it| it, |it| it.0.tiles.diagnose(address));
        if mistake == Mistake::Corrupted {
            self.rebuild(false);
        }
        mistake
    }

    /// Attaches `label` to a block that has just been allocated for `size` bytes, if that is
    /// between 1 and 256 KiB and the heap can grow. [`View::label`] reads it.
    #[inline(always)]
    pub fn label(&mut self, block: NonNull<u8>, size: usize, label: u8) {
        let address = block.as_ptr() as usize;
        if let Some(Region { tiles, .. }) = self.regions().find(|it| it.tiles.spans(address)) {
            tiles.labels.set(tiles.granule(address), (size + HEADER).div_ceil(GRANULE), label);
        }
    }

    /// The usable size of the block at `address`, which may be any number at all.
    pub fn usable_size(&mut self, address: usize) -> Result<usize, Mistake> {
        let result = self.locate(address).map(|(.., block)| bytes(block.end - block.at) - HEADER);
        self.repairing(result)
    }

    /// Resizes a block without moving it, growing the heap if the block is at its end.
    /// False if there is no room.
    pub fn resize(&mut self, address: usize, size: usize) -> Result<bool, Mistake> {
        let result = self.try_resize(address, size);
        self.repairing(result)
    }

    fn try_resize(&mut self, address: usize, size: usize) -> Result<bool, Mistake> {
        let (newest, mut has_grown) = (self.newest, false);
        loop {
            let (region, counts, block) = self.locate(address)?;
            let Some(need) = len_for(size) else { return Ok(false) };
            if region.resize(counts, block, need)? {
                return Ok(true);
            }
            let reach = region.tiles.hole_after(block)?.map_or(block.end, |hole| hole.end());
            if has_grown || reach != region.tiles.blocks.end || !region.tiles.contains(newest) {
                return Ok(false);
            }
            match self.grow(bytes(need - (reach - block.at))) {
                Ok(()) => has_grown = true,
                Err(AllocError::Exhausted) => return Ok(false),
                Err(AllocError::Corrupted) => return Err(Mistake::Corrupted),
            }
        }
    }

    /// The addresses of the free block that directly follows the block at `address`.
    #[cfg(test)]
    fn hole_after(&mut self, address: usize) -> Option<Range<usize>> {
        let (Region { tiles, .. }, _, block) = self.locate(address).ok()?;
        let hole = tiles.hole_after(block).ok()??;
        Some(tiles.blocks.extent(hole.at..hole.end()))
    }

    /// By how many bytes the heap has to grow for all from `block` up to `end` to be free. None if
    /// that is not to be. The block may be up to three granules longer than it is said to be.
    pub fn lack_after(&mut self, block: &Range<usize>, end: usize) -> Option<usize> {
        if end <= block.end {
            return Some(0);
        }
        let (past, newest) = (block.end + 4 * GRANULE, self.newest);
        let (region, _) = self.region_of(past).ok()?;
        let tiles = &region.tiles;
        let hole = tiles.hole(tiles.covering(tiles.granule(past))).ok()?;
        let reach = tiles.blocks.address(hole.end());
        if reach >= end {
            return Some(0);
        }
        // First-fit would follow a lower region that keeps growing, and never come to a higher one.
        let at_top = region.next.is_none() && tiles.contains(newest) && tiles.is_top(hole);
        // Best-fit would follow a top that keeps growing, and never turn to a larger hole.
        (at_top && self.largest_free() < end - block.start).then(|| end - reach + HEADER)
    }

    /// The bytes of the hole that a request for `size` would be cut from, unless that is the top.
    pub fn hole_for(&mut self, size: usize) -> Option<usize> {
        let need = len_for(size)?;
        self.regions_mut().find_map(|region| {
            let hole = region.place(need, Alignment::USUAL).ok()??.hole;
            (!region.tiles.is_top(hole)).then(|| bytes(hole.len))
        })
    }

    /// Frees every block at once.
    pub fn reset(&mut self) {
        self.rebuild(true);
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
