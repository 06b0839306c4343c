//! Sends each request to the thread's cache, an arena or a mapping.

use super::local::{self};
use super::misuse::Call;
use super::{countdown, observer, threads, upkeep};
use crate::arena::{self, Locked, huge_pages, mappings};
use crate::backing;
use crate::cache::Cache;
use crate::class::Class;
use crate::heap::{GRANULE, PartlyZeroed};
use crate::os::{self, discard, memory};
use crate::policy::limits::MAP_FROM;
use core::ptr::NonNull;

/// The first fast path: no lock, no atomic read-modify-write, no call.
#[inline(always)]
pub fn try_allocate<const PATH: usize>(size: usize) -> Option<NonNull<u8>> {
    local::pop(local::small_class::<PATH>(size)?, 1)
}

/// The same for a multiple of `align`, a power of two.
#[inline(always)]
pub fn try_allocate_aligned<const PATH: usize>(size: usize, align: usize) -> Option<NonNull<u8>> {
    let rounded = (size.wrapping_sub(1) | (align - 1)).checked_add(1)?;
    local::pop(local::small_class::<PATH>(rounded)?, align)
}

/// The second, for classes of heap blocks. While allocations are sampled, it counts their bytes.
#[inline(always)]
pub fn try_allocate_block<const PATH: usize>(size: usize) -> Option<NonNull<u8>> {
    let class = Class::of_large(size).filter(|_| local::number::<PATH>() != 0)?;
    match observer::until_sample() {
        0 => local::pop(class, 1),
        left if left <= size => None,
        left => local::pop(class, 1).inspect(|_| observer::set_until_sample(left - size)),
    }
}

/// After the fast paths have failed: [`allocate`] at the usual alignment.
#[inline(always)]
pub fn allocate_plain(size: usize) -> Option<NonNull<u8>> {
    observed(size, GRANULE, false, |block| block.block)
}

/// A block of `size` bytes at a multiple of `align`, a power of two.
#[inline(never)]
pub fn allocate(size: usize, align: usize) -> Option<NonNull<u8>> {
    observed(size, align, false, |block| block.block)
}

#[inline(never)]
pub fn allocate_zeroed(size: usize, align: usize) -> Option<NonNull<u8>> {
    observed(size, align, true, clear)
}

#[inline(always)]
fn observed(
    size: usize,
    align: usize,
    zeroed: bool,
    finish: fn(PartlyZeroed) -> NonNull<u8>,
) -> Option<NonNull<u8>> {
    let weight = countdown::count(size);
    let block = request(size, align, zeroed, weight != 0).map(finish).or_else(|| refuse(size));
    observer::record(weight, block, size)
}

/// The program's call fails. A request for more than it asked may fail without that.
#[cold]
pub(super) fn refuse(size: usize) -> Option<NonNull<u8>> {
    backing::note_failure(size);
    observer::grew();
    None
}

/// A very long block whose pages are mostly blank has them returned, rather than read one by one.
#[inline(always)]
fn clear(mut block: PartlyZeroed) -> NonNull<u8> {
    if block.size - block.zero.len().min(block.size) >= MAP_FROM && block.is_mostly_zero() {
        let start = block.block.as_ptr() as usize;
        let pages = memory::pages_within(start..start + block.size);
        os::huge_pages::split_at(pages.start);
        os::huge_pages::split_at(pages.end);
        // SAFETY: the pages lie in a block that nobody else has been given.
        if unsafe { discard::discard(pages.clone(), pages.end - memory::page_size(), || false) }
            .is_ok()
        {
            block.zero = pages;
        }
    }
    block.finish()
}

/// What is `uncached` is a block that no cache will take back unseen.
#[inline(always)]
pub(super) fn request(
    size: usize,
    align: usize,
    zeroed: bool,
    uncached: bool,
) -> Option<PartlyZeroed> {
    let cache = threads::cache(None);
    let class = cache.filter(|_| !uncached).and_then(|_| Class::of_aligned(size, align));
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
pub(super) fn arena_for(cache: Option<&Cache>) -> Locked {
    match cache {
        Some(cache) => cache.affinity.lock(),
        None => arena::lock(0),
    }
}

/// One that the cache had nothing for.
#[derive(Clone, Copy)]
struct Request {
    size: usize,
    align: usize,
    zeroed: bool,
    cache: Option<&'static Cache>,
    class: Option<Class>,
}

impl Request {
    #[inline(always)]
    fn attempt(self) -> Option<PartlyZeroed> {
        let Self { size, align, zeroed, .. } = self;
        let cached = match self.cache.zip(self.class) {
            Some((cache, class)) if class.is_in_slabs() => cache
                .miss_object(class, align)
                .map(|block| PartlyZeroed { block, size, zero: 0..0 }),
            Some((cache, class)) => cache.miss_block(class, size, align, zeroed),
            None => {
                huge_pages::judge_before(size);
                mappings::suits(size).then(|| self.map(false)).flatten()
            }
        };
        if cached.is_some() {
            return cached;
        }
        arena_for(self.cache).with_growth(
            #[inline(always)]
            |arena| arena.allocate(size, align, zeroed),
        )
    }

    #[cold]
    fn map(self, last_resort: bool) -> Option<PartlyZeroed> {
        let block = mappings::allocate(self.size, self.align, last_resort)?;
        let start = block.as_ptr() as usize;
        Some(PartlyZeroed { block, size: self.size, zero: start..start + self.size })
    }

    /// In any arena, or as a mapping, which needs no side table and has no limit on its size.
    #[cold]
    fn attempt_anywhere(self) -> Option<PartlyZeroed> {
        let exact = Self { class: None, ..self };
        let in_heap = match self.cache {
            Some(cache) => cache.affinity.try_each(|| exact.attempt()),
            None => exact.attempt(),
        };
        in_heap.or_else(|| self.class.is_none().then(|| self.map(true))?)
    }

    #[cold]
    #[inline(never)]
    fn attempt_when_short(self) -> Option<PartlyZeroed> {
        let retry = || self.attempt().or_else(|| self.attempt_anywhere());
        self.attempt_anywhere().or_else(|| upkeep::make_room(self.size.max(self.align), 0, retry))
    }
}
