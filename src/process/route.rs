//! Sends each request to the thread's cache, the heap or a mapping.

use super::central::{self, Central, Resized};
use super::misuse::{self, Call};
use super::supply::Process;
use super::{local, observer, page_map, threads, upkeep};
use crate::backing;
use crate::heap::{self, AllocError, GRANULE, PartlyZeroed};
use crate::mistake::Mistake;
use crate::slab::{self, Class, MAX_ALIGN, MAX_MEDIUM, SlabRef};
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Set once realloc has had to keep a block far too large, after which sizes prove nothing.
static KEPT_OVERSIZED: AtomicBool = AtomicBool::new(false);

/// The fast path of allocation: no lock, no atomic read-modify-write, no call.
#[inline(always)]
pub fn try_allocate<const PATH: usize>(size: usize) -> Option<NonNull<u8>> {
    local::cache::<PATH>().pop(Class::of_small(size)?)
}

/// The next fastest: an object of more than `MAX_SMALL` bytes, or a small one while allocations are
/// sampled, which closes the usual fast path. At other times the countdown is 0.
#[inline(always)]
pub fn try_allocate_further(size: usize) -> Option<NonNull<u8>> {
    match local::until_sample().checked_sub(size) {
        Some(left) => {
            try_allocate::<{ local::OWN }>(size).inspect(|_| local::set_until_sample(left))
        }
        None => local::cache::<{ local::MALLOC }>().pop(Class::of(size)?),
    }
}

/// The fast path of freeing. False if [`free`] has to look at it.
#[inline(always)]
pub fn try_free<const PATH: usize>(block: *mut u8) -> bool {
    local::cache::<PATH>().try_free::<Process>(page_map::guess(block as usize), block)
}

/// The next fastest: an object of another running thread. False if [`free`] has to look at it.
#[inline(always)]
pub fn try_free_remote(block: *mut u8) -> bool {
    let Some(slab) = page_map::find_at_home(block as usize) else { return false };
    local::own_cache().is_some_and(|cache| cache.try_give_back::<Process>(slab, block))
}

#[inline(always)]
fn from_slab(size: usize, align: usize) -> Option<NonNull<u8>> {
    let (class, cache) = (Class::of_aligned(size, align)?, threads::cache()?);
    cache.pop(class).or_else(|| cache.pop(cache.refill::<Process>(class, align)?))
}

/// Tries again after taking back all that caches and the heap's top hold, unless that cannot
/// make room for `size`.
#[inline(always)]
fn from_central<T>(
    size: usize,
    mut attempt: impl FnMut(&mut Central) -> Result<T, AllocError>,
) -> Option<T> {
    let mut trimmed = false;
    loop {
        let result = central::with_retry(|central| {
            let before = central.fresh_bytes;
            attempt(central).map(|value| (value, central.fresh_bytes != before))
        });
        if result.is_some() || trimmed || backing::is_out_of_reach(size) {
            observer::grew();
            let (value, took_fresh_pages) = result?;
            if took_fresh_pages {
                upkeep::recall_spares();
            }
            return Some(value);
        }
        upkeep::trim(0);
        trimmed = true;
    }
}

/// A block of `size` bytes at a multiple of `align`, a power of two.
#[inline(always)]
pub fn allocate(size: usize, align: usize) -> Option<NonNull<u8>> {
    let sampled = observer::is_due(size);
    if !sampled && let Some(object) = from_slab(size, align) {
        return Some(object);
    }
    allocate_block(size, align, sampled)
}

#[inline(never)]
fn allocate_block(size: usize, align: usize, sampled: bool) -> Option<NonNull<u8>> {
    let block = from_central(size.max(align), |central| central.allocate(size, align));
    if sampled {
        observer::record(block, size);
    }
    block
}

pub fn allocate_zeroed(size: usize, align: usize) -> Option<NonNull<u8>> {
    let sampled = observer::is_due(size);
    if !sampled
        && let Some((class, cache)) =
            Class::of_aligned(size, align).and_then(|class| Some((class, threads::cache()?)))
        && let Some(object) = cache
            .pop_zeroed(class, size)
            .or_else(|| cache.pop_zeroed(cache.refill::<Process>(class, align)?, size))
    {
        return Some(object);
    }
    let block = from_central(size.max(align), |central| central.allocate_zeroed(size, align))
        .map(PartlyZeroed::finish);
    if sampled {
        observer::record(block, size);
    }
    block
}

/// Frees whatever `block` is, or reports why not.
#[inline(always)]
pub fn free(block: NonNull<u8>, call: Call) {
    let address = block.as_ptr() as usize;
    let Some(slab) = page_map::find(address) else { return free_block(address, call) };
    match (slab.verify(address), local::own_cache()) {
        (Ok(state), Some(cache)) => cache.free::<Process>(slab, block, state),
        _ => free_object_unusually(slab, block, call),
    }
}

#[cold]
#[inline(never)]
fn free_object_unusually(slab: SlabRef, object: NonNull<u8>, call: Call) {
    match (slab.verify(object.as_ptr() as usize), threads::cache_preferring(slab)) {
        (Ok(state), Some(cache)) => cache.free::<Process>(slab, object, state),
        (Ok(state), None) => slab::free_uncached::<Process>(slab, state),
        (Err(mistake), _) => misuse::report(call, object.as_ptr() as usize, mistake),
    }
}

#[inline(never)]
fn free_block(address: usize, call: Call) {
    observer::freeing(address);
    let result = central::lock().free(address);
    match result {
        Ok(None) => {}
        // SAFETY: the mapping was the block's alone, and is no longer listed.
        Ok(Some(mapping)) => unsafe { backing::unmap(mapping.pages()) },
        Err(mistake) => misuse::report(call, address, mistake),
    }
}

/// A block's usable size, and any rounding beyond the usual that went into it.
#[inline(always)]
fn measure(address: usize) -> Result<(usize, usize), Mistake> {
    match page_map::find(address) {
        Some(slab) => slab.verify(address).map(|_| (slab.size(), 0)),
        None => measure_block(address),
    }
}

#[inline(never)]
fn measure_block(address: usize) -> Result<(usize, usize), Mistake> {
    central::lock().measure(address)
}

/// 0 if a mistake was reported.
#[inline(always)]
pub fn usable_size(block: NonNull<u8>) -> usize {
    let address = block.as_ptr() as usize;
    measure(address).map(|(usable, _)| usable).unwrap_or_else(|mistake| {
        misuse::report(Call::UsableSize, address, mistake);
        0
    })
}

/// Whether a request for `size` bytes, or a realloc to them, can leave a block of `usable`.
#[inline(always)]
fn suits(usable: usize, size: usize) -> bool {
    size <= usable && usable <= 2 * size + 40
}

/// Frees a block after checking that it could have been allocated with this size and alignment.
pub fn free_sized(block: NonNull<u8>, size: usize, align: usize, call: Call) {
    let address = block.as_ptr() as usize;
    let checked = measure(address).and_then(|(usable, rounding)| {
        let plausible = suits(usable, size.max(align.min(MAX_ALIGN)).max(rounding).min(usable))
            || KEPT_OVERSIZED.load(Relaxed);
        let aligned = align.is_power_of_two() && address.is_multiple_of(align);
        if size <= usable && plausible && aligned { Ok(()) } else { Err(Mistake::WrongSize) }
    });
    match checked {
        Ok(()) => free(block, call),
        Err(mistake) => misuse::report(call, address, mistake),
    }
}

/// Resizes a block to `size` bytes, more than 0. On None the block is as it was.
#[inline(always)]
pub fn reallocate(block: NonNull<u8>, size: usize) -> Option<NonNull<u8>> {
    let address = block.as_ptr() as usize;
    let Some(slab) = page_map::find(address) else { return reallocate_block(block, size) };
    if let Err(mistake) = slab.verify(address) {
        misuse::report(Call::Realloc, address, mistake);
        return None;
    }
    let usable = slab.size();
    if suits(usable, size) {
        return Some(block);
    }
    let roomy = heap::size_to_move_to(usable, size);
    let target = try_allocate::<{ local::MALLOC }>(roomy)
        .or_else(|| new_home(usable, size, observer::is_due(size)));
    move_to(target, block, usable, size)
}

#[inline(never)]
fn reallocate_block(block: NonNull<u8>, size: usize) -> Option<NonNull<u8>> {
    let (address, sampled) = (block.as_ptr() as usize, observer::is_due(size));
    observer::freeing(address);
    let resized = central::lock().resize(block, size);
    match resized {
        Ok(Resized::Done(resized)) => {
            if sampled {
                observer::record(Some(resized), size);
            }
            observer::grew();
            Some(resized)
        }
        Ok(Resized::MustMove { usable }) => {
            move_to(new_home(usable, size, sampled), block, usable, size)
        }
        Err(mistake) => {
            misuse::report(Call::Realloc, address, mistake);
            None
        }
    }
}

#[inline(never)]
fn new_home(usable: usize, size: usize, sampled: bool) -> Option<NonNull<u8>> {
    let roomy = heap::size_to_move_to(usable, size);
    // In the heap a large block can go on growing in place.
    if !sampled
        && (roomy <= MAX_MEDIUM || size < usable)
        && let Some(object) = from_slab(roomy, GRANULE)
    {
        return Some(object);
    }
    let block = from_central(size, |central| {
        match central.allocate_for_growth(roomy, usable >= size / 2) {
            Err(AllocError::Exhausted) if roomy > size => central.allocate(size, GRANULE),
            result => result,
        }
    });
    if sampled {
        observer::record(block, size);
    }
    block.or_else(|| from_slab(size, GRANULE))
}

#[inline(always)]
fn move_to(
    target: Option<NonNull<u8>>,
    block: NonNull<u8>,
    usable: usize,
    size: usize,
) -> Option<NonNull<u8>> {
    let Some(target) = target else {
        // Programs count on shrinking never to fail.
        return (size <= usable).then(|| KEPT_OVERSIZED.store(true, Relaxed)).map(|()| block);
    };
    // SAFETY: both blocks are live, distinct and at least this long.
    unsafe { target.copy_from_nonoverlapping(block, usable.min(size)) };
    if !try_free::<{ local::OWN }>(block.as_ptr()) {
        free_moved(block);
    }
    Some(target)
}

#[inline(never)]
fn free_moved(block: NonNull<u8>) {
    free(block, Call::Realloc);
}
