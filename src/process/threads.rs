//! Which thread has which cache: first use, exit and fork.

use super::local;
use crate::cache::Cache;
use crate::options::options;
use crate::os::lock::Lock;
use crate::os::preserving_errno;
use crate::os::task::ThreadId;
use crate::{arena, slab};
use core::cell::Cell;
use core::ffi::c_void;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

/// glibc stores this many keys' values in the thread itself; setting a later one allocates.
const INLINE_KEYS: libc::pthread_key_t = 32;
/// How many records one search for dead threads looks at.
const SEARCH_LENGTH: usize = 4;
/// How many of the latest vacant caches keep their objects for the next thread.
const WARM_CACHES: usize = 4;

/// A cache and who has it. Records are never freed; the cells are guarded by the registry's lock.
#[repr(C)]
pub struct Record {
    cache: Cache,
    /// The cache's count of calls at the last step of growth, and at the last tick.
    pub calls_seen: [AtomicUsize; 2],
    thread: Cell<Option<ThreadId>>,
    older: Option<&'static Record>,
    next_vacant: Cell<Option<&'static Record>>,
}

impl AsRef<Cache> for Record {
    fn as_ref(&self) -> &Cache {
        &self.cache
    }
}

impl Record {
    fn is_callers(&self) -> bool {
        local::own_cache().is_some_and(|own| ptr::eq(own, &self.cache))
    }
}

struct Registry {
    vacant: Option<&'static Record>,
    /// None until it is created, then None inside if it cannot be used.
    exit_key: Option<Option<libc::pthread_key_t>>,
    next_suspect: Option<&'static Record>,
    records: usize,
    counts: ThreadCounts,
}

/// Threads that have used a cache.
#[derive(Clone, Copy, Default)]
pub struct ThreadCounts {
    pub running: usize,
    pub ever: usize,
}

// SAFETY: records are shared under the rules stated on them.
unsafe impl Send for Registry {}

static REGISTRY: Lock<Registry> = Lock::new(Registry {
    vacant: None,
    exit_key: None,
    next_suspect: None,
    records: 0,
    counts: ThreadCounts { running: 0, ever: 0 },
});
static NEWEST: AtomicPtr<Record> = AtomicPtr::new(ptr::null_mut());

pub fn records() -> impl Iterator<Item = &'static Record> + Clone {
    // SAFETY: records are complete before they are linked, and never freed.
    core::iter::successors(unsafe { NEWEST.load(Acquire).as_ref() }, |record| record.older)
}

pub fn caches() -> impl Iterator<Item = &'static Cache> {
    records().map(Record::as_ref)
}

pub fn counts() -> ThreadCounts {
    REGISTRY.lock().counts
}

pub fn is_stuck() -> bool {
    REGISTRY.is_stuck() || caches().any(Cache::is_stuck)
}

/// The calling thread's cache. None with slabs off, during thread exit, or out of memory.
///
/// A thread whose first call frees into a `pool` has probably inherited more from it, and so gets a
/// cache of that pool if one has just become vacant.
#[inline(always)]
pub fn cache(pool: Option<usize>) -> Option<&'static Cache> {
    local::own_cache().or_else(|| if local::is_retired() { None } else { attach(pool) })
}

#[cold]
#[inline(never)]
fn attach(pool: Option<usize>) -> Option<&'static Cache> {
    arena::start();
    if !options().slabs {
        local::retire();
        return None;
    }
    let thread = ThreadId::current();
    let mut registry = REGISTRY.lock();
    let record = registry
        .take_vacant(pool)
        .or_else(|| registry.take_from_the_dead(thread))
        .or_else(|| registry.add_record())?;
    record.thread.set(Some(thread));
    record.cache.set_owned(true);
    registry.counts.running += 1;
    registry.counts.ever += 1;
    let key = registry.exit_key();
    drop(registry);
    local::attach(&record.cache, options().profiles());
    if let Some(key) = key {
        // SAFETY: the key is valid, and low enough that this neither fails nor allocates.
        unsafe { libc::pthread_setspecific(key, ptr::from_ref(record).cast()) };
    }
    Some(&record.cache)
}

impl Registry {
    fn add_record(&mut self) -> Option<&'static Record> {
        let record =
            arena::lock(0).allocate_metadata(size_of::<Record>())?.cast::<Record>().as_ptr();
        // SAFETY: the block has a record's size and alignment, and every field is written here.
        unsafe {
            local::write_empty_cache(&raw mut (*record).cache);
            (*record).cache.set_pool(slab::add_pool(self.records));
            (&raw mut (*record).calls_seen).write(Default::default());
            (&raw mut (*record).older).write(records().next());
            (&raw mut (*record).next_vacant).write(Cell::new(None));
            (&raw mut (*record).thread).write(Cell::new(None));
        }
        self.records += 1;
        NEWEST.store(record, Release);
        records().next()
    }

    fn take_vacant(&mut self, pool: Option<usize>) -> Option<&'static Record> {
        let first = Cell::from_mut(&mut self.vacant);
        let link = core::iter::successors(Some(first), |link| Some(&link.get()?.next_vacant))
            .take(WARM_CACHES)
            .find(|link| link.get().is_some_and(|record| Some(record.cache.pool()) == pool))
            .unwrap_or(first);
        let record = link.get()?;
        link.set(record.next_vacant.get());
        Some(record)
    }

    /// A thread whose first allocation came in its last round of key destructors ends without
    /// telling us, as all do if there is no exit key.
    fn take_from_the_dead(&mut self, asker: ThreadId) -> Option<&'static Record> {
        let record = core::iter::successors(self.next_suspect, |record| record.older)
            .chain(records())
            .take(SEARCH_LENGTH.min(self.records))
            .inspect(|record| self.next_suspect = record.older)
            .find(|record| record.thread.get().is_some_and(|thread| thread.has_ended(asker)))?;
        self.counts.running -= 1;
        Some(record)
    }

    /// Returns the cache that this has pushed out of the warm ones.
    fn vacate(&mut self, record: &'static Record) -> Option<&'static Cache> {
        record.cache.set_owned(false);
        record.thread.set(None);
        record.next_vacant.set(self.vacant.replace(record));
        self.counts.running -= 1;
        let mut vacant = core::iter::successors(self.vacant, |record| record.next_vacant.get());
        vacant.nth(WARM_CACHES).map(Record::as_ref)
    }

    fn exit_key(&mut self) -> Option<libc::pthread_key_t> {
        *self.exit_key.get_or_insert_with(|| {
            let mut key = 0;
            // SAFETY: creating a key only claims a slot in a static table.
            let status =
                preserving_errno(|| unsafe { libc::pthread_key_create(&mut key, Some(detach)) });
            (status == 0 && key < INLINE_KEYS).then_some(key)
        })
    }
}

/// Claims the exit key before the program can use up the low ones.
pub fn reserve_exit_key() {
    REGISTRY.lock().exit_key();
}

unsafe extern "C" fn detach(record: *mut c_void) {
    // SAFETY: the key's value is a record.
    let record = unsafe { &*record.cast::<Record>() };
    // A thread that got its cache after the destructors had run, as glibc's own frees make it do,
    // leaves the key's value behind for the next thread on that stack.
    if record.is_callers() {
        local::retire();
        let cooled = REGISTRY.lock().vacate(record);
        cooled.inspect(|cache| cache.clear_if_vacant());
    }
}

pub fn hold_for_fork() {
    REGISTRY.hold_for_fork();
    caches().for_each(Cache::hold_for_fork);
}

pub fn release_after_fork() {
    caches().for_each(Cache::release_after_fork);
    REGISTRY.release_after_fork();
}

/// In a forked child the other threads are gone. Their caches stay as they are until memory is
/// wanted, as most children soon end or run another program.
pub fn vacate_others() {
    let mut registry = REGISTRY.lock();
    for record in records().filter(|record| record.thread.get().is_some() && !record.is_callers()) {
        record.cache.mend_after_fork();
        registry.vacate(record);
    }
}

/// For the one thread of a forked child, which therefore needs no lock.
pub fn renew_thread_id() {
    if let Some(record) = records().find(|record| record.is_callers()) {
        record.thread.set(Some(ThreadId::current()));
    }
}
