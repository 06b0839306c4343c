//! The memory under an arena's heaps. Very large holes are unmapped, so that they stop counting
//! against commit and resource limits, and are mapped again before the heap grows.

use super::{directory, settings};
use crate::backing::{self, System};
use crate::heap::{Grant, Reopen, Reserved, Source, View};
use crate::os::memory;
use core::ops::Range;
use core::ptr::NonNull;

/// Each gap splits a mapping, so the least size doubles with every 16 of them.
const LEAST_GAP: usize = 64 << 20;
const MAX_GAPS: usize = 128;

pub struct ArenaSource {
    pub system: System,
    /// None for a metadata heap, which never unmaps anything.
    arena: Option<usize>,
    /// Room for `MAX_GAPS`, mapped when the first is made.
    gaps: Option<NonNull<Reserved>>,
    gap_count: usize,
    /// The pages that are being unmapped outside the lock, and are not listed yet.
    unmapping: Range<usize>,
}

// SAFETY: the list of gaps belongs to the source alone.
unsafe impl Send for ArenaSource {}

impl ArenaSource {
    pub fn for_blocks(arena: usize) -> Self {
        let system = if arena == 0 { System::with_break() } else { System::mapped() };
        Self { system, arena: Some(arena), ..Self::for_metadata() }
    }

    pub fn for_metadata() -> Self {
        Self { system: System::mapped(), arena: None, gaps: None, gap_count: 0, unmapping: 0..0 }
    }

    fn gaps(&mut self) -> &mut [Reserved] {
        let first = self.gaps.unwrap_or(NonNull::dangling());
        // SAFETY: so many have been written.
        unsafe { NonNull::slice_from_raw_parts(first, self.gap_count).as_mut() }
    }

    /// The pages of the lowest gap that ends above `address`.
    pub fn gap_above(&mut self, address: usize) -> Option<Range<usize>> {
        let all = self.gaps().iter().map(|gap| gap.pages.clone());
        all.filter(|pages| pages.end > address).min_by_key(|pages| pages.start)
    }

    /// Whether `hole` should be unmapped. If so, [`Self::add_gap`] or [`Self::cancel_gap`] must
    /// follow.
    pub fn begin_gap(&mut self, hole: &Reserved) -> bool {
        let is_wanted = self.arena.is_some() && !hole.is_top && self.gap_count < MAX_GAPS;
        if is_wanted && hole.pages.len() >= LEAST_GAP << (self.gap_count / 16) {
            let new = || NonNull::new(memory::map(0, size_of::<[Reserved; MAX_GAPS]>())? as *mut _);
            self.gaps = self.gaps.or_else(new);
            self.unmapping = self.gaps.map_or(0..0, |_| hole.pages.clone());
        }
        !self.unmapping.is_empty()
    }

    pub fn cancel_gap(&mut self) {
        self.unmapping = 0..0;
    }

    /// Takes over a hole whose pages have been unmapped.
    pub fn add_gap(&mut self, hole: Reserved) {
        self.cancel_gap();
        self.system.granted -= hole.pages.len();
        backing::refund(hole.pages.len());
        if let Some(gaps) = self.gaps.filter(|_| self.gap_count < MAX_GAPS) {
            // SAFETY: the place is within the list.
            unsafe { gaps.add(self.gap_count).write(hole) };
            self.gap_count += 1;
        }
    }
}

/// Maps exactly these pages, unless something else has moved in.
fn map_again(pages: &Range<usize>) -> bool {
    match backing::map(pages.start, pages.len()) {
        Some(start) if start != pages.start => {
            // SAFETY: the mapping is new.
            unsafe { backing::unmap(start..start + pages.len()) };
            false
        }
        mapped => mapped.is_some(),
    }
}

// SAFETY: whatever is granted comes from `System`, or is a fresh mapping in the place of such.
unsafe impl Source for ArenaSource {
    fn page_size(&self) -> usize {
        memory::page_size()
    }

    fn grow(&mut self, bytes: usize) -> Option<Grant> {
        if let Some(pad) = settings::TOP_PAD.get().filter(|_| self.arena.is_some()) {
            self.system.min_step = pad;
        }
        // More would only be trimmed again.
        if let Some(threshold) = settings::TRIM_THRESHOLD.get() {
            self.system.max_step = threshold.min(backing::MAX_STEP);
        }
        let grant = self.system.grow(bytes)?;
        // One region cannot lie inside another.
        let is_in = |pages: &Range<usize>| pages.contains(&grant.memory.start);
        if is_in(&self.unmapping) || self.gaps().iter().any(|gap| is_in(&gap.pages)) {
            // SAFETY: nothing has used the grant.
            unsafe { self.system.shrink(grant.memory) };
            return None;
        }
        Some(grant)
    }

    unsafe fn shrink(&mut self, memory: Range<usize>) -> bool {
        // SAFETY: passed on to the caller.
        unsafe { self.system.shrink(memory) }
    }

    unsafe fn discard(&mut self, pages: Range<usize>) -> bool {
        // SAFETY: passed on to the caller.
        unsafe { self.system.discard(pages) }
    }

    fn new_table(&mut self, bytes: usize) -> Option<usize> {
        self.system.new_table(bytes)
    }

    /// Other threads may still be reading it, so it stays mapped, and keeps its view.
    unsafe fn drop_table(&mut self, table: Range<usize>) {
        // SAFETY: a reader that finds zeroes asks again under the lock.
        unsafe { memory::forget(memory::pages_within(table.start + 1..table.end)) };
    }

    fn reopen(&mut self, which: Reopen) -> Option<Reserved> {
        let gaps = self.gaps();
        let index = gaps.iter().position(|gap| {
            let is_wanted = match which {
                Reopen::Holding(bytes) => gap.block.len() >= bytes,
                Reopen::Before(address) => gap.block.end == address,
            };
            is_wanted && map_again(&gap.pages)
        })?;
        let last = gaps.last()?.clone();
        let gap = core::mem::replace(gaps.get_mut(index)?, last);
        self.gap_count -= 1;
        self.system.granted += gap.pages.len();
        memory::advise_huge(gap.pages.clone(), false);
        Some(gap)
    }

    fn publish(&mut self, view: NonNull<View>) {
        if let Some(arena) = self.arena {
            // SAFETY: tables are never unmapped.
            unsafe { directory::publish(view, arena) };
        }
    }
}
