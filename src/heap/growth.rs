//! Growing a heap: turning a source's grants into regions.

use super::block::{GRANULE, HEADER, MAX_GRANULES, MIN_LEN, bytes};
use super::region::Region;
use super::source::{Fixed, Grant, Source};
use super::{AllocError, Heap, Policy};
use core::ops::Range;
use core::ptr::NonNull;

/// A new table covers this many times the region's present size.
const TABLE_HEADROOM: usize = 4;

impl Heap<Fixed> {
    /// A heap that keeps its blocks and its side table in `buffer`. None if that is too small.
    /// Only the first 32 GiB of a buffer are used.
    ///
    /// # Safety
    /// The buffer must be writable and left to the heap for as long as that lives.
    pub unsafe fn in_buffer(buffer: Range<usize>, policy: Policy) -> Option<Self> {
        let table = buffer.start.checked_next_multiple_of(GRANULE)?;
        let limit = buffer.end.min(table.saturating_add(bytes(MAX_GRANULES)));
        let capacity = (limit.checked_sub(table)? / GRANULE) as u32;
        let mut region = Region::carve(table, capacity, policy, super::idle::NO_PAGES);
        let start = table + region.table_bytes;
        if start + GRANULE + HEADER + bytes(MIN_LEN) > limit {
            return None;
        }
        // SAFETY: the table lies within the buffer.
        unsafe { (table as *mut u8).write_bytes(0, region.table_bytes) };
        region.open(start / GRANULE * GRANULE, start..limit).ok()?;
        // SAFETY: the table is aligned and begins with room for its region.
        let regions = Some(unsafe { install(table, region) });
        Some(Self { regions, ..Self::new(Fixed, policy) })
    }

    /// The same heap under another source type. That source, too, must grant and take nothing.
    pub fn with_source<S>(self, source: S) -> Heap<S> {
        Heap { regions: self.regions, newest: self.newest, policy: self.policy, source }
    }
}

unsafe fn install(table: usize, region: Region) -> NonNull<Region> {
    // SAFETY: passed on to the caller.
    unsafe {
        (table as *mut Region).write(region);
        NonNull::new_unchecked(table as *mut Region)
    }
}

fn table_of(region: &Region) -> Range<usize> {
    let start = core::ptr::from_ref(region) as usize;
    start..start + region.table_bytes
}

impl<S: Source> Heap<S> {
    /// Adds at least `bytes` of free memory.
    #[cold]
    pub(super) fn grow(&mut self, bytes: usize) -> Result<(), AllocError> {
        // A fresh or fenced stretch loses a little at both ends.
        let grant = self.source.grow(bytes + 2 * GRANULE).ok_or(AllocError::Exhausted)?;
        self.newest = grant.memory.start + GRANULE + HEADER;
        let result = self.adopt(&grant);
        if result == Err(AllocError::Exhausted) {
            // SAFETY: no region took the grant. If it cannot go back it stays untouched.
            unsafe { self.source.shrink(grant.memory) };
        }
        result
    }

    fn adopt(&mut self, grant: &Grant) -> Result<(), AllocError> {
        let Grant { memory, follows } = grant;
        let continued = self.regions_mut().find(|region| {
            (region.memory.end == memory.start || Some(region.memory.end) == *follows)
                && region.memory.end <= memory.start
                && memory.end - region.blocks.base <= bytes(MAX_GRANULES)
        });
        let Some(mut region) = continued.map(NonNull::from) else {
            let base = memory.start & !(self.source.page_size() - 1);
            let mut region = self.new_region(memory.end - base)?;
            // SAFETY: the region is new, so this is the only reference.
            let opened = unsafe { region.as_mut() }.open(base, memory.clone());
            self.link(region);
            return Ok(opened?);
        };
        // SAFETY: `&mut self` gives sole access to the regions.
        let old = unsafe { region.as_ref() };
        if memory.end - old.blocks.base > bytes(old.capacity) {
            region = self.new_region(memory.end - old.blocks.base)?;
            // SAFETY: the region is new, so this is the only reference.
            unsafe { region.as_mut() }.inherit(old);
            *self.link_to(old.blocks.base) = Some(region);
            // SAFETY: the old region has just left the list.
            unsafe { self.source.drop_table(table_of(old)) };
        }
        // SAFETY: `&mut self` gives sole access to the regions.
        Ok(unsafe { region.as_mut() }.extend(memory.clone())?)
    }

    /// An empty region whose table covers at least `span` bytes.
    fn new_region(&mut self, span: usize) -> Result<NonNull<Region>, AllocError> {
        let (policy, page_shift) = (self.policy, self.source.page_size().trailing_zeros());
        let mut with_capacity = |granules: usize| {
            let capacity = granules.min(MAX_GRANULES as usize) as u32;
            let table_bytes = Region::carve(0, capacity, policy, page_shift).table_bytes;
            let table = self.source.new_table(table_bytes)?;
            // SAFETY: the table is ours, zeroed, and begins with room for its region.
            Some(unsafe { install(table, Region::carve(table, capacity, policy, page_shift)) })
        };
        let granules = span / GRANULE;
        if granules > MAX_GRANULES as usize {
            return Err(AllocError::Exhausted);
        }
        with_capacity(granules * TABLE_HEADROOM)
            .or_else(|| with_capacity(granules + granules / 8))
            .ok_or(AllocError::Exhausted)
    }

    /// The link to the first region whose base is at or above `base`.
    fn link_to(&mut self, base: usize) -> &mut Option<NonNull<Region>> {
        let mut link = &mut self.regions;
        // SAFETY: `&mut self` gives sole access to the regions.
        while let Some(region) = link.map(|mut region| unsafe { region.as_mut() })
            && region.blocks.base < base
        {
            link = &mut region.next;
        }
        link
    }

    fn link(&mut self, mut pointer: NonNull<Region>) {
        // SAFETY: the region is not in the list yet, so this is the only reference.
        let region = unsafe { pointer.as_mut() };
        region.next = self.link_to(region.blocks.base).replace(pointer);
    }

    /// The idle bytes in the free ends of the regions.
    pub fn idle_top_bytes(&self) -> usize {
        let idle_at_top = |region: &Region| {
            let top = region.top().ok()??;
            Some(region.idle.count_in(region.idle.inner(top.at..top.end())) << region.idle.shift)
        };
        self.regions().filter_map(idle_at_top).sum()
    }

    /// Gives all memory back to the source, leaving an empty heap.
    ///
    /// # Safety
    /// No block may be used afterwards, and the source must never have granted around a gap.
    pub unsafe fn release(&mut self) {
        while let Some(region) = self.regions {
            // SAFETY: the region is read before its table goes, and nothing in it is in use.
            unsafe {
                let (memory, table) = (region.as_ref().memory.clone(), table_of(region.as_ref()));
                self.regions = region.as_ref().next;
                if !self.source.shrink(memory.clone()) {
                    self.source.discard(memory);
                }
                self.source.drop_table(table);
            }
        }
    }
}
