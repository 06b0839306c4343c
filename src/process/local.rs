//! What the allocator keeps in thread-local storage.

use crate::os::tls::thread_words;
use crate::slab::Cache;

/// What a thread's pointers lead to when it has no cache. It is always empty and owns no slab, so
/// the fast paths fail over with no test of their own.
static NO_CACHE: Cache = Cache::new();

thread_words!(words, 4 x crate::process::local::NO_CACHE, 3 x 0);

/// The thread's cache, which `free` uses.
pub const OWN: usize = 0;
/// The same for `malloc`, unless allocations are being sampled.
pub const MALLOC: usize = 1;
/// Copies of those two for the C++ operators, once they are known not to be replaced.
pub const DELETE: usize = 2;
pub const NEW: usize = 3;
const RETIRED: usize = 4;
const UNTIL_SAMPLE: usize = 5;
const AFTER_SAMPLE: usize = 6;

/// The cache for a fast path, which may be the empty stand-in.
#[inline(always)]
pub fn cache<const PATH: usize>() -> &'static Cache {
    // SAFETY: these words only ever point to caches, which are never freed.
    unsafe { &*(words::get::<PATH>() as *const Cache) }
}

#[inline(always)]
pub fn own_cache() -> Option<&'static Cache> {
    Some(cache::<OWN>()).filter(|&cache| !core::ptr::eq(cache, &NO_CACHE))
}

pub fn attach(cache: &'static Cache, sampling: bool) {
    words::set::<OWN>(core::ptr::from_ref(cache) as usize);
    if !sampling {
        words::set::<MALLOC>(words::get::<OWN>());
    }
}

pub fn open_operator_paths() {
    words::set::<DELETE>(words::get::<OWN>());
    words::set::<NEW>(words::get::<MALLOC>());
}

/// From now on this thread goes without a cache.
pub fn retire() {
    attach(&NO_CACHE, false);
    open_operator_paths();
    words::set::<RETIRED>(1);
}

pub fn is_retired() -> bool {
    words::get::<RETIRED>() != 0
}

/// This and `after_sample` are the thread's [`super::observer::Countdown`].
#[inline(always)]
pub fn until_sample() -> usize {
    words::get::<UNTIL_SAMPLE>()
}

#[inline(always)]
pub fn set_until_sample(bytes: usize) {
    words::set::<UNTIL_SAMPLE>(bytes);
}

pub fn after_sample() -> usize {
    words::get::<AFTER_SAMPLE>()
}

pub fn set_after_sample(bytes: usize) {
    words::set::<AFTER_SAMPLE>(bytes);
}

/// Makes a new, empty cache at `place` without building it on a stack that may be tiny.
///
/// # Safety
/// `place` must be valid for writing a `Cache`.
pub unsafe fn write_empty_cache(place: *mut Cache) {
    // SAFETY: the stand-in is never written to, and holds no pointers.
    unsafe { place.copy_from_nonoverlapping(&NO_CACHE, 1) };
}
