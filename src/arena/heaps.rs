//! One arena, as whoever holds its lock sees it.

use super::contract::{Blocks, Run};
use super::huge_pages::Advisor;
use super::pending::{self, Work};
use super::source::ArenaSource;
use super::turnover::Turnover;
use super::{kept, totals};
use crate::class::{Class, MAX_SLAB_SIZE};
use crate::heap::{Alignment, AllocError, GRANULE, HEADER, Heap, PartlyZeroed, Policy};
use crate::mistake::Mistake;
use crate::options::options;
use crate::os::{discard, memory};
use crate::policy::limits::{BATCH_BYTES, FRAGMENT_CREDIT, REPORT_STEP};
use crate::policy::sweep;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

/// A cache line.
const LINE: usize = 64;

pub struct Arena {
    pub heap: Heap<ArenaSource>,
    /// Descriptors and caches. It never unmaps, so a stale descriptor is always readable.
    pub metadata: Heap<ArenaSource>,
    pub acquisitions: usize,
    /// Tells apart the thread that last came to allocate.
    pub(super) last_user: usize,
    pub(super) advisor: Advisor,
    /// For each heap, the address below which aged pages have yet to be returned in this tick.
    pub(super) unswept: [usize; 2],
    /// A trim has returned pages although all memory is locked, so they are faulted in when used.
    pub(super) prefaults: bool,
    /// It last took fresh pages although a hole would have served.
    pub had_a_choice: bool,
    pub(super) index: usize,
    turnover: Turnover,
    /// While its used and its idle bytes stay in these, others need not be told.
    quiet_used: Range<usize>,
    quiet_idle: Range<usize>,
    /// The bytes of fresh pages taken since it last asked for a sweep.
    fresh: usize,
    /// The bytes of small objects that may still go into holes.
    fragment_credit: usize,
}

/// Repeats a request for as long as it finds damage.
#[inline(always)]
fn retrying<T>(mut request: impl FnMut() -> Result<T, AllocError>) -> Option<T> {
    loop {
        match request() {
            Err(AllocError::Corrupted) => pending::note_damage(0),
            result => return result.ok(),
        }
    }
}

impl Arena {
    pub(super) fn new(index: usize) -> Self {
        Self {
            heap: Heap::new(ArenaSource::for_blocks(index), options().policy),
            metadata: Heap::new(ArenaSource::for_metadata(), Policy::FirstFit),
            acquisitions: 0,
            last_user: 0,
            advisor: Advisor::default(),
            unswept: [0; _],
            prefaults: false,
            had_a_choice: false,
            index,
            turnover: Turnover::new(options().slabs),
            quiet_used: 0..0,
            quiet_idle: 0..0,
            fresh: 0,
            fragment_credit: 0,
        }
    }

    /// The bytes of the heap that may be in memory.
    #[inline(always)]
    fn backed_bytes(&self) -> usize {
        self.heap.used_bytes() + self.heap.free_bytes() - self.heap.clean_bytes()
    }

    /// Only if `zeroed` does the result tell which part is zero.
    #[inline(always)]
    pub fn allocate(&mut self, size: usize, align: usize, zeroed: bool) -> Option<PartlyZeroed> {
        if align > GRANULE || zeroed {
            return self.allocate_at(size, Alignment { to: align, plus: 0 }, zeroed);
        }
        let before = self.backed_bytes();
        let block = retrying(|| self.heap.allocate(size, GRANULE))?;
        self.account(before, block, size);
        Some(PartlyZeroed { block, size, zero: 0..0 })
    }

    /// A block that is likely to grow goes where nothing is in its way, if that costs no memory.
    pub fn allocate_growing(&mut self, size: usize) -> Option<NonNull<u8>> {
        let before = self.backed_bytes();
        retrying(|| self.heap.allocate_at_idle_top(size))
            .inspect(|&it| self.account(before, it, size))
    }

    #[inline(never)]
    fn allocate_at(&mut self, size: usize, align: Alignment, zeroed: bool) -> Option<PartlyZeroed> {
        let before = self.backed_bytes();
        let block = retrying(|| self.heap.allocate_at(size, align, zeroed))?;
        self.account(before, block.block, size);
        Some(block)
    }

    /// Resizes a block in place. False if there is no room.
    #[inline(always)]
    pub fn resize(&mut self, block: NonNull<u8>, size: usize) -> Result<bool, Mistake> {
        let before = self.backed_bytes();
        let is_done = self.heap.resize(block.as_ptr() as usize, size)?;
        if is_done {
            self.account(before, block, size);
        }
        Ok(is_done)
    }

    /// A block that took a short remainder too is exchanged, or the same hole would serve every miss.
    #[cold]
    fn exchange(&mut self, old: PartlyZeroed, align: usize, zeroed: bool) -> PartlyZeroed {
        let Some(new) = self.allocate(old.size, align, zeroed) else {
            self.heap.source().lacking = 0;
            return old;
        };
        let address = old.block.as_ptr() as usize;
        if self.heap.free(address).is_err() {
            pending::note_damage(address);
        }
        new
    }

    /// Sees whether the `len` bytes at `block` include fresh pages, when so many were backed `before`.
    #[inline(always)]
    fn account(&mut self, before: usize, block: NonNull<u8>, len: usize) {
        if self.backed_bytes() > before {
            let start = block.as_ptr() as usize;
            self.account_fresh(start..start + len, self.backed_bytes() - before);
        }
    }

    #[inline(never)]
    fn account_fresh(&mut self, block: Range<usize>, bytes: usize) {
        (self.fresh, self.fragment_credit) = (self.fresh + bytes, FRAGMENT_CREDIT);
        if self.fresh >= pending::SWEEP_AFTER.load(Relaxed) {
            // Best-fit uses up a short top before a longer hole, which says nothing against that hole.
            self.had_a_choice = self.heap.policy() == Policy::BestFit
                && self.heap.largest_free() > self.heap.top_bytes().max(block.len());
            pending::request_sweep(core::mem::take(&mut self.fresh));
        }
        if self.prefaults {
            self.prefaults = discard::is_locked(block.start);
            if self.prefaults {
                memory::populate(block.start & !(memory::page_size() - 1)..block.end);
            }
        }
        self.advisor.add_fresh(block, bytes);
        if self.advisor.is_due() {
            self.quiet_used = 0..0;
        }
    }

    #[inline(always)]
    pub fn idle_bytes(&self) -> usize {
        self.heap.idle_bytes() + self.metadata.idle_bytes()
    }

    /// Whether the lock can be given up with nothing to tell or to do.
    #[inline(always)]
    pub(super) fn is_quiet(&self) -> bool {
        self.quiet_used.contains(&self.heap.used_bytes())
            && self.quiet_idle.contains(&self.idle_bytes())
    }

    #[inline(always)]
    pub(super) fn publish(&mut self) {
        let (used, idle) = (self.heap.used_bytes(), self.idle_bytes());
        let published = totals::of(self.index);
        let has_risen = used > published.used.load(Relaxed);
        published.used.store(used, Relaxed);
        published.idle.store(idle, Relaxed);
        published.backed.store(self.backed_bytes(), Relaxed);
        if kept::weigh(idle, used) > published.ceiling.load(Relaxed) {
            Work::Purge.request();
        }
        let around = |bytes: usize| bytes.saturating_sub(REPORT_STEP)..bytes + REPORT_STEP;
        (self.quiet_used, self.quiet_idle) = (around(used), around(idle));
        if totals::has_one_arena() {
            // Its peak is exact.
            self.quiet_used.end = self.quiet_used.end.min(used + totals::raise_peak(used) + 1);
        } else if has_risen {
            totals::raise_peak_for(self.index, used);
        }
    }
}

impl Blocks for Arena {
    #[inline(always)]
    fn index(&self) -> usize {
        self.index
    }

    #[inline]
    fn allocate_class(
        &mut self,
        class: Class,
        size: usize,
        align: usize,
        zeroed: bool,
    ) -> Option<PartlyZeroed> {
        // A small block with a large alignment would not come back as one of its class.
        if !self.turnover.take(class) && size > MAX_SLAB_SIZE {
            return self.allocate(size, align, zeroed);
        }
        let used = self.heap.used_bytes();
        let mut block = self.allocate(class.usable(), align, zeroed)?;
        if self.heap.used_bytes() - used > class.usable() + HEADER {
            block = self.exchange(block, align, zeroed);
        }
        // The directory recognises it by this.
        self.heap.label(block.block, class.usable(), class.label());
        Some(PartlyZeroed { size, ..block })
    }

    fn allocate_run(&mut self, class: Class, most: usize) -> Option<Run> {
        let (before, used) = (self.backed_bytes(), self.heap.used_bytes());
        let stride = class.size() + GRANULE;
        let (first, count) = retrying(|| self.heap.allocate_run(class.size(), most))?;
        self.account(before, first, count * stride - HEADER);
        Some(Run { first, count, is_long: self.heap.used_bytes() - used > count * stride })
    }

    fn allocate_slab(&mut self, size: usize, align: Alignment) -> Option<Range<usize>> {
        let used = self.heap.used_bytes();
        let start = self.allocate_at(size, align, false)?.block.as_ptr() as usize;
        Some(start..start + (self.heap.used_bytes() - used))
    }

    fn fills_holes(&mut self, class: Class, count: usize) -> bool {
        let (bytes, used) = (count * class.size(), self.heap.used_bytes());
        // A longer hole has room for a slab at its alignment.
        let fills = bytes <= self.fragment_credit
            && sweep::is_fragmented(self.backed_bytes() - used - self.heap.idle_bytes(), used)
            && self.heap.hole_for(class.size()).is_some_and(|hole| hole < 2 * BATCH_BYTES);
        self.fragment_credit -= if fills { bytes } else { 0 };
        fills
    }

    #[inline(always)]
    fn free(&mut self, address: usize) -> Result<(), Mistake> {
        self.heap.free(address).map(|usable| self.turnover.add(usable))
    }

    fn free_part(&mut self, part: Range<usize>) {
        if self.heap.free_cached_part(part.clone()).is_err() {
            pending::note_damage(part.start);
        }
    }

    /// It comes in whole cache lines, so every block stays aligned with no padding.
    #[inline(never)]
    fn allocate_metadata(&mut self, size: usize) -> Option<NonNull<u8>> {
        retrying(|| self.metadata.allocate((size + HEADER).next_multiple_of(LINE) - HEADER, LINE))
    }

    fn free_metadata(&mut self, address: usize) {
        if self.metadata.free(address).is_err() {
            pending::note_damage(address);
        }
    }
}
