//! Supplies thread caches with slabs from the heap, and with their bookkeeping.

use super::central::{self, Central};
use super::misuse::{self, Call};
use super::{observer, page_map, threads};
use crate::heap::{AllocError, GRANULE, HEADER};
use crate::mistake::Mistake;
use crate::slab::{Cache, Class, Entry, LINE, SLAB_UNIT, SlabRef, Supplier, Surplus};
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// How often a thread has taken the shelf lock of another's cache.
pub static VISITS: AtomicUsize = AtomicUsize::new(0);
/// Whether the latest slab had to be cut from clean pages.
static HEAP_IS_TIGHT: AtomicBool = AtomicBool::new(false);

/// The heap block under a slab starts here, so that its header is in the slab's first page.
pub fn block_of(slab: SlabRef) -> usize {
    slab.memory().start + GRANULE
}

impl Central {
    /// Metadata comes in whole cache lines, so every block stays aligned with no padding.
    #[inline(never)]
    pub fn allocate_metadata(&mut self, size: usize) -> Result<NonNull<u8>, AllocError> {
        self.metadata.allocate((size + HEADER).next_multiple_of(LINE) - HEADER, LINE)
    }

    fn new_slab(
        &mut self,
        owner: &Cache,
        class: Class,
        most: usize,
    ) -> Result<SlabRef, AllocError> {
        // A smaller slab that fills a hole is better than a larger one that passes it by.
        let least = class.least_slab_bytes();
        let hole = (most > least).then(|| self.heap.room_past(least - HEADER, SLAB_UNIT)).flatten();
        let bytes = class.best_slab_bytes(least, hole.map_or(most, |room| most.min(room + HEADER)));
        let claimed = self.heap.claimed_bytes();
        let block = self.heap.allocate_past(bytes - HEADER, SLAB_UNIT)?;
        let address = block.block.as_ptr() as usize;
        let memory = address - GRANULE..address - GRANULE + bytes;
        let slab =
            self.allocate_metadata(SlabRef::descriptor_bytes(class, bytes)).and_then(|place| {
                // SAFETY: the place has the room and the alignment asked for, and is freed with the slab.
                let slab =
                    unsafe { SlabRef::create(place, memory.clone(), block.zero, class, owner) };
                let heap_start = self.heap.memory().next().map_or(0, |region| region.start);
                if self.page_map.insert(slab, heap_start) {
                    return Ok(slab);
                }
                self.metadata.free(place.as_ptr() as usize).map_err(|_| AllocError::Corrupted)?;
                Err(AllocError::Exhausted)
            });
        if slab.is_err() {
            self.heap.free(address).map_err(|_| AllocError::Corrupted)?;
        }
        HEAP_IS_TIGHT.store(self.heap.claimed_bytes() != claimed, Relaxed);
        self.note_taken(address..memory.end, class.size());
        slab
    }

    fn release_slab(&mut self, slab: SlabRef) -> Result<(), Mistake> {
        // Two frees of one object that raced were both counted. The slab is left as it is.
        if slab.live() != 0 {
            return Err(Mistake::DoubleFree);
        }
        let block = block_of(slab);
        self.page_map.remove(slab);
        slab.clear_owner();
        self.metadata.free(slab.descriptor() as usize)?;
        self.heap.free(block).map(drop)
    }
}

pub struct Process;

// SAFETY: slabs and arrays are blocks of the two heaps, freed only when they are given back.
unsafe impl Supplier for Process {
    fn new_slab(owner: &Cache, class: Class, bytes: usize) -> Option<SlabRef> {
        let slab = central::with_retry(|central| central.new_slab(owner, class, bytes));
        observer::grew();
        slab
    }

    #[inline(never)]
    fn release(slabs: Surplus) {
        let mut central = central::lock();
        let mut damage = None;
        for slab in slabs {
            let address = block_of(slab);
            if let Err(mistake) = central.release_slab(slab).and_then(|()| central.note_freed()) {
                damage = Some((address, mistake));
            }
        }
        drop(central);
        if let Some((address, mistake)) = damage {
            misuse::report(Call::Free, address, mistake);
        }
    }

    fn slab_of(object: NonNull<u8>) -> Option<SlabRef> {
        page_map::find(object.as_ptr() as usize)
    }

    fn swap_array(capacity: usize, install: impl FnOnce(NonNull<Entry>) -> Option<NonNull<Entry>>) {
        let mut central = central::lock();
        let Ok(array) = central.allocate_metadata(capacity * size_of::<Entry>()) else { return };
        if let Some(old) = install(array.cast())
            && let Err(mistake) = central.metadata.free(old.as_ptr() as usize)
        {
            drop(central);
            misuse::report(Call::Malloc, old.as_ptr() as usize, mistake);
        }
    }

    fn fill_from_others(cache: &Cache, class: Class) -> bool {
        // Sleepers are disturbed only when the heap would otherwise take more memory.
        let tight = HEAP_IS_TIGHT.load(Relaxed);
        threads::some_others(cache)
            .filter(|other| tight || other.is_orphaned())
            .any(|other| cache.fill_from::<Self>(other, class))
    }

    #[cold]
    fn fill_from_anyone(cache: &Cache, class: Class) -> bool {
        threads::all_caches()
            .filter(|&other| !core::ptr::eq(other, cache))
            .inspect(|other| other.lose_patience())
            .any(|other| cache.fill_from::<Self>(other, class))
    }

    fn cache_count() -> usize {
        threads::seat_count()
    }

    fn count_visit() {
        VISITS.fetch_add(1, Relaxed);
    }
}
