//! What the allocator keeps in thread-local storage.

use crate::cache::Cache;
use crate::class::{Class, MAX_SLAB_SIZE};
use crate::os::tls::thread_words;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// What a thread's pointers lead to when it has no cache. It has no pool and no room, so the fast
/// path of `free` fails over with no test of its own.
static NO_CACHE: Cache = Cache::new();

thread_words!(words, 3 x crate::process::local::NO_CACHE, 14 x 0);

/// The thread's cache.
pub const OWN: usize = 0;
/// A copy for the fast paths of `free`, while they are open.
pub const FREE: usize = 1;
/// A copy of that for `operator delete`, once it is known not to be replaced.
pub const DELETE: usize = 2;
/// The sizes below this take the first fast path of `malloc`. With 0, all its fast paths are closed.
pub const MALLOC: usize = 3;
/// A copy of that for `operator new`, likewise.
pub const NEW: usize = 4;
/// For [`super::countdown`]: the calls before the next that is picked, those after it in its window,
/// that window's length, the random number behind the pick or 0, and the time of the last.
pub const CALLS: usize = 5;
pub const REST: usize = 6;
pub const WINDOW: usize = 7;
pub const DRAW: usize = 8;
pub const POLLED_AT: usize = 9;
/// The thread's [`super::observer::Countdown`]. The first is 1 more, and 0 while it takes no samples.
pub const UNTIL_SAMPLE: usize = 10;
pub const AFTER_SAMPLE: usize = 11;
const IS_RETIRED: usize = 12;
/// From here on, four words are kept for the layers above.
pub const SPARE: usize = 13;

static CLOSES_FAST_PATHS: AtomicBool = AtomicBool::new(false);

/// The cache for a fast path, which may be the empty stand-in.
#[inline(always)]
pub fn cache<const PATH: usize>() -> &'static Cache {
    // SAFETY: these words only ever point to caches, which outlive their threads.
    unsafe { &*(words::get::<PATH>() as *const Cache) }
}

/// The class of `size`, if that takes the first fast path.
#[inline(always)]
pub fn small_class<const PATH: usize>(size: usize) -> Option<Class> {
    // SAFETY: these words are never more than one above the largest such size.
    words::exceeds::<PATH>(size).then(|| unsafe { Class::of_small(size).unwrap_unchecked() })
}

/// Pops for an open fast path, and counts the call if that succeeds.
#[inline(always)]
pub fn pop(class: Class, align: usize) -> Option<NonNull<u8>> {
    let place = words::get_plus::<OWN>(class.scaled());
    // SAFETY: as above.
    unsafe { Cache::pop_at(place, |address| address & (align - 1) == 0 && count_call()) }
}

#[inline(always)]
pub fn own_cache() -> Option<&'static Cache> {
    real_cache::<OWN>()
}

#[inline(always)]
pub fn real_cache<const PATH: usize>() -> Option<&'static Cache> {
    Some(cache::<PATH>()).filter(|&cache| !core::ptr::eq(cache, &NO_CACHE))
}

pub fn attach(cache: &'static Cache) {
    words::set::<OWN>(core::ptr::from_ref(cache) as usize);
    words::set::<FREE>(words::get::<OWN>());
    words::set::<MALLOC>(MAX_SLAB_SIZE + 1);
    follow_closing();
}

/// From now on all calls take slow paths: this thread's at once, and others' after their next poll.
pub fn close_fast_paths() {
    CLOSES_FAST_PATHS.store(true, Relaxed);
    follow_closing();
}

#[inline(always)]
pub fn follow_closing() {
    if CLOSES_FAST_PATHS.load(Relaxed) {
        close();
    }
}

#[cold]
fn close() {
    words::set::<MALLOC>(0);
    words::set::<FREE>(&raw const NO_CACHE as usize);
    open_operators();
}

#[inline(always)]
pub fn is_open() -> bool {
    words::exceeds::<MALLOC>(0)
}

/// Lets C++'s operators take the fast paths that are open to C's functions.
pub fn open_operators() {
    words::set::<NEW>(words::get::<MALLOC>());
    words::set::<DELETE>(words::get::<FREE>());
}

/// From now on this thread goes without a cache.
pub fn retire() {
    close();
    words::set::<OWN>(words::get::<FREE>());
    words::set::<IS_RETIRED>(1);
}

/// Hides the thread's cache from `task`, which then treats it like any other's: as in use.
pub fn as_another_thread(task: impl FnOnce()) {
    let own = words::get::<OWN>();
    words::set::<OWN>(&raw const NO_CACHE as usize);
    task();
    words::set::<OWN>(own);
}

#[inline(always)]
pub fn is_retired() -> bool {
    words::get::<IS_RETIRED>() != 0
}

/// Reads a word that holds a plain number.
#[inline(always)]
pub fn number<const WORD: usize>() -> isize {
    const { assert!(WORD > DELETE) };
    words::get::<WORD>() as isize
}

#[inline(always)]
pub fn set_number<const WORD: usize>(value: isize) {
    const { assert!(WORD > NEW) };
    words::set::<WORD>(value as usize);
}

/// Counts a call. False if the count has run out.
#[inline(always)]
pub fn count_call() -> bool {
    words::count_down::<CALLS>()
}

/// Makes a new, empty cache at `place` without building it on a stack that may be tiny.
///
/// # Safety
/// `place` must be valid for writing a `Cache`.
pub unsafe fn write_empty_cache(place: *mut Cache) {
    // SAFETY: the stand-in is never written to, and holds no pointers.
    unsafe { place.copy_from_nonoverlapping(&NO_CACHE, 1) };
}
