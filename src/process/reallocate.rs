//! Resizing a block: in place, by remapping it, or by moving it.

use super::allocate::{arena_for, map, request, try_allocate, try_allocate_further};
use super::free::{Held, KEPT_OVERSIZED, suits};
use super::misuse::{self, Call};
use super::{local, observer, upkeep};
use crate::arena::mappings::{self, MAP_FROM, Use};
use crate::arena::{self, deserves_huge_pages, directory};
use crate::class::Class;
use crate::heap::{self, GRANULE, HEADER, PartlyZeroed};
use crate::mistake::Mistake;
use crate::os::memory;
use crate::slab::{Entry, page_map};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

/// Up to this size, copying into a cached block costs less than a visit to the heap.
const MAX_GROWN_BY_MOVING: usize = (4 << 10) + HEADER;
/// Up to this size, a block that loses most of its bytes moves, so that it does not split a hole.
const MAX_SHRUNK_BY_MOVING: usize = 32 << 10;
/// From this size a block that has to move gets a mapping, unless the heap has idle pages for it.
const REMAP_FROM: usize = 1 << 20;
/// A very large block is moved in such pieces, each returned as soon as it has been copied.
const PIECE: usize = 4 << 20;

/// The fast path: an object of the thread's own pool stays, or moves to a larger one in its cache.
#[inline(always)]
pub fn try_reallocate(block: NonNull<u8>, size: usize) -> Option<NonNull<u8>> {
    let (cache, slab) =
        (local::cache::<{ local::OWN }>(), page_map::guess(block.as_ptr() as usize));
    let (state, usable) = (cache.own_object(slab, block.as_ptr())?, slab.size());
    if size <= usable {
        return (size != 0 && suits(usable, size)).then_some(block);
    }
    let roomy = heap::size_to_move_to(usable, size);
    let target = try_allocate::<{ local::MALLOC }>(roomy)?;
    // SAFETY: both objects are live, distinct and at least this long, which is whole granules.
    unsafe { heap::copy_granules(block.as_ptr(), target.as_ptr(), usable) };
    if !cache.push(slab.class(), false, Entry { object: block, state }) {
        return Some(free_moved(block, target));
    }
    Some(target)
}

#[cold]
#[inline(never)]
fn free_moved(block: NonNull<u8>, target: NonNull<u8>) -> NonNull<u8> {
    super::free::free(block, Call::Realloc);
    target
}

/// Resizes a block to `size` bytes, more than 0. On None the block is as it was.
#[inline(always)]
pub fn reallocate(block: NonNull<u8>, size: usize) -> Option<NonNull<u8>> {
    let address = block.as_ptr() as usize;
    let held = match Held::cacheable(address) {
        Some(held) => held,
        None => match directory::claim(address).filter(|it| it.is_live()).map(|it| it.usable()) {
            // The arena checks a block that is to grow in it.
            Some(usable) if size > usable && usable > MAX_GROWN_BY_MOVING => {
                return reallocate_slowly(block, Held::Block { usable }, size);
            }
            _ => Held::verify_uncacheable(address, Call::Realloc)?,
        },
    };
    let usable = held.usable();
    let stays = match held {
        Held::Object(..) => suits(usable, size),
        _ => heap::still_fits(usable, size) && !observer::samples(),
    };
    if stays {
        return Some(block);
    }
    if size.max(usable) <= MAX_GROWN_BY_MOVING
        && let Some(target) = try_allocate_further(heap::size_to_move_to(usable, size))
    {
        // SAFETY: both blocks are live, distinct and at least this long.
        unsafe { heap::copy_bytes(block.as_ptr(), target.as_ptr(), usable.min(size)) };
        held.free(block, Call::Realloc);
        return Some(target);
    }
    reallocate_slowly(block, held, size)
}

#[inline(never)]
fn reallocate_slowly(block: NonNull<u8>, held: Held, size: usize) -> Option<NonNull<u8>> {
    let class = || Class::of_small(heap::size_to_move_to(held.usable(), size));
    let (address, sampled) = (block.as_ptr() as usize, observer::is_due(size, class));
    // A block that a cache may take back unseen cannot become a sample.
    let must_move = sampled && matches!(held, Held::Classed(_));
    if !matches!(held, Held::Object(..)) && !must_move {
        observer::freeing(address);
        let resized = resize(block, held, size);
        upkeep::finish(Call::Realloc);
        let resized = resized.inspect_err(|&it| misuse::report(Call::Realloc, address, it)).ok()?;
        if resized.is_some() {
            observer::grew();
            return observer::record(sampled, resized, size);
        }
    }
    move_block(block, held, size, sampled)
}

/// None if the block has to be copied.
#[inline(always)]
fn resize(block: NonNull<u8>, held: Held, size: usize) -> Result<Option<NonNull<u8>>, Mistake> {
    let (address, usable) = (block.as_ptr() as usize, held.usable());
    if heap::still_fits(usable, size) {
        return Ok(Some(block));
    } else if let Held::Mapping { .. } = held {
        let roomy = heap::size_to_move_to(usable, size);
        return Ok(mappings::resize(address, roomy).or_else(|| mappings::resize(address, size)));
    }
    let moves = match size > usable {
        true => usable <= MAX_GROWN_BY_MOVING,
        false => size <= MAX_SHRUNK_BY_MOVING.min(usable / 4),
    };
    if moves && local::own_cache().is_some() {
        return Ok(None);
    }
    // A block that loses half its bytes moves to a smaller hole, rather than split a large one.
    let may_move = size <= usable / 2 && size < MAP_FROM && local::own_cache().is_some();
    let is_done = arena::with_owner(
        address,
        #[inline(always)]
        move |arena| {
            let moves = may_move && arena.heap.hole_for(size).is_some_and(|hole| hole < usable);
            if moves { Ok(false) } else { arena.resize(block, size) }
        },
    );
    Ok(is_done?.then_some(block))
}

#[inline(never)]
fn move_block(block: NonNull<u8>, held: Held, size: usize, sampled: bool) -> Option<NonNull<u8>> {
    let usable = held.usable();
    let Some(target) = new_home(block.as_ptr() as usize, usable, size, sampled) else {
        // Programs count on shrinking never to fail.
        return (size <= usable).then(|| KEPT_OVERSIZED.store(true, Relaxed)).map(|()| block);
    };
    // SAFETY: both blocks are live, distinct and at least this long, and the old one is given up.
    unsafe { move_contents(block, &target, usable.min(size)) };
    held.free(block, Call::Realloc);
    upkeep::finish(Call::Realloc);
    observer::record(sampled, Some(target.block), size)
}

fn new_home(address: usize, usable: usize, size: usize, sampled: bool) -> Option<PartlyZeroed> {
    let (cache, roomy) = (local::own_cache(), heap::size_to_move_to(usable, size));
    // A cached block seldom has room after it, so the next step would be a copy too.
    let needs_room = size > usable.max(MAX_GROWN_BY_MOVING);
    if roomy >= REMAP_FROM || (needs_room && cache.is_some()) {
        let mut arena = arena_for(cache, roomy);
        let is_mapped = roomy >= REMAP_FROM && roomy > arena.heap.idle_bytes();
        let at_top = (needs_room && cache.is_some()).then(|| arena.allocate_growing(roomy));
        drop(arena);
        let mapped = || {
            let is_dense = deserves_huge_pages(address..address + usable, roomy);
            map(roomy, GRANULE, if is_dense { Use::Dense } else { Use::Unknown })
        };
        let at_top = at_top.flatten().map(|block| PartlyZeroed { block, size, zero: 0..0 });
        if let Some(block) = at_top.or_else(|| is_mapped.then(mapped)?) {
            observer::grew();
            return Some(block);
        }
    }
    let allocate = |size| request(size, GRANULE, false, sampled || needs_room);
    // Headroom is wanted anyway, and a block of a class's size is the quickest to check.
    let class = Class::of(roomy).filter(|_| size > usable && !needs_room && cache.is_some());
    let roomy = class.map_or(roomy, Class::usable);
    allocate(roomy).or_else(|| (roomy > size).then(|| allocate(size))?)
}

/// # Safety
/// As for `ptr::copy_nonoverlapping`, and the contents of `from` must be unwanted afterwards.
unsafe fn move_contents(from: NonNull<u8>, to: &PartlyZeroed, len: usize) {
    let start = from.as_ptr() as usize;
    for offset in (0..len).step_by(PIECE) {
        let piece = PIECE.min(len - offset);
        // SAFETY: the piece lies within both blocks.
        unsafe { heap::copy_block(from.add(offset), to.block.add(offset), piece, &to.zero) };
        if len >= MAP_FROM {
            // SAFETY: these pages have been copied.
            unsafe { memory::forget(memory::pages_within(start + offset..start + offset + piece)) };
        }
    }
}
