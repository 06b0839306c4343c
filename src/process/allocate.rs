//! Sends each request to the thread's cache, an arena or a mapping.

use super::local::{self, FREE, MALLOC, OTHER, OWN};
use super::misuse::Call;
use super::{observer, probes, threads, upkeep};
use crate::arena::mappings::{self, MAP_FROM, Use};
use crate::arena::{self, Locked};
use crate::backing;
use crate::cache::Cache;
use crate::class::Class;
use crate::heap::{GRANULE, PartlyZeroed};
use core::ptr::NonNull;

/// The fast path of allocation: no lock, no atomic read-modify-write, no call.
#[inline(always)]
pub fn try_allocate<const PATH: usize>(size: usize) -> Option<NonNull<u8>> {
    let class = Class::of_small(size)?;
    local::count_call::<PATH>().then(|| local::pop(class))?
}

/// The same for a multiple of `align`, a power of two.
#[inline(always)]
pub fn try_allocate_aligned(size: usize, align: usize) -> Option<NonNull<u8>> {
    let class = Class::of_small((size.wrapping_sub(1) | (align - 1)).checked_add(1)?)?;
    local::count_call::<MALLOC>().then(|| local::cache::<OWN>().pop_if_aligned(class, align))?
}

/// The next fastest: a larger class, or any while allocations are sampled, when this one counts
/// the bytes.
#[inline(always)]
pub fn try_allocate_further(size: usize) -> Option<NonNull<u8>> {
    let (class, left) = (Class::of(size)?, local::until_sample());
    if left != 0 {
        (size < left && !probes::is_due()).then_some(())?;
        let object =
            local::count_call::<OTHER>().then(|| local::real_cache::<FREE>()?.pop(class))?;
        return object.inspect(|_| local::set_until_sample(left - size));
    }
    local::count_call::<MALLOC>().then(|| local::pop(class))?
}

/// Whichever of those two suits `align`.
#[inline(always)]
pub fn try_allocate_any(size: usize, align: usize) -> Option<NonNull<u8>> {
    if align <= GRANULE { try_allocate_further(size) } else { try_allocate_aligned(size, align) }
}

/// After the fast paths have failed: [`allocate`] at the usual alignment, with no detour where
/// nothing else is due.
#[inline(always)]
pub fn allocate_plain(size: usize) -> Option<NonNull<u8>> {
    let cache = local::own_cache();
    if (cache.is_some() || local::is_retired())
        && !local::has_run_out::<MALLOC>()
        && !observer::is_installed()
        && !mappings::suits(size, false)
        && local::count_call::<OTHER>()
    {
        let cached = cache.and_then(|cache| cache.miss(Class::of(size)?, size, GRANULE, false));
        let block = match cached {
            Some(cached) => Some(cached.block),
            None => arena_for(cache, size).allocate_plain(size),
        };
        if block.is_some() {
            upkeep::finish(Call::Malloc);
            return block;
        }
    }
    allocate(size, GRANULE)
}

/// A block of `size` bytes at a multiple of `align`, a power of two.
#[inline(never)]
pub fn allocate(size: usize, align: usize) -> Option<NonNull<u8>> {
    let sampled = observer::is_due(size, || Class::of_aligned(size, align));
    observer::record(sampled, request(size, align, false, sampled).map(|it| it.block), size)
}

#[inline(never)]
pub fn allocate_zeroed(size: usize, align: usize) -> Option<NonNull<u8>> {
    let sampled = observer::is_due(size, || Class::of_aligned(size, align));
    observer::record(sampled, request(size, align, true, sampled).map(PartlyZeroed::finish), size)
}

/// What is `uncached` is a block that no cache will take back unseen.
#[inline(always)]
pub(super) fn request(
    size: usize,
    align: usize,
    zeroed: bool,
    uncached: bool,
) -> Option<PartlyZeroed> {
    if local::has_run_out::<MALLOC>() {
        upkeep::poll::<MALLOC>();
    } else if !local::count_call::<OTHER>() {
        upkeep::poll::<OTHER>();
    }
    let cache = threads::cache(None);
    let class = Class::of_aligned(size, align).filter(|_| !uncached);
    if let Some(block) = cache.zip(class).and_then(|(it, class)| it.pop_aligned(class, align)) {
        return Some(PartlyZeroed { block, size, zero: 0..0 });
    }
    let request = Request { size, align, zeroed, cache, class };
    let block = request.attempt().or_else(|| request.attempt_when_short());
    upkeep::finish(Call::Malloc);
    observer::grew();
    block
}

#[inline(always)]
pub(super) fn arena_for(cache: Option<&Cache>, size: usize) -> Locked {
    match cache {
        Some(cache) => cache.affinity.lock_for(size),
        None => arena::lock(0),
    }
}

pub(super) fn map(size: usize, align: usize, usage: Use) -> Option<PartlyZeroed> {
    let block = mappings::allocate(size, align, usage)?;
    let start = block.as_ptr() as usize;
    Some(PartlyZeroed { block, size, zero: start..start + size })
}

/// One that the cache had nothing for.
struct Request {
    size: usize,
    align: usize,
    zeroed: bool,
    cache: Option<&'static Cache>,
    class: Option<Class>,
}

impl Request {
    #[inline(always)]
    fn attempt(&self) -> Option<PartlyZeroed> {
        let Self { size, align, zeroed, .. } = *self;
        if let Some((cache, class)) = self.cache.zip(self.class)
            && let Some(block) = cache.miss(class, size, align, zeroed)
        {
            return Some(block);
        }
        let mapped =
            mappings::suits(size, zeroed).then(|| map(size, align, Use::Unknown)).flatten();
        mapped.or_else(|| arena_for(self.cache, size).allocate(size, align, zeroed))
    }

    /// Gathers all free memory and tries everywhere, unless that cannot make room.
    #[cold]
    #[inline(never)]
    fn attempt_when_short(&self) -> Option<PartlyZeroed> {
        let (exact, bytes) = (Self { class: None, ..*self }, self.size.max(self.align));
        let anywhere = || {
            let in_heap = match self.cache {
                Some(cache) => cache.affinity.try_each(|| exact.attempt()),
                None => exact.attempt(),
            };
            // Its size or alignment may be beyond what a heap can index.
            in_heap.or_else(|| {
                (bytes >= MAP_FROM).then(|| map(self.size, self.align, Use::LastResort))?
            })
        };
        anywhere().or_else(|| {
            // The lock stays held, or another thread's purge could fence off the hole meanwhile.
            let (_upkeep, _) =
                (!backing::is_out_of_reach(bytes)).then(|| upkeep::gather_and_trim(0, true))?;
            self.attempt().or_else(anywhere)
        })
    }
}
