//! Growing a heap: turning a source's grants into regions.

use super::block::{GRANULE, HEADER, MAX_GRANULES, MIN_LEN, bytes};
use super::idle::NO_PAGES;
use super::region::Region;
use super::source::{Fixed, Grant, Source};
use super::tiles::Counts;
use super::view::View;
use super::{AllocError, Heap, Policy};
use core::ops::Range;
use core::ptr::NonNull;

/// A new table covers so many eighths of the region's present size, which keeps it under 2% of that.
const TABLE_EIGHTHS: usize = 13;

impl Heap<Fixed> {
    /// A heap that keeps its blocks and its side table in `buffer`. None if that is too small.
    /// Only the first 32 GiB of a buffer are used.
    ///
    /// # Safety
    /// The buffer must be writable and left to the heap for as long as that lives.
    pub unsafe fn in_buffer(buffer: Range<usize>, policy: Policy) -> Option<Self> {
        let table = buffer.start.checked_next_multiple_of(GRANULE)?;
        let limit = buffer.end.min(table.saturating_add(bytes(MAX_GRANULES)));
        let carve = |from: usize| {
            Some(Region::carve(table, 0, limit.checked_sub(from)? / GRANULE + 1, policy, NO_PAGES))
        };
        // The table need not cover itself. One for the rest alone would be a little too short.
        let mut region = carve(carve(carve(table)?.table.end)?.table.end)?;
        let start = region.table.end;
        if start + GRANULE + HEADER + bytes(MIN_LEN) > limit {
            return None;
        }
        // SAFETY: the table lies within the buffer.
        unsafe { (table as *mut u8).write_bytes(0, region.table.len()) };
        let mut counts = Counts::NONE;
        region.open(&mut counts, start / GRANULE * GRANULE, start..limit).ok()?;
        let place = NonNull::new(table as *mut Region)?;
        // SAFETY: the table is aligned and begins with room for its region.
        unsafe { place.write(region) };
        Some(Self { regions: Some(place), counts, ..Self::new(Fixed, policy) })
    }

    /// The same heap under another source type. That source, too, must grant and take nothing.
    pub fn with_source<S>(self, source: S) -> Heap<S> {
        let Self { regions, newest, policy, counts, page_shift, source: Fixed } = self;
        Heap { regions, newest, policy, counts, page_shift, source }
    }
}

impl<S: Source> Heap<S> {
    /// Adds at least `bytes` of free memory.
    #[cold]
    pub(super) fn grow(&mut self, bytes: usize) -> Result<(), AllocError> {
        // A fresh or fenced stretch loses a little at both ends.
        let grant = self.source.grow(bytes + 4 * GRANULE).ok_or(AllocError::Exhausted)?;
        let result = self.adopt(&grant);
        if result == Err(AllocError::Exhausted) {
            // SAFETY: no region took the grant. If it cannot go back it stays untouched.
            unsafe { self.source.shrink(grant.memory) };
        }
        result
    }

    /// Adds memory that the heap's owner has fetched for it. After `Exhausted` it is still the owner's.
    ///
    /// # Safety
    /// The grant must be one that the source could have made.
    pub unsafe fn add(&mut self, grant: &Grant) -> Result<(), AllocError> {
        let result = self.adopt(grant);
        self.repairing(result)
    }

    fn adopt(&mut self, grant: &Grant) -> Result<(), AllocError> {
        let Grant { memory, follows } = grant;
        self.newest = memory.start + GRANULE + HEADER;
        let continued = self.regions_mut().find(|region| {
            (region.memory.end == memory.start || Some(region.memory.end) == *follows)
                && region.memory.end <= memory.start
                && memory.end - region.tiles.blocks.base() <= bytes(MAX_GRANULES)
        });
        let Some(mut region) = continued.map(NonNull::from) else {
            let base = memory.start & !(self.source.page_size() - 1);
            let mut region = self.new_region(memory.end - base)?;
            let opened = region.open(&mut self.counts, base, memory.clone());
            region.next = *self.link_to(base);
            self.install(region);
            return Ok(opened?);
        };
        // SAFETY: `&mut self` gives sole access to the regions.
        let old = unsafe { region.as_ref() };
        let (span, mut inherited) = (memory.end - old.tiles.blocks.base(), Ok(()));
        if span > bytes(old.capacity) {
            let (mut new, old_table) = (self.new_region(span)?, old.table.clone());
            inherited = new.inherit(old);
            region = self.install(new);
            // SAFETY: the old region has just left the list.
            unsafe { self.source.drop_table(old_table) };
        }
        // SAFETY: `&mut self` gives sole access to the regions.
        let extended = unsafe { region.as_mut() }.extend(&mut self.counts, memory.clone(), true);
        Ok(inherited.and(extended)?)
    }

    /// An empty region whose table covers at least `span` bytes.
    fn new_region(&mut self, span: usize) -> Result<Region, AllocError> {
        self.page_shift = self.source.page_size().trailing_zeros();
        let (policy, page_shift, granules) = (self.policy, self.page_shift, span / GRANULE);
        if granules > MAX_GRANULES {
            return Err(AllocError::Exhausted);
        }
        let mut with_capacity = |granules: usize| {
            let capacity = granules.min(MAX_GRANULES);
            let carve =
                |table| Region::carve(table, size_of::<View>(), capacity, policy, page_shift);
            self.source.new_table(carve(0).table.len()).map(carve)
        };
        with_capacity(granules * TABLE_EIGHTHS / 8)
            .or_else(|| with_capacity(granules + granules / 8))
            .ok_or(AllocError::Exhausted)
    }

    /// Moves a region from `new_region` into its table, and into the list before its `next`.
    fn install(&mut self, region: Region) -> NonNull<Region> {
        let base = region.tiles.blocks.base();
        // SAFETY: the table is the region's, and begins with room for a view and the region.
        let (view, place) = unsafe {
            let view = NonNull::new_unchecked(region.table.start as *mut View);
            view.write(View::new(base, region.capacity, &region.tiles));
            view.add(1).cast().write(region);
            (view, view.add(1).cast())
        };
        *self.link_to(base) = Some(place);
        self.source.publish(view);
        place
    }

    /// The link to the first region whose base is at or above `base`.
    fn link_to(&mut self, base: usize) -> &mut Option<NonNull<Region>> {
        let mut link = &mut self.regions;
        // SAFETY: `&mut self` gives sole access to the regions.
        while let Some(region) = link.map(|mut region| unsafe { region.as_mut() })
            && region.tiles.blocks.base() < base
        {
            link = &mut region.next;
        }
        link
    }

    /// Gives all memory back to the source, leaving an empty heap.
    ///
    /// # Safety
    /// No block may be used afterwards, and the source must never have granted around a gap.
    pub unsafe fn release(&mut self) {
        self.counts = Counts::NONE;
        while let Some(region) = self.regions {
            // SAFETY: the region is read before its table goes, and nothing in it is in use.
            unsafe {
                let (memory, table) =
                    (region.as_ref().memory.clone(), region.as_ref().table.clone());
                self.regions = region.as_ref().next;
                if !self.source.shrink(memory.clone()) {
                    self.source.discard(memory);
                }
                self.source.drop_table(table);
            }
        }
    }
}
