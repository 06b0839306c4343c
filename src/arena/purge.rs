//! Returning idle pages. A hole is fenced off meanwhile, so the arena's lock is not held.
//!
//! One thread at a time may call these, and no fork may happen while it does.

use super::guard::Locked;
use super::heaps::Arena;
use super::locks::{all, lock};
use super::pending::Work;
use super::source::ArenaSource;
use super::{huge_pages, kept, pending, settings, totals};
use crate::heap::{Heap, Pages, Reserved, Wanted};
use crate::options::options;
use crate::os::discard::{self, Refusal};
use crate::os::{self, memory};
use crate::policy::idle::{Excess, Limit};
use crate::policy::limits::{LEAST_AGED, REPORT_STEP, SLICE, SPLIT_COST, VISIT_COST};
use crate::policy::placement;
use crate::policy::sweep::Effort;
use core::sync::atomic::Ordering::Relaxed;

/// An arena's two heaps.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Metadata,
    Blocks,
}

impl Part {
    const BOTH: [Self; 2] = [Self::Metadata, Self::Blocks];

    fn of(self, arena: &mut Arena) -> &mut Heap<ArenaSource> {
        if self == Self::Blocks { &mut arena.heap } else { &mut arena.metadata }
    }
}

fn heaps() -> impl Iterator<Item = (usize, Part)> {
    totals::open().flat_map(|index| Part::BOTH.map(|part| (index, part)))
}

/// One call's returning of pages.
struct Purge<'a> {
    /// The idle bytes that have to go whatever the effort, and those that may.
    least: usize,
    most: usize,
    effort: &'a mut Effort,
    /// The program has asked for it, so even locked pages go.
    is_trim: bool,
    /// The pages go only because there are too many.
    is_excess: bool,
    /// The huge page that was split last.
    split: usize,
}

/// Brings the idle pages within their limit.
pub fn excess(Excess { least, most, .. }: Excess) {
    let mut effort = Effort::slice(least);
    let mut purge = Purge { is_excess: true, ..Purge::new(least, most, &mut effort) };
    // Short holes go last: they take more calls, and often merge soon.
    [Pages::Long, Pages::Any].into_iter().for_each(|kind| purge.everywhere(kind));
    kept::review();
}

/// Returns up to `bytes` that a growing heap has passed over.
pub fn passed_over(bytes: usize, effort: &mut Effort) {
    Purge::new(0, bytes.min(beyond_threshold()), effort).everywhere(Pages::Long);
}

/// The idle bytes that the user's trim threshold does not ask to keep. Our option wins over that.
fn beyond_threshold() -> usize {
    match kept::limit() {
        Limit::Threshold(bytes) if !options().background_purge => {
            kept::usage().idle.saturating_sub(bytes)
        }
        _ => usize::MAX,
    }
}

/// Makes [`aged`] start from the top again.
pub fn start_tick() {
    kept::REFUSED.store(0, Relaxed);
    // The limit may have changed, as when the background thread could not be started again.
    Work::Purge.request();
    let aged: usize = all().map(|it| it.heap.aged_bytes() + it.metadata.aged_bytes()).sum();
    // A search from the first byte finds nothing, but the pages still age.
    all().for_each(|mut it| it.unswept = [if aged < LEAST_AGED { 1 } else { usize::MAX }; _]);
}

/// Returns the pages that have been idle since the last tick. False if some are left.
pub fn aged(effort: &mut Effort) -> bool {
    let mut purge = Purge::new(0, beyond_threshold(), effort);
    heaps().all(|(index, part)| {
        let from = lock(index).unswept[part as usize];
        if from == 0 {
            return true;
        }
        let rest = purge.heap(index, part, Pages::Aged, from);
        let mut arena = lock(index);
        arena.unswept[part as usize] = rest.unwrap_or(0);
        rest.is_none().then(|| part.of(&mut arena).age()).is_some()
    })
}

/// Returns all idle pages but `pad` bytes, and the free tops. True if anything went back.
pub fn all_but(pad: usize) -> bool {
    let granted = || all().map(|mut it| it.heap.source().system.granted).sum::<usize>();
    let before = (totals::RETURNED.load(Relaxed), granted());
    kept::REFUSED.store(0, Relaxed);
    // Other threads may go on freeing, which must not keep this one here.
    let idle: usize = all().map(|arena| arena.idle_bytes()).sum();
    let (bytes, mut effort) = (idle.saturating_sub(pad), Effort::UNLIMITED);
    Purge { is_trim: true, ..Purge::new(bytes, bytes, &mut effort) }.everywhere(Pages::Any);
    all().for_each(|mut arena| arena.shrink(pad));
    totals::RETURNED.load(Relaxed) != before.0 || granted() < before.1
}

/// Unmaps the holes that have room for `size` bytes, so that no limit counts them.
pub fn unmap_holes(size: usize) {
    for index in totals::open() {
        let mut arena = lock(index);
        while !arena.heap.source().gaps.is_full()
            && let Some(hole) = checked(arena.heap.reserve_hole(size))
        {
            let is_gap;
            (arena, is_gap) = unmap(arena, hole, false);
            if !is_gap {
                break;
            }
        }
    }
}

fn checked<T: Default, E>(result: Result<T, E>) -> T {
    result.inspect_err(|_| pending::note_damage(0)).unwrap_or_default()
}

/// Makes a gap of a reserved hole, or failing that a hole again. True for a gap.
fn unmap(mut arena: Locked, hole: Reserved, is_clean: bool) -> (Locked, bool) {
    let index = arena.index;
    arena.heap.source().gaps.unmapping = hole.pages.clone();
    drop(arena);
    // SAFETY: the hole is ours until it is restored.
    let is_gap = !hole.pages.is_empty() && unsafe { memory::unmap(hole.pages.clone()) };
    let mut arena = lock(index);
    arena.heap.source().gaps.unmapping = 0..0;
    if is_gap {
        arena.heap.source().add_gap(hole);
    } else {
        checked(arena.heap.restore(&hole, is_clean));
    }
    (arena, is_gap)
}

impl<'a> Purge<'a> {
    fn new(least: usize, most: usize, effort: &'a mut Effort) -> Self {
        Self { least, most, effort, is_trim: false, is_excess: false, split: 0 }
    }

    fn everywhere(&mut self, kind: Pages) {
        for (index, part) in heaps() {
            // An arena with next to none is not worth its lock.
            if self.is_trim || totals::of(index).idle.load(Relaxed) >= REPORT_STEP {
                self.heap(index, part, kind, usize::MAX);
            }
        }
    }

    /// Returns pages from the address `below` down. Gives where to go on, if the effort ran out.
    fn heap(&mut self, index: usize, part: Part, kind: Pages, mut below: usize) -> Option<usize> {
        let spares_huge_pages =
            os::huge_pages::were_requested() && !self.is_trim && kept::limit() == Limit::Kept;
        let unit = if spares_huge_pages { os::huge_pages::size() } else { 1 };
        while self.most != 0 {
            let bytes = self.most.min(self.effort.left()).max(self.least);
            if bytes == 0 {
                return Some(below);
            }
            let mut arena = lock(index);
            let idle = part.of(&mut arena).idle_bytes();
            let hole =
                checked(part.of(&mut arena).reserve_idle(Wanted { kind, below, bytes, unit }))?;
            let bytes = idle - part.of(&mut arena).idle_bytes();
            below = hole.block.start;
            if part == Part::Blocks {
                arena.advisor.withdraw(hole.block.end);
            }
            drop(arena);
            self.effort.spend(VISIT_COST + bytes);
            (self.least, self.most) =
                (self.least.saturating_sub(bytes), self.most.saturating_sub(bytes));
            self.hole(index, part, hole, bytes);
        }
        None
    }

    /// Returns the pages of a reserved hole, of which `bytes` were idle, and ends the reservation.
    fn hole(&mut self, index: usize, part: Part, hole: Reserved, bytes: usize) {
        huge_pages::judge_within(&hole.pages);
        let mut has_unlocked = false;
        // SAFETY: the hole is ours until it is restored.
        let outcome = unsafe { self.discard(&hole, &mut has_unlocked) };
        match outcome {
            Ok(()) => _ = totals::RETURNED.fetch_add(bytes, Relaxed),
            Err(Refusal::Failed) => _ = kept::REFUSED.fetch_add(bytes, Relaxed),
            Err(Refusal::Locked) => (self.least, self.most) = (0, 0),
        }
        let mut arena = lock(index);
        arena.prefaults |= has_unlocked;
        let gaps = arena.heap.source().gaps.count();
        let may_unmap = part == Part::Blocks && outcome != Err(Refusal::Locked);
        if may_unmap && !hole.is_top && placement::is_unmapped(hole.pages.len(), gaps) {
            unmap(arena, hole, outcome.is_ok());
            return;
        }
        checked(part.of(&mut arena).restore(&hole, outcome.is_ok()));
        if part == Part::Blocks && hole.is_top && !self.is_trim {
            let staying = arena.heap.top_bytes().saturating_sub(hole.block.len());
            arena.shrink(staying.max(settings::TOP_PAD.get().unwrap_or(0)));
        }
        drop(arena);
        if outcome == Err(Refusal::Locked) {
            kept::REFUSED.fetch_add(kept::usage().idle, Relaxed);
        }
    }

    /// # Safety
    /// The hole must be reserved.
    unsafe fn discard(&mut self, hole: &Reserved, has_unlocked: &mut bool) -> Result<(), Refusal> {
        let (huge, page) = (os::huge_pages::size(), memory::page_size());
        let mut pages = hole.idle.clone();
        if os::huge_pages::were_requested() {
            // Pages that count as clean may be part of a huge page.
            pages.start = hole.pages.start.max(pages.start & !(huge - 1));
            pages.end = hole.pages.end.min(pages.end.next_multiple_of(huge));
            for (cut, inside) in [(pages.end, pages.end - page), (pages.start, pages.start)] {
                if cut % huge != 0 && core::mem::replace(&mut self.split, cut / huge) != cut / huge
                {
                    os::huge_pages::split(inside);
                    self.effort.spend(SPLIT_COST);
                }
            }
        }
        // One system call returns only so much, as it keeps other threads from changing mappings.
        let longest = huge.max(2 * SLICE);
        while !pages.is_empty() {
            let piece = pages.start..pages.end.min((pages.start / longest + 1) * longest);
            let last = (piece.end.min(hole.idle.end) - page).max(piece.start);
            let may_unlock = || {
                *has_unlocked = self.is_trim;
                self.is_trim
            };
            pages.start = piece.end;
            // SAFETY: nobody wants the hole's contents.
            unsafe { discard::discard(piece, last, may_unlock) }?;
        }
        // A program that has only just freed a short hole will soon need its part of the table.
        for part in hole.table.iter().filter(|_| !self.is_excess || hole.pages.len() > 2 * longest)
        {
            // SAFETY: the hole's part of the table is all zeroes.
            unsafe { discard::forget(memory::pages_within(part.clone())) };
        }
        Ok(())
    }
}
