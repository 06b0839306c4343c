//! What the allocator keeps in thread-local storage.

use crate::cache::Cache;
use crate::class::Class;
use crate::os::tls::thread_words;
use crate::policy::sweep;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// What a thread's pointers lead to when it has no cache. It has no pool and no room, so the fast
/// path of `free` fails over with no test of its own.
static NO_CACHE: Cache = Cache::new();

thread_words!(words, 3 x crate::process::local::NO_CACHE, 15 x 0);

/// The thread's cache.
pub const OWN: usize = 0;
/// A copy for the fast paths of `free` and of larger classes, while they are open.
pub const FREE: usize = 1;
/// A copy of that for `operator delete`, once it is known not to be replaced.
pub const DELETE: usize = 2;
/// How many more calls may take the fast path of `malloc`, or of `operator new`, before one looks
/// at the clock. They stay below 1 while that path is not to be taken at all.
pub const MALLOC: usize = 3;
pub const NEW: usize = 4;
/// The same for all other ways to allocate.
pub const OTHER: usize = 5;
const PACE: usize = 6;
const POLLED_AT: usize = 7;
const MODE: usize = 8;
const UNTIL_SAMPLE: usize = 9;
const AFTER_SAMPLE: usize = 10;
/// See [`super::probes`].
pub const MALLOC_DRAW: usize = 11;
pub const NEW_DRAW: usize = 12;
pub const WEIGHT: usize = 13;
/// From here on, four words are kept for the layers above.
pub const SPARE: usize = 14;

const FAST: usize = 1;
const SAMPLED: usize = 2;
const RETIRED: usize = 3;
const CLOSED: usize = 4;

static CLOSES_FAST_PATHS: AtomicBool = AtomicBool::new(false);

/// The cache for a fast path, which may be the empty stand-in.
#[inline(always)]
pub fn cache<const PATH: usize>() -> &'static Cache {
    // SAFETY: these words only ever point to caches, which outlive their threads.
    unsafe { &*(words::get::<PATH>() as *const Cache) }
}

/// Pops from the thread's cache, or the stand-in.
#[inline(always)]
pub fn pop(class: Class) -> Option<NonNull<u8>> {
    // SAFETY: as above.
    unsafe { Cache::pop_at(words::get_plus::<OWN>(class.scaled())) }
}

#[inline(always)]
pub fn own_cache() -> Option<&'static Cache> {
    real_cache::<OWN>()
}

#[inline(always)]
pub fn real_cache<const PATH: usize>() -> Option<&'static Cache> {
    Some(cache::<PATH>()).filter(|&cache| !core::ptr::eq(cache, &NO_CACHE))
}

pub fn attach(cache: &'static Cache, sampling: bool) {
    words::set::<OWN>(core::ptr::from_ref(cache) as usize);
    words::set::<FREE>(words::get::<OWN>());
    words::set::<MODE>(if sampling { SAMPLED } else { FAST });
    follow_closing();
}

/// From now on all calls take slow paths: this thread's at once, and others' after their next poll.
pub fn close_fast_paths() {
    CLOSES_FAST_PATHS.store(true, Relaxed);
    follow_closing();
}

#[inline(always)]
fn follow_closing() {
    if CLOSES_FAST_PATHS.load(Relaxed) && own_cache().is_some() {
        crate::hint::cold_path();
        words::set::<MALLOC>(0);
        words::set::<NEW>(0);
        words::set::<FREE>(&raw const NO_CACHE as usize);
        open_delete_path();
        words::set::<MODE>(CLOSED);
    }
}

/// Whether the thread's small requests take fast paths, which count them.
pub fn counts_calls() -> bool {
    matches!(words::get::<MODE>(), FAST | SAMPLED)
}

/// From now on this thread goes without a cache.
pub fn retire() {
    words::set::<MALLOC>(0);
    words::set::<NEW>(0);
    attach(&NO_CACHE, false);
    open_delete_path();
    words::set::<MODE>(RETIRED);
}

/// Hides the thread's cache from `task`, which then treats it like any other's: as in use.
pub fn as_another_thread(task: impl FnOnce()) {
    let own = words::get::<OWN>();
    words::set::<OWN>(&raw const NO_CACHE as usize);
    task();
    words::set::<OWN>(own);
}

pub fn is_retired() -> bool {
    words::get::<MODE>() == RETIRED
}

pub fn is_sampled() -> bool {
    words::get::<MODE>() == SAMPLED
}

/// Reads a word that holds a plain number.
#[inline(always)]
pub fn number<const WORD: usize>() -> isize {
    const { assert!(WORD > DELETE) };
    words::get::<WORD>() as isize
}

#[inline(always)]
pub fn set_number<const WORD: usize>(value: isize) {
    const { assert!(WORD > DELETE) };
    words::set::<WORD>(value as usize);
}

pub fn open_delete_path() {
    words::set::<DELETE>(words::get::<FREE>());
}

/// Counts a call. False if it may not take the path.
#[inline(always)]
pub fn count_call<const PATH: usize>() -> bool {
    words::count_down::<PATH>()
}

/// Whether a fast path waits only for [`renew`].
#[inline(always)]
pub fn has_run_out<const PATH: usize>() -> bool {
    (words::get::<PATH>() as isize) < 0 && (PATH == OTHER || words::get::<MODE>() == FAST)
}

/// Allows a path its next calls. Returns how many it had.
#[inline]
pub fn renew<const PATH: usize>(now_ms: u64, is_sweeping: bool) -> usize {
    let (last, polled_at) = (words::get::<PACE>(), words::get::<POLLED_AT>() as u64);
    let pace = sweep::pace(last, now_ms.saturating_sub(polled_at), is_sweeping);
    words::set::<PATH>(pace);
    words::set::<PACE>(pace);
    words::set::<POLLED_AT>(now_ms as usize);
    follow_closing();
    last
}

/// This and `after_sample` are the thread's [`super::observer::Countdown`]. This one is 1 more,
/// so that it is 0 only in a thread that is not sampled.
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
