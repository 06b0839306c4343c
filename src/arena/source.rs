//! The memory under an arena's heaps. Unmapped holes are mapped again before a heap grows.
//!
//! For the heap of blocks this only notes what is wanted of the system, and the arena's guard sees to it.

use super::gaps::Gaps;
use super::{directory, settings};
use crate::backing::{self, System};
use crate::heap::{Grant, Reopen, Reserved, Source, View};
use crate::os::{discard, memory};
use crate::policy::limits::MAX_GROWTH;
use core::ops::Range;
use core::ptr::NonNull;

pub struct ArenaSource {
    pub system: System,
    pub gaps: Gaps,
    /// The bytes for want of which the heap has just failed a request.
    pub lacking: usize,
    /// An end that the heap has just given up.
    pub cut: Option<Range<usize>>,
    /// None for a metadata heap, which never unmaps anything.
    arena: Option<usize>,
}

impl ArenaSource {
    pub fn for_blocks(arena: usize) -> Self {
        let system = if arena == 0 { System::with_break() } else { System::mapped() };
        Self { system, gaps: Gaps::default(), lacking: 0, cut: None, arena: Some(arena) }
    }

    pub fn for_metadata() -> Self {
        let mut system = System::mapped();
        system.min_step = backing::SMALL_STEP;
        Self { system, gaps: Gaps::default(), lacking: 0, cut: None, arena: None }
    }

    /// Takes over a hole whose pages have been unmapped.
    pub(super) fn add_gap(&mut self, hole: Reserved) {
        self.system.granted -= hole.pages.len();
        backing::refund(hole.pages.len());
        self.gaps.add(hole);
    }

    pub(super) fn follow_settings(&mut self) {
        if let Some(pad) = settings::TOP_PAD.get().filter(|_| self.arena.is_some()) {
            self.system.min_step = pad;
        }
        // More would only be trimmed again.
        if let Some(threshold) = settings::TRIM_THRESHOLD.get() {
            self.system.max_step = threshold.min(MAX_GROWTH);
        }
    }

    /// One region cannot lie inside another, so a gap in which the kernel has placed a grant is
    /// kept from it while it is asked again.
    pub(super) fn outside_gaps(
        &mut self,
        grant: Grant,
        bytes: usize,
        tries: usize,
    ) -> Option<Grant> {
        let Some(gap) = self.gaps.around(grant.memory.start) else { return Some(grant) };
        // The kernel fills a gap from one end, so what is vacant lies on one side of the grant.
        let sides = [gap.start..grant.memory.start, grant.memory.end..gap.end];
        let taken = sides.map(|side| memory::reserve_at(side.clone()).then_some(side));
        self.system.leave_neighbourhood();
        let outside = tries.checked_sub(1).and_then(|tries| {
            self.system.grow(bytes).and_then(|next| self.outside_gaps(next, bytes, tries))
        });
        // SAFETY: nothing has used these pages.
        unsafe {
            taken.into_iter().flatten().for_each(|side| _ = memory::unmap(side));
            self.system.shrink(grant.memory);
        }
        outside
    }
}

// SAFETY: whatever is granted comes from `System`, or is a fresh mapping in the place of such.
unsafe impl Source for ArenaSource {
    fn page_size(&self) -> usize {
        memory::page_size()
    }

    fn grow(&mut self, bytes: usize) -> Option<Grant> {
        if self.arena.is_some() {
            self.lacking = bytes;
            return None;
        }
        self.follow_settings();
        self.system.grow(bytes)
    }

    unsafe fn shrink(&mut self, memory: Range<usize>) -> bool {
        if self.arena.is_none() {
            // SAFETY: passed on to the caller.
            return unsafe { self.system.shrink(memory) };
        }
        let takes = self.cut.is_none() && self.system.may_shrink(&memory);
        takes.then(|| self.cut = Some(memory)).is_some()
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
        unsafe { discard::forget_locked(memory::pages_within(table.start + 1..table.end)) };
    }

    fn reopen(&mut self, which: Reopen) -> Option<Reserved> {
        self.gaps.reopen(which).inspect(|gap| self.system.granted += gap.pages.len())
    }

    fn publish(&mut self, view: NonNull<View>) {
        if let Some(arena) = self.arena {
            // SAFETY: tables are never unmapped.
            unsafe { directory::publish(view, arena) };
        }
    }
}
