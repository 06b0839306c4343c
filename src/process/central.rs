//! Everything that threads share, behind the one central lock.

use super::huge_pages::Advisor;
use super::mapped::{MAX_MAPPINGS, Mapping, Mappings};
use super::misuse::{self, Call};
use super::page_map;
use super::retention::{Growth, Retention};
use crate::backing::{self, System};
use crate::heap::{self, AllocError, GRANULE, Heap, PartlyZeroed, Policy};
use crate::mistake::Mistake;
use crate::options::{Setting, options};
use crate::os::lock::{Guard, Lock};
use core::ops::Range;
use core::ptr::NonNull;

/// Blocks from these sizes up get a mapping: new ones, and ones that realloc has to move.
const MAP_FROM: usize = 32 << 20;
const REMAP_FROM: usize = 1 << 20;
/// Freeing a mapping of up to this size sends later blocks of its size to the heap, to be reused.
const MAX_LEARNED_MAP_FROM: usize = 256 << 20;
/// glibc's default `M_TOP_PAD`, which spares a loop at the top from faulting in every round.
const LEAST_TRIM_PAD: usize = 128 << 10;

pub struct Central {
    pub heap: Heap<System>,
    /// Descriptors, stacks and caches. It never unmaps, so a stale descriptor is always readable.
    pub metadata: Heap<System>,
    pub page_map: page_map::Writer,
    pub acquisitions: usize,
    /// The most bytes that were in blocks and mappings at once.
    pub peak_bytes: usize,
    pub map_from: usize,
    remap_from: usize,
    /// Whether the program has chosen `map_from` itself.
    pub map_from_is_fixed: bool,
    pub max_mappings: usize,
    /// What is left at the top when the break is lowered.
    pub top_pad: usize,
    /// The bytes of clean pages that the heap has put to use.
    pub fresh_bytes: usize,
    pub retention: Retention,
    huge_pages: Advisor,
    pub mappings: Mappings,
}

// SAFETY: nothing in it is tied to a thread.
unsafe impl Send for Central {}

pub static CENTRAL: Lock<Central> = Lock::new(Central {
    heap: Heap::new(System::with_break(), Policy::FirstFit),
    metadata: Heap::new(System::mapped(), Policy::FirstFit),
    page_map: page_map::Writer::new(),
    acquisitions: 0,
    peak_bytes: 0,
    map_from: MAP_FROM,
    remap_from: REMAP_FROM,
    map_from_is_fixed: false,
    max_mappings: MAX_MAPPINGS,
    top_pad: 0,
    fresh_bytes: 0,
    retention: Retention::new(),
    huge_pages: Advisor::new(),
    mappings: Mappings::new(),
});

#[inline]
pub fn lock() -> Guard<'static, Central> {
    let mut central = CENTRAL.lock();
    if central.acquisitions == 0 {
        central.start();
    }
    central.acquisitions += 1;
    central
}

/// Runs `attempt` until it no longer finds damage, reporting each time that it does.
#[inline]
pub fn with_retry<T>(mut attempt: impl FnMut(&mut Central) -> Result<T, AllocError>) -> Option<T> {
    loop {
        let result = attempt(&mut lock());
        match result {
            Ok(value) => return Some(value),
            Err(AllocError::Exhausted) => return None,
            Err(AllocError::Corrupted) => misuse::report(Call::Malloc, 0, Mistake::Corrupted),
        }
    }
}

/// What `realloc` can do with a block that is not in a slab.
pub enum Resized {
    Done(NonNull<u8>),
    MustMove { usable: usize },
}

fn span(block: NonNull<u8>, size: usize) -> Range<usize> {
    block.as_ptr() as usize..block.as_ptr() as usize + size
}

impl Central {
    #[cold]
    fn start(&mut self) {
        self.heap = Heap::new(System::with_break(), options().policy);
        self.huge_pages.start(options().huge_pages);
        backing::set_limit(options().limit.unwrap_or(usize::MAX));
        options().glibc.settings().for_each(|setting| self.apply(setting));
    }

    pub fn apply(&mut self, setting: Setting) {
        match setting {
            Setting::Retain(bytes) => self.retention.trim_threshold = Some(bytes),
            Setting::TopPad(bytes) => {
                self.top_pad = bytes.min(options().largest_top_pad());
                self.heap.source().min_step = self.top_pad;
            }
            Setting::MapFrom(bytes) => (self.map_from, self.map_from_is_fixed) = (bytes, true),
            Setting::MaxMappings(count) => self.max_mappings = count,
        }
    }

    #[inline]
    pub fn allocate(&mut self, size: usize, align: usize) -> Result<NonNull<u8>, AllocError> {
        if size >= self.map_from
            && let Some(block) = self.map(size, align, false)
        {
            return Ok(block);
        }
        match self.heap.allocate(size, align) {
            Ok(block) => {
                self.note_taken(span(block, size), size);
                Ok(block)
            }
            Err(error) => self.map_instead(size, align, error),
        }
    }

    pub fn allocate_zeroed(
        &mut self,
        size: usize,
        align: usize,
    ) -> Result<PartlyZeroed, AllocError> {
        let all_zero = |block| PartlyZeroed { block, size, zero: span(block, size) };
        if size >= self.map_from
            && let Some(block) = self.map(size, align, false)
        {
            return Ok(all_zero(block));
        }
        match self.heap.allocate_zeroed(size, align) {
            Ok(block) => {
                self.note_taken(span(block.block, size), size);
                Ok(block)
            }
            Err(error) => self.map_instead(size, align, error).map(all_zero),
        }
    }

    /// A new home for a block that is growing: a mapping if it is large, unless the heap has used
    /// pages to offer.
    pub fn allocate_for_growth(
        &mut self,
        size: usize,
        mostly_copied: bool,
    ) -> Result<NonNull<u8>, AllocError> {
        if size >= self.remap_from
            && size > self.heap.idle_bytes()
            && let Some(block) = self.map(size, GRANULE, mostly_copied)
        {
            return Ok(block);
        }
        self.allocate(size, GRANULE)
    }

    /// For a size or an alignment beyond what a heap can index.
    #[cold]
    fn map_instead(
        &mut self,
        size: usize,
        align: usize,
        error: AllocError,
    ) -> Result<NonNull<u8>, AllocError> {
        let too_large = error == AllocError::Exhausted && size.max(align) >= MAP_FROM;
        too_large.then(|| self.mappings.allocate(size, align)).flatten().ok_or(error)
    }

    #[cold]
    fn map(&mut self, size: usize, align: usize, copied_into: bool) -> Option<NonNull<u8>> {
        if self.mappings.all().len() >= self.max_mappings {
            return None;
        }
        let block = self.mappings.allocate(size, align)?;
        self.note_mapped(block, copied_into);
        Some(block)
    }

    fn note_mapped(&mut self, block: NonNull<u8>, copied_into: bool) {
        if let Ok(mapping) = self.mappings.verify(block.as_ptr() as usize) {
            self.huge_pages.consider_mapping(mapping.pages(), copied_into);
        }
        self.note_peak();
        self.note_growth(Growth::Mapping);
    }

    #[inline]
    fn note_peak(&mut self) {
        self.peak_bytes = self.peak_bytes.max(self.heap.used_bytes() + self.mappings.bytes);
    }

    /// Bookkeeping after heap memory was put to use, for objects of `size` bytes.
    #[inline]
    pub fn note_taken(&mut self, block: Range<usize>, size: usize) {
        self.note_peak();
        let claimed = self.heap.claimed_bytes() - self.fresh_bytes;
        if claimed != 0 {
            self.note_claimed(block, claimed, size);
        }
    }

    #[inline(never)]
    fn note_claimed(&mut self, block: Range<usize>, claimed: usize, size: usize) {
        self.fresh_bytes += claimed;
        self.retention.note_claimed(claimed);
        self.note_growth(Growth::Heap);
        self.huge_pages.note_neighbour(&block, size);
        if size > self.huge_pages.most_shared() {
            self.huge_pages.consider_block(block, claimed);
        } else if let Some(page) = self.huge_pages.page_ahead(block.end, claimed, size)
            && self.heap.reserve_after(block.start, page.end)
        {
            self.huge_pages.advise(page);
        }
    }

    /// Returns idle pages that would raise the peak of memory use.
    fn note_growth(&mut self, growth: Growth) {
        let (idle, used) = (self.heap.idle_bytes(), self.heap.used_bytes() + self.mappings.bytes);
        if let Some(keep) = self.retention.limit_near_peak(growth, idle, used, self.peak_bytes) {
            self.purge(keep, None);
            if growth == Growth::Heap {
                self.retention.note_shed(idle - self.heap.idle_bytes());
            }
        }
    }

    /// Bookkeeping after heap memory was freed.
    #[inline]
    pub fn note_freed(&mut self) -> Result<(), Mistake> {
        if let Some(threshold) = self.retention.trim_threshold {
            self.trim_top(threshold)?;
        }
        match self.retention.limit(self.heap.idle_bytes(), self.heap.used_bytes()) {
            Some(keep) => self.give_back(keep, keep.max(self.top_pad)),
            None => Ok(()),
        }
    }

    /// As glibc does, lowers the break once the top holds `threshold` idle bytes beyond the pad.
    #[inline(never)]
    fn trim_top(&mut self, threshold: usize) -> Result<(), Mistake> {
        let (idle, pad) = (self.heap.idle_bytes(), self.top_pad.max(LEAST_TRIM_PAD));
        let most = threshold.saturating_add(pad);
        if idle <= most || self.heap.idle_top_bytes() <= most {
            return Ok(());
        }
        self.huge_pages.withdraw();
        let lowered = self.heap.shrink(pad);
        self.retention.total_returned += idle.saturating_sub(self.heap.idle_bytes());
        lowered
    }

    /// Returns all but `keep` idle bytes, lowering the break to `pad` above the highest block.
    #[cold]
    pub fn give_back(&mut self, keep: usize, pad: usize) -> Result<(), Mistake> {
        let idle = self.heap.idle_bytes();
        self.huge_pages.withdraw();
        let lowered = self.heap.shrink(pad);
        self.purge(keep, Some(idle));
        self.metadata.purge(keep / 16);
        lowered
    }

    #[cold]
    fn purge(&mut self, keep: usize, idle_before: Option<usize>) {
        let before = idle_before.unwrap_or(self.heap.idle_bytes());
        self.huge_pages.withdraw();
        self.heap.purge(keep);
        let after = self.heap.idle_bytes();
        self.retention.note_returned(before.saturating_sub(after), after.saturating_sub(keep));
    }

    /// Frees a block. A mapping is returned instead, to be unmapped once the lock is released.
    #[inline]
    pub fn free(&mut self, address: usize) -> Result<Option<Mapping>, Mistake> {
        match self.heap.free(address) {
            Ok(size) => {
                self.huge_pages.retire(address..address + size);
                self.note_freed().map(|()| None)
            }
            Err(Mistake::ForeignPointer) => self.free_mapping(address).map(Some),
            Err(mistake) => Err(mistake),
        }
    }

    #[cold]
    fn free_mapping(&mut self, address: usize) -> Result<Mapping, Mistake> {
        let mapping = self.mappings.verify(address)?;
        self.mappings.remove(mapping);
        self.huge_pages.retire(mapping.pages());
        let size = mapping.pages().len();
        self.retention.total_returned += size;
        if !self.map_from_is_fixed && size <= MAX_LEARNED_MAP_FROM {
            self.map_from = self.map_from.max(size);
        }
        Ok(mapping)
    }

    /// A block's usable size, and by how much more than a heap block it may have been rounded up.
    pub fn measure(&mut self, address: usize) -> Result<(usize, usize), Mistake> {
        match self.heap.usable_size(address) {
            Err(Mistake::ForeignPointer) => self.mappings.verify(address).map(|mapping| {
                // Up to one alignment's worth of padding can lie after the payload.
                let alignment = 1 << address.trailing_zeros();
                (mapping.usable(), alignment + crate::os::memory::page_size())
            }),
            usable => usable.map(|usable| (usable, 0)),
        }
    }

    pub fn resize(&mut self, block: NonNull<u8>, size: usize) -> Result<Resized, Mistake> {
        let address = block.as_ptr() as usize;
        let usable = match self.heap.usable_size(address) {
            Err(Mistake::ForeignPointer) => return self.resize_mapping(block, size),
            usable => usable?,
        };
        if heap::still_fits(usable, size) {
            return Ok(Resized::Done(block));
        }
        if !self.heap.resize(address, size)? {
            return Ok(Resized::MustMove { usable });
        }
        if size > usable {
            self.note_taken(span(block, size), size);
        } else {
            self.note_freed()?;
        }
        Ok(Resized::Done(block))
    }

    fn resize_mapping(&mut self, block: NonNull<u8>, size: usize) -> Result<Resized, Mistake> {
        let mapping = self.mappings.verify(block.as_ptr() as usize)?;
        let usable = mapping.usable();
        if heap::still_fits(usable, size) {
            return Ok(Resized::Done(block));
        }
        let roomy = heap::size_to_move_to(usable, size);
        let resized =
            self.mappings.resize(mapping, roomy).or_else(|| self.mappings.resize(mapping, size));
        let Some(block) = resized else { return Ok(Resized::MustMove { usable }) };
        if size > usable {
            let tail = mapping.pages().len() / 2;
            self.huge_pages
                .consider_growth(self.mappings.verify(block.as_ptr() as usize)?.pages(), tail);
            self.note_peak();
            self.note_growth(Growth::Mapping);
        }
        Ok(Resized::Done(block))
    }
}
