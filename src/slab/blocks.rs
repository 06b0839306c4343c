//! A slab as its arena sees it: one heap block, and once it has been dissolved, several.
//!
//! Those blocks are marked as cached, so that an object at the start of one cannot pass for it.

use super::descriptor::{SlabRef, UNIT};
use super::entry::State;
use super::page_map;
use crate::arena::Blocks;
use crate::class::Class;
use crate::heap::{Alignment, GRANULE, HEADER};
use crate::os::memory;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{Ordering::Release, fence};

/// The shortest free block.
const LEAST_HOLE: usize = 2 * GRANULE;

pub fn create(arena: &mut impl Blocks, class: Class, pool: usize) -> Option<SlabRef> {
    // The header lies in the slab's own unit, so slabs can follow each other with no gap.
    let align = Alignment { to: UNIT, plus: GRANULE };
    let extent = arena.allocate_slab(UNIT - HEADER, align)?;
    // SAFETY: the block is ours.
    unsafe { State::of_block(NonNull::new(extent.start as *mut u8)?) }.set(State::FREE);
    let slab = arena.allocate_metadata(SlabRef::descriptor_bytes(class)).and_then(|place| {
        // SAFETY: the place has the room and the alignment asked for, and is freed with the slab.
        let slab = unsafe { SlabRef::create(place, extent.clone(), class, (pool, arena.index())) };
        page_map::insert(slab).then_some(slab).or_else(|| {
            slab.erase();
            arena.free_metadata(slab.descriptor());
            None
        })
    });
    if slab.is_none() {
        arena.free_part(extent);
    }
    slab
}

/// Gives back a whole slab that has no object out.
pub fn release(arena: &mut impl Blocks, slab: SlabRef) {
    let block = slab.block();
    forget(arena, slab);
    arena.free_part(block);
}

pub fn forget(arena: &mut impl Blocks, slab: SlabRef) {
    page_map::remove(slab);
    // Whoever sees the descriptor's memory reused must also see its entry gone.
    fence(Release);
    slab.erase();
    arena.free_metadata(slab.descriptor());
}

/// Each longest run of objects that are in the pool.
fn runs(slab: SlabRef) -> impl Iterator<Item = Range<usize>> {
    let from = move |index| {
        let start = slab.next_with(true, index);
        (start < slab.capacity.into()).then(|| start..slab.next_with(false, start))
    };
    core::iter::successors(from(0), move |run| from(run.end))
}

/// Whether dissolving the slab would let a page be returned.
pub fn has_free_page(slab: SlabRef) -> bool {
    let addresses = |run: Range<usize>| {
        let is_last = run.end == slab.capacity.into();
        slab.address_of(run.start) + 3 * GRANULE..if is_last {
            slab.start() + UNIT
        } else {
            slab.address_of(run.end) - HEADER
        }
    };
    usize::from(slab.stock().free.get()) * slab.size() >= memory::page_size()
        && runs(slab).any(|run| !memory::pages_within(addresses(run)).is_empty())
}

/// Gives the heap what a dissolved slab has in the pool, where that is enough for a free block.
/// Returns the bytes given, and by how many the slab's blocks have become more.
pub fn release_runs(arena: &mut impl Blocks, slab: SlabRef) -> (usize, isize) {
    let (mut bytes, mut blocks) = (0, 0);
    let (block, capacity) = (slab.block(), slab.capacity.into());
    let is_gone = |index| slab.state(index).get() == State::GONE;
    for run in runs(slab) {
        // An object that stays needs a header before it, and a free block's must come after it.
        let opens = run.start == 0 || is_gone(run.start - 1);
        let closes = run.end == capacity || is_gone(run.end);
        let start = match run.start {
            0 => block.start,
            index => slab.address_of(index) + if opens { 0 } else { GRANULE },
        };
        let end = match run.end {
            index if index == capacity => block.end,
            index => slab.address_of(index) + if closes { GRANULE } else { 0 },
        };
        if end - start >= LEAST_HOLE {
            slab.mark_gone(run);
            arena.free_part(start..end);
            bytes += end - start;
            blocks += 1 - isize::from(opens) - isize::from(closes);
        }
    }
    (bytes, blocks)
}
