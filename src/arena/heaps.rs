//! One arena, as whoever holds its lock sees it.

use super::huge_pages::{Advisor, is_on_huge_pages};
use super::pending::{self, Work};
use super::retention::Retention;
use super::source::ArenaSource;
use super::turnover::Turnover;
use super::{settings, totals};
use crate::class::Class;
use crate::heap::{Alignment, AllocError, GRANULE, HEADER, Heap, PartlyZeroed, Policy};
use crate::mistake::Mistake;
use crate::options::options;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// A cache line.
const LINE: usize = 64;
/// Free memory is looked for elsewhere each time that an arena has taken this many bytes of fresh
/// pages, or a 64th of its size.
const LEAST_STEP: usize = 256 << 10;
/// A hole of this size has room for a slab at its alignment.
const MAX_FRAGMENT: usize = 32 << 10;
const FRAGMENT_CREDIT: usize = 1 << 20;
/// glibc's default `M_TOP_PAD`, which spares a loop at the top from faulting in every round.
const LEAST_TRIM_PAD: usize = 128 << 10;

pub fn step_for(used: usize) -> usize {
    LEAST_STEP.max(used / 64)
}

static STEP_HALVINGS: AtomicU8 = AtomicU8::new(0);

/// After a search that `found` much, the next comes almost as soon as fresh pages are needed again.
/// Otherwise a program that works in rounds would grow by a step in each.
pub fn note_search(found: bool) {
    let halvings = if found { 5 } else { STEP_HALVINGS.load(Relaxed).saturating_sub(1) };
    STEP_HALVINGS.store(halvings, Relaxed);
}

pub struct Arena {
    pub heap: Heap<ArenaSource>,
    /// Descriptors and caches. It never unmaps, so a stale descriptor is always readable.
    pub metadata: Heap<ArenaSource>,
    pub index: usize,
    pub acquisitions: usize,
    pub turnover: Turnover,
    pub(super) retention: Retention,
    pub(super) huge_pages: Advisor,
    published: &'static totals::Published,
    /// What [`Self::backed_bytes`] was before the current call.
    backed: usize,
    /// The bytes of fresh pages taken since the last step.
    fresh: usize,
    /// Heap blocks are slower than slabs' objects, so only this many bytes of them are made before
    /// a slab shows whether fresh pages are still needed.
    fragment_credit: usize,
    /// The fewest bytes in use since the peak was brought up to date.
    trough: usize,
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
            index,
            acquisitions: 0,
            turnover: Turnover::new(options().slabs),
            retention: Retention::default(),
            huge_pages: Advisor::default(),
            published: totals::of(index),
            backed: 0,
            fresh: 0,
            fragment_credit: 0,
            trough: 0,
        }
    }

    /// The bytes of the heap that may be in memory.
    #[inline(always)]
    fn backed_bytes(&self) -> usize {
        self.heap.used_bytes() + self.heap.free_bytes() - self.heap.clean_bytes()
    }

    /// Whether `bytes` of small objects of `size` should fill holes, as the heap is growing while
    /// too much is free in ones that no slab fits and that cannot be returned.
    pub fn takes_fragments(&mut self, size: usize, bytes: usize) -> bool {
        let fragments = self.backed_bytes() - self.heap.used_bytes() - self.heap.idle_bytes();
        let takes = bytes <= self.fragment_credit
            && fragments > LEAST_STEP + self.heap.used_bytes() / 64
            && self.heap.hole_for(size).is_some_and(|hole| hole < MAX_FRAGMENT);
        self.fragment_credit -= if takes { bytes } else { 0 };
        takes
    }

    /// Only if `zeroed` does the result tell which part is zero.
    #[inline]
    pub fn allocate(&mut self, size: usize, align: usize, zeroed: bool) -> Option<PartlyZeroed> {
        if align > GRANULE || zeroed {
            return self.allocate_at(size, Alignment { to: align, plus: 0 }, zeroed, size);
        }
        self.allocate_plain(size).map(|block| PartlyZeroed { block, size, zero: 0..0 })
    }

    #[inline(always)]
    pub fn allocate_plain(&mut self, size: usize) -> Option<NonNull<u8>> {
        let block = retrying(|| self.heap.allocate(size, GRANULE))?;
        self.note_taken(block, size, size);
        Some(block)
    }

    /// A block that is likely to grow goes where nothing is in its way, if that costs no memory.
    pub fn allocate_growing(&mut self, size: usize) -> Option<NonNull<u8>> {
        let block = retrying(|| self.heap.allocate_at_idle_top(size))?;
        self.note_taken(block, size, size);
        Some(block)
    }

    /// Like [`Self::allocate`], for a block that will hold objects of `object_size`.
    #[inline(never)]
    pub fn allocate_at(
        &mut self,
        size: usize,
        align: Alignment,
        zeroed: bool,
        object_size: usize,
    ) -> Option<PartlyZeroed> {
        let backed = self.backed_bytes();
        let block = retrying(|| self.heap.allocate_at(size, align, zeroed))?;
        self.note_taken(block.block, size, object_size);
        // Clearing reads the other pages, after which they would pass for touched.
        if zeroed && block.zero.len() < size / 2 && self.backed_bytes() > backed + size / 2 {
            self.huge_pages.drop_probe();
        }
        Some(block)
    }

    /// Up to `most` neighbouring blocks of `size + HEADER` usable bytes: the first, and how many.
    /// A lone one may be longer.
    pub fn allocate_run(&mut self, size: usize, most: usize) -> Option<(NonNull<u8>, usize)> {
        let (first, count) = retrying(|| self.heap.allocate_run(size, most))?;
        // SAFETY: the last block lies so far after the first.
        self.note_taken(unsafe { first.add((count - 1) * (size + GRANULE)) }, size, size);
        Some((first, count))
    }

    /// A block that a cache can keep. One that got a short remainder too is exchanged, or the same
    /// hole would serve every miss.
    #[inline]
    pub fn allocate_for(
        &mut self,
        class: Class,
        align: usize,
        zeroed: bool,
    ) -> Option<PartlyZeroed> {
        let used = self.heap.used_bytes();
        let mut block = self.allocate(class.usable(), align, zeroed)?;
        if !class.is_in_slabs() && self.heap.used_bytes() - used > class.usable() + HEADER {
            block = self.exchange(block, align, zeroed);
        }
        self.label(block.block, class);
        Some(block)
    }

    #[cold]
    fn exchange(&mut self, old: PartlyZeroed, align: usize, zeroed: bool) -> PartlyZeroed {
        let Some(new) = self.allocate(old.size, align, zeroed) else { return old };
        let address = old.block.as_ptr() as usize;
        if self.heap.free(address).is_err() {
            pending::note_damage(address);
        }
        self.note_freed();
        new
    }

    /// Lets [`super::directory::class`] recognise a block that has just been allocated for `class`.
    #[inline(always)]
    pub fn label(&mut self, block: NonNull<u8>, class: Class) {
        if !class.is_in_slabs() {
            self.heap.label(block, class.usable(), class.label());
        }
    }

    #[inline(always)]
    fn note_taken(&mut self, block: NonNull<u8>, len: usize, object_size: usize) {
        let used = self.publish();
        if totals::has_one_arena() {
            totals::note_peak(used);
        } else if used > self.trough + totals::PEAK_STEP {
            self.trough = used;
            totals::note_peak_of(self.index, used);
        }
        self.retention.note_idle(self.heap.idle_bytes());
        if self.backed_bytes() != self.backed {
            let start = block.as_ptr() as usize;
            self.note_fresh(start..start + len, object_size);
        }
    }

    #[inline(never)]
    fn note_fresh(&mut self, block: Range<usize>, object_size: usize) {
        let (used, bytes) =
            (self.heap.used_bytes(), self.backed_bytes().saturating_sub(self.backed));
        self.retention.note_fresh(bytes);
        self.fresh += bytes;
        self.fragment_credit = FRAGMENT_CREDIT;
        if self.fresh >= step_for(used) >> STEP_HALVINGS.load(Relaxed) {
            self.fresh = 0;
            Work::Reuse.request();
            let (idle, backed) = (self.heap.idle_bytes(), self.backed_bytes());
            // Among blocks on huge pages a few holes are usual, and they would come back on small ones.
            let slack = if is_on_huge_pages(block.len()) { 4 * block.len() } else { 0 };
            if !self.has_passed_over(block.len())
                && self.retention.note_growth(idle, used, backed.saturating_sub(slack))
            {
                Work::Purge.request();
            }
        }
        if let Some(pages) = self.huge_pages.consider(block.clone(), bytes, object_size, used)
            && (pages.end <= block.end || self.heap.make_room_after(block.start, pages.end))
        {
            self.huge_pages.advise(pages);
        }
        self.note_resized();
    }

    /// Best-fit uses up a short top before a longer hole, which says nothing against that hole.
    fn has_passed_over(&mut self, size: usize) -> bool {
        self.heap.policy() == Policy::BestFit
            && self.heap.largest_free() > self.heap.top_bytes().max(size)
    }

    #[inline(always)]
    fn publish(&self) -> usize {
        let used = self.heap.used_bytes();
        self.published.used.store(used, Relaxed);
        self.published.idle.store(self.heap.idle_bytes(), Relaxed);
        used
    }

    /// Must follow any change in how much of the heap may be in memory.
    pub(super) fn note_resized(&mut self) {
        self.backed = self.backed_bytes();
        self.published.backed.store(self.backed, Relaxed);
        self.publish();
    }

    /// Frees the block at `address`, which may be any number. [`Self::note_freed`] must follow.
    #[inline(always)]
    pub fn free(&mut self, address: usize) -> Result<(), Mistake> {
        self.heap.free(address).map(|usable| self.turnover.note_freed(usable))
    }

    /// Frees some or all of a block that is marked as cached: see [`Heap::free_cached_part`].
    pub fn free_part(&mut self, part: Range<usize>) {
        if self.heap.free_cached_part(part.clone()).is_err() {
            pending::note_damage(part.start);
        }
        self.note_freed();
    }

    /// Must follow any number of frees into `heap`.
    #[inline(always)]
    pub fn note_freed(&mut self) {
        let (idle, used) = (self.heap.idle_bytes(), self.publish());
        self.trough = self.trough.min(used);
        let is_due = match settings::TRIM_THRESHOLD.get() {
            Some(threshold) if idle <= threshold => false,
            Some(_) if self.top_excess().is_some() => true,
            _ => self.retention.is_exceeded(idle, used),
        };
        if is_due {
            Work::Purge.request();
        }
    }

    /// As in glibc, a top that holds the threshold's idle bytes beyond the pad is cut down to the
    /// pad. Gives the bytes that are to go, and the pad.
    #[inline(never)]
    pub(super) fn top_excess(&self) -> Option<(usize, usize)> {
        let threshold = settings::TRIM_THRESHOLD.get()?;
        let pad = settings::TOP_PAD.get().unwrap_or(0).max(LEAST_TRIM_PAD);
        let excess = self.heap.idle_top_bytes().checked_sub(pad)?;
        (excess > threshold).then_some((excess, pad))
    }

    /// Gives back the top, except for `pad` bytes. Returns how many of its bytes were idle.
    pub(super) fn shrink(&mut self, pad: usize) -> usize {
        let idle = self.heap.idle_bytes();
        if self.heap.usage().top_bytes > pad {
            self.huge_pages.withdraw();
        }
        self.heap.shrink(pad).unwrap_or_else(|_| pending::note_damage(0));
        let returned = idle.saturating_sub(self.heap.idle_bytes());
        totals::RETURNED.fetch_add(returned, Relaxed);
        self.retention.note_idle(self.heap.idle_bytes());
        self.note_resized();
        returned
    }

    /// Resizes a block in place. False if there is no room.
    #[inline(always)]
    pub fn resize(&mut self, block: NonNull<u8>, size: usize) -> Result<bool, Mistake> {
        let used = self.heap.used_bytes();
        let is_done = self.heap.resize(block.as_ptr() as usize, size)?;
        if self.heap.used_bytes() > used {
            self.note_taken(block, size, size);
        } else if is_done {
            self.note_freed();
        }
        Ok(is_done)
    }

    /// Metadata comes in whole cache lines, so every block stays aligned with no padding.
    #[inline(never)]
    pub fn allocate_metadata(&mut self, size: usize) -> Option<NonNull<u8>> {
        retrying(|| self.metadata.allocate((size + HEADER).next_multiple_of(LINE) - HEADER, LINE))
    }

    pub fn free_metadata(&mut self, address: usize) {
        if self.metadata.free(address).is_err() {
            pending::note_damage(address);
        }
    }
}
