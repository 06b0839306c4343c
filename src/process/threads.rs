//! Which thread has which cache: first use, exit and fork.

use super::local;
use crate::arena::{self, Blocks};
use crate::cache::{self, Cache};
use crate::options::options;
use crate::os::lock::Lock;
use crate::os::preserving_errno;
use crate::os::task::ThreadId;
use crate::policy::limits::{SPLIT_COST, WARM_CACHES};
use crate::policy::sweep::{Cause, Effort};
use crate::slab::{self, MAX_POOLS};
use core::cell::Cell;
use core::ffi::c_void;
use core::ptr;

/// glibc stores this many keys' values in the thread itself; setting a later one allocates.
const INLINE_KEYS: libc::pthread_key_t = 32;

type Link = Option<&'static Record>;

/// A cache and who has it. The registry's lock guards the cells, and keeps a record from being freed.
#[repr(C)]
struct Record {
    cache: Cache,
    thread: Cell<Option<ThreadId>>,
    older: Cell<Link>,
    newer: Cell<Link>,
    next_vacant: Cell<Link>,
}

impl Record {
    fn is_callers(&self) -> bool {
        local::own_cache().is_some_and(|own| ptr::eq(own, &self.cache))
    }
}

/// The records of running threads, and of a few ended ones. The others are freed, so that nothing
/// costs more for threads that have ended.
struct Registry {
    newest: Link,
    vacant: Link,
    /// Where the searches for dead threads, and for unused caches, go on.
    next_suspect: Link,
    next_to_sweep: Link,
    /// How many records use each pool.
    users: [u32; MAX_POOLS],
    /// None until it is created, then None inside if it cannot be used.
    exit_key: Option<Option<libc::pthread_key_t>>,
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
    newest: None,
    vacant: None,
    next_suspect: None,
    next_to_sweep: None,
    users: [0; _],
    exit_key: None,
    counts: ThreadCounts { running: 0, ever: 0 },
});

#[cfg(not(loom))]
pub const FACTS: &[crate::fact::Fact] = {
    use {crate::fact::Fact, core::mem::offset_of};
    &[
        Fact::place("threads", REGISTRY.as_ptr(), offset_of!(Registry, counts.running)),
        Fact::place("threads_ever", REGISTRY.as_ptr(), offset_of!(Registry, counts.ever)),
    ]
};

/// How many caches of ended threads wait for new ones: about one for each processor in use.
fn warm_caches() -> usize {
    WARM_CACHES.max(slab::pool_count() / 2)
}

fn records_from(first: Link) -> impl Iterator<Item = &'static Record> + Clone {
    core::iter::successors(first, |record| record.older.get())
}

pub fn each_cache(mut visit: impl FnMut(&Cache)) {
    let registry = REGISTRY.lock();
    records_from(registry.newest).for_each(|record| visit(&record.cache));
}

/// Empties the caches that a sweep for this `cause` wants. False if the effort ran out, in which case
/// the next call goes on from there, unless it spares none.
pub fn reclaim(cause: Cause, effort: &mut Effort) -> bool {
    let mut registry = REGISTRY.lock();
    // A forked child has those of all its parent's threads.
    while effort.remains() && registry.remove_cold().is_some() {
        effort.spend(SPLIT_COST);
    }
    let resumed = registry.next_to_sweep.filter(|_| cause.spares_active());
    let mut records = records_from(resumed.or(registry.newest));
    let caches = records.clone().map(|record| &record.cache);
    // SAFETY: the lock is held.
    let visited = unsafe { cache::reclaim(caches, local::own_cache(), cause, effort) };
    registry.next_to_sweep = records.nth(visited);
    registry.next_to_sweep.is_none()
}

pub fn counts() -> ThreadCounts {
    REGISTRY.lock().counts
}

pub fn is_stuck() -> bool {
    REGISTRY.is_stuck() || {
        let registry = REGISTRY.lock();
        records_from(registry.newest).any(|record| record.cache.is_stuck())
    }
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
    local::attach(&record.cache);
    if let Some(key) = key {
        // SAFETY: the key is valid, and low enough that this neither fails nor allocates.
        unsafe { libc::pthread_setspecific(key, ptr::from_ref(record).cast()) };
    }
    Some(&record.cache)
}

impl Registry {
    /// A pool that nobody uses, or else the least used.
    fn choose_pool(&self) -> usize {
        let pools = self.users.iter().take(slab::pool_count()).enumerate();
        match pools.min_by_key(|&(_, users)| users) {
            Some((pool, 0)) => pool,
            least => slab::add_pool().or(least.map(|(pool, _)| pool)).unwrap_or(0),
        }
    }

    fn add_record(&mut self) -> Link {
        let pool = self.choose_pool();
        let record =
            arena::lock(0).allocate_metadata(size_of::<Record>())?.cast::<Record>().as_ptr();
        // SAFETY: the block has a record's size and alignment, and every field is written here.
        let record = unsafe {
            local::write_empty_cache(&raw mut (*record).cache);
            (*record).cache.set_pool(pool);
            (&raw mut (*record).older).write(Cell::new(self.newest));
            (&raw mut (*record).newer).write(Cell::new(None));
            (&raw mut (*record).next_vacant).write(Cell::new(None));
            (&raw mut (*record).thread).write(Cell::new(None));
            &*record
        };
        self.users[pool % MAX_POOLS] += 1;
        self.newest.replace(record).inspect(|older| older.newer.set(Some(record)));
        self.newest
    }

    /// For a record that has no thread, and is not among the vacant ones.
    fn remove_record(&mut self, record: &'static Record) {
        let (older, newer) = (record.older.get(), record.newer.get());
        older.inspect(|older| older.newer.set(newer));
        newer.inspect(|newer| newer.older.set(older));
        for link in [&mut self.newest, &mut self.next_suspect, &mut self.next_to_sweep] {
            *link = if link.is_some_and(|it| ptr::eq(it, record)) { older } else { *link };
        }
        self.users[record.cache.pool() % MAX_POOLS] -= 1;
        record.cache.clear_if_vacant();
        arena::lock(0).free_metadata(ptr::from_ref(record) as usize);
    }

    fn take_vacant(&mut self, pool: Option<usize>) -> Option<&'static Record> {
        let first = Cell::from_mut(&mut self.vacant);
        let link = core::iter::successors(Some(first), |link| Some(&link.get()?.next_vacant))
            .take(warm_caches())
            .find(|link| link.get().is_some_and(|record| Some(record.cache.pool()) == pool))
            .unwrap_or(first);
        let record = link.get()?;
        link.set(record.next_vacant.get());
        Some(record)
    }

    /// A thread whose first allocation came in its last round of key destructors ends without
    /// telling us, as all do if there is no exit key. Each new thread looks at two records, so such
    /// ones cannot pile up.
    fn take_from_the_dead(&mut self, asker: ThreadId) -> Link {
        let record = records_from(self.next_suspect)
            .chain(records_from(self.newest))
            .take(2)
            .inspect(|record| self.next_suspect = record.older.get())
            .find(|record| record.thread.get().is_some_and(|thread| thread.has_ended(asker)))?;
        self.counts.running -= 1;
        Some(record)
    }

    fn vacate(&mut self, record: &'static Record) {
        record.cache.set_owned(false);
        record.thread.set(None);
        record.next_vacant.set(self.vacant.replace(record));
        self.counts.running -= 1;
    }

    /// Frees a vacant record that has been pushed out of the warm ones, if there is one.
    fn remove_cold(&mut self) -> Option<()> {
        let mut vacant = core::iter::successors(self.vacant, |record| record.next_vacant.get());
        let last_warm = vacant.nth(warm_caches() - 1)?;
        let cold = last_warm.next_vacant.get()?;
        last_warm.next_vacant.set(cold.next_vacant.get());
        self.remove_record(cold);
        Some(())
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
    // A thread that got its cache after the destructors had run, as glibc's own frees make it do,
    // leaves the key's value behind for the next thread on that stack.
    if local::own_cache().is_some_and(|own| ptr::addr_eq(own, record)) {
        local::retire();
        let mut registry = REGISTRY.lock();
        // SAFETY: the key's value is a record, which begins with its cache.
        registry.vacate(unsafe { &*record.cast::<Record>() });
        registry.remove_cold();
    }
}

pub fn hold_for_fork() {
    REGISTRY.hold_for_fork();
    each_cache(Cache::hold_for_fork);
}

pub fn release_after_fork() {
    each_cache(Cache::release_after_fork);
    REGISTRY.release_after_fork();
}

/// In a forked child the other threads are gone. Their caches stay as they are until memory is
/// wanted, as most children soon end or run another program.
pub fn vacate_others() {
    let mut registry = REGISTRY.lock();
    let is_others = |record: &&Record| record.thread.get().is_some() && !record.is_callers();
    for record in records_from(registry.newest).filter(is_others) {
        record.cache.mend_after_fork();
        registry.vacate(record);
    }
}

/// For the one thread of a forked child, which therefore needs no lock.
pub fn renew_thread_id() {
    if let Some(cache) = local::own_cache() {
        // SAFETY: a thread's cache begins its record.
        let record = unsafe { &*ptr::from_ref(cache).cast::<Record>() };
        record.thread.set(Some(ThreadId::current()));
    }
}
