//! Looking at the whole allocator. Its parts are locked in turn, so while other threads run, the
//! figures are not all of one moment. None costs more for a larger heap.

use super::threads::{self, ThreadCounts};
use crate::arena::{self, kept, mappings, totals};
use crate::class::{Class, SLAB_CLASSES};
use crate::fact::Fact;
use crate::heap::{GRANULE, HEADER, Kind, Usage};
use crate::mistake::Mistake;
use crate::os::{memory, resident, task};
use crate::policy::idle;
use crate::slab::{self, ClassUse, Pool, page_map};
use core::mem::offset_of;
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The allocator's figures. They add up:
///
/// `heap_bytes() + mapped_bytes = live_bytes + cached_bytes + heap.free_bytes + overhead_bytes`
#[derive(Clone, Copy, Default)]
pub struct Census {
    /// The heaps' own view, in which slabs and cached blocks are in use.
    pub heap: Usage,
    pub largest_free: usize,
    /// The free bytes that cost no memory.
    pub clean_bytes: usize,
    /// The usable bytes of what the program holds, and how many blocks that is.
    pub live_bytes: usize,
    pub live_blocks: usize,
    /// Free objects in slabs and in threads' caches, and how many.
    pub cached_bytes: usize,
    pub cached_blocks: usize,
    /// Headers, and the padding in slabs and mappings.
    pub overhead_bytes: usize,
    /// Descriptors, caches and side tables, which lie outside the heaps.
    pub side_bytes: usize,
    pub slab_padding_bytes: usize,
    pub slabs: SlabsByClass,
    pub mapped_bytes: usize,
    pub mappings: usize,
    /// The highest that those two have been.
    pub most_mapped_bytes: usize,
    pub most_mappings: usize,
    /// The most bytes that were in used blocks, slabs and mappings at once.
    pub peak_bytes: usize,
    /// The largest that each heap has been, added up.
    pub most_heap_bytes: usize,
    /// All bytes ever given back to the system.
    pub returned_bytes: usize,
    pub lock_acquisitions: usize,
    pub mistakes: usize,
    pub threads: ThreadCounts,
}

/// Blocks that a layer above keeps count of.
pub struct Tally {
    bytes: AtomicUsize,
    blocks: AtomicUsize,
}

/// Those that it has mapped for the program, and those that the program has freed but it holds back.
pub static MAPPED_ABOVE: Tally = Tally::new();
pub static HELD_ABOVE: Tally = Tally::new();

pub const FACTS: &[Fact] = &[
    Fact::place("guarded_bytes", &MAPPED_ABOVE, offset_of!(Tally, bytes)),
    Fact::place("guarded_blocks", &MAPPED_ABOVE, offset_of!(Tally, blocks)),
    Fact::place("quarantined_bytes", &HELD_ABOVE, offset_of!(Tally, bytes)),
    Fact::place("quarantined_blocks", &HELD_ABOVE, offset_of!(Tally, blocks)),
];

impl Tally {
    const fn new() -> Self {
        Self { bytes: AtomicUsize::new(0), blocks: AtomicUsize::new(0) }
    }

    /// Bytes and blocks.
    pub fn get(&self) -> (usize, usize) {
        (self.bytes.load(Relaxed), self.blocks.load(Relaxed))
    }

    /// One thread at a time may call this.
    #[inline]
    pub fn count(&self, blocks: isize, bytes_each: usize) {
        let (bytes, count) = self.get();
        self.bytes.store(bytes.wrapping_add_signed(blocks * bytes_each as isize), Relaxed);
        self.blocks.store(count.wrapping_add_signed(blocks), Relaxed);
    }
}

/// What the caches hold counts as free here.
#[derive(Clone, Copy)]
pub struct SlabsByClass(pub [ClassUse; SLAB_CLASSES]);

impl Default for SlabsByClass {
    fn default() -> Self {
        Self([ClassUse::NONE; _])
    }
}

impl Census {
    pub fn heap_bytes(&self) -> usize {
        self.heap.used_bytes + self.heap.free_bytes
    }

    pub fn metadata_bytes(&self) -> usize {
        self.overhead_bytes + self.side_bytes
    }

    fn add_arenas(&mut self) {
        for mut arena in arena::all() {
            let (heap, metadata) = (arena.heap.usage(), arena.metadata.usage());
            self.heap.used_bytes += heap.used_bytes;
            self.heap.used_blocks += heap.used_blocks;
            self.heap.free_bytes += heap.free_bytes;
            self.heap.free_blocks += heap.free_blocks;
            self.heap.top_bytes += heap.top_bytes;
            self.clean_bytes += arena.heap.clean_bytes();
            self.largest_free = self.largest_free.max(arena.heap.largest_free());
            self.side_bytes += heap.table_bytes + metadata.table_bytes + metadata.used_bytes;
            self.most_heap_bytes += arena.heap.source().system.most_granted;
            self.lock_acquisitions += arena.acquisitions;
        }
        (self.live_blocks, self.overhead_bytes) =
            (self.heap.used_blocks, self.heap.used_blocks * HEADER);
    }

    fn add_pools(&mut self) {
        for pool in slab::pools() {
            self.lock_acquisitions += pool.acquisitions;
            Class::in_slabs()
                .zip(&mut self.slabs.0)
                .for_each(|(class, sum)| *sum += pool.usage(class));
        }
        for (class, usage) in Class::in_slabs().zip(self.slabs.0) {
            let padding = usage.bytes - usage.capacity * class.size();
            self.slab_padding_bytes += padding;
            self.overhead_bytes =
                (self.overhead_bytes + padding).saturating_sub(usage.blocks * HEADER);
            self.live_blocks = (self.live_blocks + usage.capacity).saturating_sub(usage.blocks);
            self.cached_blocks += usage.free;
            self.cached_bytes += usage.free * class.size();
        }
    }

    fn add_cached(&mut self, class: Class, objects: usize, blocks: usize) {
        self.cached_blocks += objects + blocks;
        self.cached_bytes += (objects + blocks) * class.size() + blocks * HEADER;
        if let Some(usage) = self.slabs.0.get_mut(class.index()) {
            usage.free = usage.capacity.min(usage.free + objects);
        }
    }

    fn add_mappings(&mut self) {
        let mappings = mappings::lock();
        for mapping in mappings.all() {
            self.mapped_bytes += mapping.pages().len();
            self.overhead_bytes += mapping.pages().len() - mapping.usable();
        }
        self.mappings = mappings.all().len();
        (self.most_mappings, self.most_mapped_bytes) = (mappings.most, mappings.most_bytes);
        self.lock_acquisitions += mappings.acquisitions;
    }

    fn add_above(&mut self) {
        let (mapped, held) = (MAPPED_ABOVE.get(), HELD_ABOVE.get());
        (self.mapped_bytes, self.mappings) =
            (self.mapped_bytes + mapped.0, self.mappings + mapped.1);
        (self.cached_bytes, self.cached_blocks) =
            (self.cached_bytes + held.0, self.cached_blocks + held.1);
    }
}

pub fn census() -> Census {
    let mut census = Census {
        threads: threads::counts(),
        mistakes: super::misuse::mistakes(),
        ..Census::default()
    };
    census.add_arenas();
    census.add_pools();
    threads::each_cache(|cache| {
        cache.count(|class, objects, blocks| census.add_cached(class, objects, blocks))
    });
    census.add_mappings();
    census.add_above();
    let used = census.heap.used_bytes + census.mapped_bytes;
    census.overhead_bytes = census.overhead_bytes.min(used);
    census.cached_bytes = census.cached_bytes.min(used - census.overhead_bytes);
    census.live_bytes = used - census.overhead_bytes - census.cached_bytes;
    census.live_blocks =
        (census.live_blocks + census.mappings).saturating_sub(census.cached_blocks);
    (census.peak_bytes, census.returned_bytes) =
        (peak_bytes().max(used), totals::RETURNED.load(Relaxed));
    census
}

/// The most bytes that were in used blocks, slabs and mappings at once.
pub fn peak_bytes() -> usize {
    totals::PEAK.load(Relaxed)
}

/// The lowest run of the heaps' and the mappings' pages from the page boundary `from` on. It leaves
/// out gaps, where anything else may have been mapped.
fn pages_from(from: usize) -> Option<Range<usize>> {
    let page = memory::page_size();
    let rest = |it: Range<usize>, from: usize| {
        let pages = from.max(it.start & !(page - 1))..it.end.next_multiple_of(page);
        (!pages.is_empty()).then_some(pages)
    };
    let in_heaps = arena::all().filter_map(|mut arena| {
        let mut from = from;
        loop {
            let pages = arena.heap.memory().find_map(|region| rest(region, from))?;
            match arena.heap.source().gaps.above(pages.start) {
                Some(gap) if gap.start <= pages.start => from = gap.end,
                Some(gap) => return Some(pages.start..pages.end.min(gap.start)),
                None => return Some(pages),
            }
        }
    });
    let lowest = in_heaps.min_by_key(|it| it.start);
    let mappings = mappings::lock();
    let mapped = mappings.all().iter().filter_map(|it| rest(it.pages(), from));
    mapped.chain(lowest).min_by_key(|it| it.start)
}

/// The bytes of the heaps and the mappings that are in memory, as the kernel sees them. Without
/// /proc, all that has not been returned.
pub fn resident_bytes() -> usize {
    // No lock is held while the kernel counts.
    let pages = core::iter::successors(pages_from(0), |last| pages_from(last.end));
    let own = resident::bytes_in(pages).unwrap_or_else(|| {
        let heaps =
            arena::all().map(|arena| arena.heap.usage().used_bytes + arena.heap.idle_bytes());
        heaps.sum::<usize>()
            + mappings::lock().all().iter().map(|it| it.pages().len()).sum::<usize>()
    });
    // The checker fills its blocks.
    own + MAPPED_ABOVE.get().0
}

/// Whether Kept holds, counted afresh. Beside other threads it cannot be told, as it holds only once
/// their calls have returned.
fn is_within_kept() -> bool {
    if !task::is_only_thread() || !kept::applies() {
        return true;
    }
    let (mut kept, mut live) = (0, totals::MAPPED.load(Relaxed));
    for arena in arena::all() {
        kept += arena.heap.idle_bytes() + arena.metadata.idle_bytes();
        live += arena.heap.used_bytes();
    }
    let mut cached = 0;
    threads::each_cache(|it| it.count(|class, some, more| cached += (some + more) * class.size()));
    let in_pool =
        |pool: &Pool| Class::in_slabs().map(|it| pool.usage(it).free * it.size()).sum::<usize>();
    live -= cached + slab::pools().map(|pool| in_pool(&pool)).sum::<usize>();
    kept + cached <= idle::bound(live, task::cpu_count().unwrap_or(1))
}

/// Verifies every heap, every mapping's header, and the Kept bound.
pub fn check() -> Result<(), Mistake> {
    arena::all().try_for_each(|arena| arena.heap.check().and(arena.metadata.check()))?;
    mappings::lock().check()?;
    is_within_kept().then_some(()).ok_or(Mistake::Corrupted)
}

/// Whether looking would never end, because a signal handler has interrupted the allocator.
pub fn is_stuck() -> bool {
    arena::is_stuck() || mappings::is_stuck() || slab::is_stuck() || threads::is_stuck()
}

/// What a stretch of addresses is used for.
#[derive(Clone, Copy)]
pub enum Extent {
    Used,
    Free {
        clean_bytes: usize,
    },
    /// A slab, a part of a dissolved one, or a cached block, which counts as one free object.
    Objects {
        size: usize,
        capacity: usize,
        live: usize,
    },
    /// The program's own part of the break area, or a hole that is out of use.
    Foreign,
    Mapping,
}

/// Slabs cannot come or go while their arena's lock is held.
fn objects_in(extent: &Range<usize>) -> Extent {
    let in_slab = page_map::find(extent.start + HEADER).and_then(|slab| {
        let (capacity, live) = slab.count_within(extent.clone());
        (capacity != 0).then_some(Extent::Objects { size: slab.size(), capacity, live })
    });
    in_slab.unwrap_or(Extent::Objects { size: extent.len() - GRANULE, capacity: 1, live: 0 })
}

/// Shows `visit` each arena's heap in address order, then the mappings. It must not allocate.
///
/// Work: no lock is held for more than a few blocks, and none during `visit`. A block that another
/// thread changes meanwhile may be missed.
pub fn survey(mut visit: impl FnMut(Range<usize>, Extent)) {
    let mut in_batches = |fill: &dyn Fn(usize, &mut Batch)| {
        let mut from = Some(0);
        while let Some(address) = from {
            let mut batch = [const { None }; _];
            fill(address, &mut batch);
            from = batch.last().and_then(|last| Some(last.as_ref()?.0.end));
            batch.into_iter().flatten().for_each(|(range, extent)| visit(range, extent));
        }
    };
    for index in totals::open() {
        in_batches(&|from, batch| {
            let heap = &arena::lock(index).heap;
            let blocks = core::iter::successors(heap.block_after(from), |last| {
                heap.block_after(last.extent.end)
            });
            for (place, block) in batch.iter_mut().zip(blocks.filter(|it| it.extent.start >= from))
            {
                let extent = match block.kind {
                    Kind::Used => Extent::Used,
                    Kind::Cached => objects_in(&block.extent),
                    Kind::Free => Extent::Free { clean_bytes: block.clean_bytes },
                    Kind::Fence => Extent::Foreign,
                };
                *place = Some((block.extent, extent));
            }
        });
    }
    in_batches(&|from, batch| {
        let mappings = mappings::lock();
        let passed = mappings.all().partition_point(|it| it.pages().start < from);
        for (place, mapping) in batch.iter_mut().zip(mappings.all().iter().skip(passed)) {
            *place = Some((mapping.pages(), Extent::Mapping));
        }
    });
}

/// It lies on the stack, which may be a small one.
type Batch = [Option<(Range<usize>, Extent)>; 16];
