//! Looking at the whole allocator at one moment.

use super::central::{self, Central};
use super::page_map;
use super::supply::{VISITS, block_of};
use super::threads::{self, ThreadCounts};
use crate::heap::{HEADER, Kind, Usage};
use crate::os::memory;
use crate::slab::{Class, SlabRef};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// The allocator's figures. They add up:
///
/// `heap_bytes() + mapped_bytes = live_bytes + cached_bytes + heap.free_bytes + overhead_bytes`
#[derive(Clone, Copy, Default)]
pub struct Census {
    /// The heap's own view, in which a slab is one used block.
    pub heap: Usage,
    pub largest_free: usize,
    /// The usable bytes of what the program holds, and how many blocks that is.
    pub live_bytes: usize,
    pub live_blocks: usize,
    /// Free objects inside slabs, and how many.
    pub cached_bytes: usize,
    pub cached_blocks: usize,
    /// Headers, and the padding at both ends of slabs.
    pub overhead_bytes: usize,
    /// Descriptors, caches and side tables, which lie outside the heap.
    pub side_bytes: usize,
    pub slab_bytes: usize,
    /// The part of those that no object covers.
    pub slab_padding_bytes: usize,
    pub mapped_bytes: usize,
    pub mappings: usize,
    /// The highest that those two have been.
    pub most_mapped_bytes: usize,
    pub most_mappings: usize,
    /// The most bytes that were in used blocks, slabs and mappings at once.
    pub peak_bytes: usize,
    /// The largest that the heap has been.
    pub most_heap_bytes: usize,
    /// All bytes ever given back to the system.
    pub returned_bytes: usize,
    pub lock_acquisitions: usize,
    pub threads: ThreadCounts,
}

impl Census {
    pub fn heap_bytes(&self) -> usize {
        self.heap.used_bytes + self.heap.free_bytes
    }

    pub fn metadata_bytes(&self) -> usize {
        self.overhead_bytes + self.side_bytes
    }
}

#[derive(Clone, Copy)]
pub struct SlabUse {
    pub class: Class,
    pub bytes: usize,
    pub capacity: usize,
    pub live: usize,
}

impl SlabUse {
    /// The owner may give an empty slab another class meanwhile, so the class is read only once.
    fn of(slab: SlabRef) -> Self {
        let (class, bytes) = (slab.class(), slab.bytes);
        let capacity = class.objects_in(bytes);
        Self { class, bytes, capacity, live: slab.live().min(capacity) }
    }
}

/// What a stretch of addresses is used for.
#[derive(Clone, Copy)]
pub enum Extent {
    Used,
    Free {
        clean_bytes: usize,
    },
    Slab(SlabUse),
    /// The program's own part of the break area.
    Foreign,
    Mapping,
}

/// Slabs cannot come or go while the central lock is held.
fn slabs(central: &Central) -> impl Iterator<Item = SlabRef> {
    use crate::slab::SLAB_UNIT;
    let units = central.heap.memory().flat_map(|memory| {
        (memory.start.next_multiple_of(SLAB_UNIT)..memory.end).step_by(SLAB_UNIT)
    });
    units.filter_map(|unit| page_map::find(unit).filter(|slab| slab.memory().start == unit))
}

/// Counts everything, showing each slab to `each_slab`, which must not allocate.
pub fn census(mut each_slab: impl FnMut(SlabUse)) -> Census {
    let threads = threads::counts();
    let mut central = central::lock();
    let (heap, metadata) = (central.heap.usage(), central.metadata.usage());
    let mapped_usable: usize = central.mappings.all().iter().map(|mapping| mapping.usable()).sum();
    let mut census = Census {
        heap,
        largest_free: central.heap.largest_free(),
        live_bytes: heap.used_bytes - heap.used_blocks * HEADER + mapped_usable,
        live_blocks: heap.used_blocks + central.mappings.all().len(),
        side_bytes: heap.table_bytes + metadata.table_bytes + metadata.used_bytes,
        mapped_bytes: central.mappings.bytes,
        mappings: central.mappings.all().len(),
        most_mapped_bytes: central.mappings.most_bytes,
        most_mappings: central.mappings.most,
        peak_bytes: central.peak_bytes,
        most_heap_bytes: central.heap.source().most_granted,
        returned_bytes: central.retention.total_returned,
        lock_acquisitions: central.acquisitions + VISITS.load(Relaxed),
        threads,
        ..Census::default()
    };
    for slab in slabs(&central) {
        let usage = SlabUse::of(slab);
        let block_bytes = central.heap.block_size(block_of(slab));
        census.live_bytes = census.live_bytes - block_bytes + usage.live * usage.class.size();
        census.live_blocks = census.live_blocks - 1 + usage.live;
        census.cached_blocks += usage.capacity - usage.live;
        census.cached_bytes += (usage.capacity - usage.live) * usage.class.size();
        census.slab_bytes += usage.bytes;
        census.slab_padding_bytes += usage.bytes - usage.capacity * usage.class.size();
        each_slab(usage);
    }
    census.overhead_bytes =
        heap.used_bytes + census.mapped_bytes - census.live_bytes - census.cached_bytes;
    census
}

/// The most bytes that were in used blocks, slabs and mappings at once.
pub fn peak_bytes() -> usize {
    central::lock().peak_bytes
}

/// The bytes of the heap and the mappings that are in memory, as the kernel sees them.
pub fn resident_bytes() -> usize {
    let central = central::lock();
    let mappings = central.mappings.all().iter().map(|mapping| mapping.pages());
    let page_start = |address: usize| address & !(memory::page_size() - 1);
    let ranges = central.heap.memory().chain(mappings);
    ranges.map(|range| memory::resident_bytes(page_start(range.start)..range.end)).sum()
}

/// Whether looking would never end, because a signal handler has interrupted the allocator.
pub fn is_stuck() -> bool {
    central::CENTRAL.is_stuck() || threads::registry_is_stuck()
}

/// Shows `visit` the heap in address order, then the mappings. It must not allocate.
pub fn survey(mut visit: impl FnMut(Range<usize>, Extent)) {
    let central = central::lock();
    for block in central.heap.walk() {
        let extent = match (block.kind, page_map::find(block.payload.as_ptr() as usize)) {
            (Kind::Used, Some(slab)) => Extent::Slab(SlabUse::of(slab)),
            (Kind::Used, None) => Extent::Used,
            (Kind::Free, _) => Extent::Free { clean_bytes: block.clean_bytes },
            (Kind::Fence, _) => Extent::Foreign,
        };
        visit(block.extent, extent);
    }
    central.mappings.all().iter().for_each(|mapping| visit(mapping.pages(), Extent::Mapping));
}
