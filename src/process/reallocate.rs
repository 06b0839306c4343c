//! Resizing a block: in place, by remapping it, or by moving it.

use super::allocate::{arena_for, refuse, request, try_allocate, try_allocate_block};
use super::free::{Held, suits};
use super::local::{self, MALLOC};
use super::misuse::{self, Call};
use super::{countdown, observer, upkeep};
use crate::arena::{self, directory, huge_pages, kept, mappings};
use crate::class::{Class, MAX_SLAB_SIZE};
use crate::heap::{self, GRANULE, PartlyZeroed};
use crate::mistake::Mistake;
use crate::os::{discard, memory};
use crate::policy::limits::{MAP_FROM, MAX_GROWN_BY_MOVING, MAX_SHRUNK_BY_MOVING, SLICE};
use crate::slab::{State, page_map};
use core::ptr::NonNull;

/// The fast path: an object of the thread's own pool stays, or moves to a larger one in its cache.
#[inline(always)]
pub fn try_reallocate(block: NonNull<u8>, size: usize) -> Option<NonNull<u8>> {
    let (cache, guess) = (local::cache::<{ local::OWN }>(), page_map::guess(block.addr().get()));
    let (class, entry) = cache.own_object(guess, block.as_ptr())??;
    let usable = class.size();
    if size <= usable {
        return (size != 0 && suits(usable, size)).then_some(block);
    }
    let roomy = heap::size_to_move_to(usable, size);
    let target = try_allocate::<MALLOC>(roomy)?;
    // SAFETY: both objects are live, distinct and at least this long, which is whole granules.
    unsafe { heap::copy_granules(block.as_ptr(), target.as_ptr(), usable) };
    if !cache.push(class, false, entry) {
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
        && let roomy = heap::size_to_move_to(usable, size)
        && let Some(target) = match size {
            ..=MAX_SLAB_SIZE => try_allocate::<MALLOC>(roomy.min(MAX_SLAB_SIZE)),
            _ => try_allocate_block::<MALLOC>(roomy),
        }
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
    let (address, weight) = (block.as_ptr() as usize, countdown::count(size));
    // A block that a cache may take back unseen cannot become a sample.
    let must_move = weight != 0 && matches!(held, Held::Classed(_));
    if !matches!(held, Held::Object(..)) && !must_move {
        observer::freeing(address);
        huge_pages::judge_before(size.saturating_sub(held.usable()));
        let resized = resize(block, held, size);
        upkeep::finish(Call::Realloc);
        let resized = resized.inspect_err(|&it| misuse::report(Call::Realloc, address, it)).ok()?;
        if resized.is_some() {
            observer::grew();
            return observer::record(weight, resized, size);
        }
    }
    move_block(block, held, size, weight)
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
        false => size <= MAX_SHRUNK_BY_MOVING.min(usable / 2),
    };
    if moves && local::own_cache().is_some() {
        return Ok(None);
    }
    // Two blocks that grow in one heap are in each other's way, so their threads had better part.
    let likely = match local::own_cache() {
        Some(cache) => cache.affinity.lock_for(address),
        None => arena::lock(directory::likely_arena(address)),
    };
    let is_done = arena::with_owner_from(likely, |arena| arena.resize_with_growth(block, size));
    Ok(is_done?.then_some(block))
}

#[inline(never)]
fn move_block(block: NonNull<u8>, held: Held, size: usize, weight: usize) -> Option<NonNull<u8>> {
    let usable = held.usable();
    let Some(target) = new_home(usable, size, weight != 0) else {
        let stays = (size <= usable).then(|| shrink_in_place(block, held, size));
        return stays
            .or_else(|| observer::record(weight, grow_when_short(block, held, size), size))
            .or_else(|| refuse(size));
    };
    // SAFETY: both blocks are live, distinct and at least this long, and the old one is given up.
    unsafe { move_contents(block, &target, usable.min(size)) };
    held.free(block, Call::Realloc);
    upkeep::finish(Call::Realloc);
    observer::record(weight, Some(target.block), size)
}

/// There is no room for a second copy, but there may be for the difference.
#[cold]
fn grow_when_short(block: NonNull<u8>, held: Held, size: usize) -> Option<NonNull<u8>> {
    let may_grow = matches!(held, Held::Block { .. } | Held::Mapping { .. });
    let attempt = || resize(block, held, size).ok().flatten();
    let grown = may_grow.then(|| upkeep::make_room(size, held.usable(), attempt))?;
    upkeep::finish(Call::Realloc);
    grown
}

/// Programs count on shrinking never to fail, and may then pass the new size to `free_sized`.
#[cold]
fn shrink_in_place(block: NonNull<u8>, held: Held, size: usize) -> NonNull<u8> {
    match held {
        Held::Object(_, state) => state.set(State::OVERSIZED),
        _ => _ = arena::with_owner(block.as_ptr() as usize, |arena| arena.resize(block, size)),
    }
    block
}

fn new_home(usable: usize, size: usize, sampled: bool) -> Option<PartlyZeroed> {
    let (cache, roomy) = (local::own_cache(), heap::size_to_move_to(usable, size));
    // A cached block seldom has room after it, so the next step would be a copy too.
    let needs_room = size > usable.max(MAX_GROWN_BY_MOVING);
    let at_top = needs_room && cache.is_some() && !mappings::suits(roomy);
    if let Some(block) = at_top.then(|| arena_for(cache).allocate_growing(roomy)).flatten() {
        observer::grew();
        return Some(PartlyZeroed { block, size, zero: 0..0 });
    }
    // The copy need not read pages that are known to be zero.
    let allocate = |size| request(size, GRANULE, needs_room, sampled || needs_room);
    // Headroom is wanted anyway, and a block of a class's size is the quickest to check.
    let class = Class::of(roomy).filter(|_| size > usable && !needs_room && cache.is_some());
    let roomy = class.map_or(roomy, Class::usable);
    allocate(roomy).or_else(|| (roomy > size).then(|| allocate(size))?)
}

/// # Safety
/// As for `ptr::copy_nonoverlapping`, and the contents of `from` must be unwanted afterwards.
unsafe fn move_contents(from: NonNull<u8>, to: &PartlyZeroed, len: usize) {
    // Pages that could not be kept afterwards go as they are copied, so as not to be there twice.
    let (start, returns) = (from.as_ptr() as usize, len >= MAP_FROM && len > kept::idle_limit());
    for offset in (0..len).step_by(SLICE) {
        let piece = SLICE.min(len - offset);
        // SAFETY: the piece lies within both blocks.
        unsafe { heap::copy_block(from.add(offset), to.block.add(offset), piece, &to.zero) };
        if returns {
            // SAFETY: these pages have been copied.
            unsafe {
                discard::forget(memory::pages_within(start + offset..start + offset + piece))
            };
        }
    }
}
