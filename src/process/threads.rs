//! Which thread has which cache: first use, exit and fork.

use super::central::{self, CENTRAL};
use super::local;
use super::supply::Process;
use crate::options::options;
use crate::os::lock::Lock;
use crate::os::preserving_errno;
use crate::os::task::ThreadId;
use crate::slab::{Cache, LINE, SlabRef};
use core::cell::Cell;
use core::ffi::c_void;
use core::ptr;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{Acquire, Release};

/// glibc stores this many keys' values in the thread itself; setting a later one allocates.
const INLINE_KEYS: libc::pthread_key_t = 32;
/// How many caches one search for dead threads, or for spare memory, looks at.
const SEARCH_LENGTH: usize = 4;
/// How many of the latest vacant seats a new thread may choose from.
const PREFERENCE_DEPTH: usize = 64;
/// How many of the latest vacant seats may keep empty slabs for the next thread.
const WARM_SEATS: usize = 4;

/// A cache and who has it. Seats are never freed; the cells are guarded by the registry's lock.
#[repr(C)]
struct Seat {
    cache: Cache,
    thread: Cell<Option<ThreadId>>,
    older: Option<&'static Seat>,
    /// How many seats there were once this one was made.
    number: usize,
    next_vacant: Cell<Option<&'static Seat>>,
}

const _: () = assert!(core::mem::offset_of!(Seat, older) % LINE > Cache::RESERVED_OFFSET);

impl Seat {
    fn is_callers(&self) -> bool {
        local::own_cache().is_some_and(|own| ptr::eq(own, &self.cache))
    }
}

struct Registry {
    vacant: Option<&'static Seat>,
    /// None until it is created, then None inside if it cannot be used.
    exit_key: Option<Option<libc::pthread_key_t>>,
    next_suspect: Option<&'static Seat>,
    counts: ThreadCounts,
}

/// Threads that have used a cache.
#[derive(Clone, Copy, Default)]
pub struct ThreadCounts {
    pub running: usize,
    pub ever: usize,
}

// SAFETY: seats are shared under the rules stated on them.
unsafe impl Send for Registry {}

static REGISTRY: Lock<Registry> = Lock::new(Registry {
    vacant: None,
    exit_key: None,
    next_suspect: None,
    counts: ThreadCounts { running: 0, ever: 0 },
});
static NEWEST: AtomicPtr<Seat> = AtomicPtr::new(ptr::null_mut());
static NEXT_TO_VISIT: AtomicPtr<Seat> = AtomicPtr::new(ptr::null_mut());

fn seat_at(link: &AtomicPtr<Seat>) -> Option<&'static Seat> {
    // SAFETY: seats are complete before they are linked, and never freed.
    unsafe { link.load(Acquire).as_ref() }
}

fn seats() -> impl Iterator<Item = &'static Seat> {
    core::iter::successors(seat_at(&NEWEST), |seat| seat.older)
}

/// A few seats from `start` on, going round to the newest after the oldest.
fn few_seats(start: Option<&'static Seat>) -> impl Iterator<Item = &'static Seat> {
    let first = start.or_else(|| seat_at(&NEWEST));
    let next = move |seat: &&'static Seat| {
        seat.older
            .or_else(|| seat_at(&NEWEST))
            .filter(|&next| first.is_some_and(|first| !ptr::eq(first, next)))
    };
    core::iter::successors(first, next).take(SEARCH_LENGTH)
}

pub fn seat_count() -> usize {
    seat_at(&NEWEST).map_or(0, |seat| seat.number)
}

pub fn all_caches() -> impl Iterator<Item = &'static Cache> {
    seats().map(|seat| &seat.cache)
}

/// A few caches other than `own`. The next call resumes at the one where the caller stopped.
pub fn some_others(own: &Cache) -> impl Iterator<Item = &'static Cache> {
    few_seats(seat_at(&NEXT_TO_VISIT))
        .filter(move |seat| !ptr::eq(&seat.cache, own))
        .inspect(|&seat| NEXT_TO_VISIT.store(ptr::from_ref(seat).cast_mut(), Release))
        .map(|seat| &seat.cache)
}

pub fn counts() -> ThreadCounts {
    REGISTRY.lock().counts
}

pub fn registry_is_stuck() -> bool {
    REGISTRY.is_stuck()
}

/// The calling thread's cache. None with slabs off, during thread exit, or out of memory.
#[inline(always)]
pub fn cache() -> Option<&'static Cache> {
    local::own_cache().or_else(|| take_seat(None))
}

/// The same for a thread that is freeing into `slab`. If this is its first call, it has probably
/// inherited more from the slab's owner, so it takes that very cache if the owner has ended.
pub fn cache_preferring(slab: SlabRef) -> Option<&'static Cache> {
    local::own_cache().or_else(|| take_seat(Some(slab.owner())))
}

#[cold]
#[inline(never)]
fn take_seat(preferred: Option<&Cache>) -> Option<&'static Cache> {
    if local::is_retired() {
        return None;
    }
    if !options().slabs {
        local::retire();
        return None;
    }
    let thread = ThreadId::current();
    let mut registry = REGISTRY.lock();
    let seat = registry
        .vacant_seat(preferred)
        .or_else(|| registry.seat_of_the_dead(thread))
        .or_else(new_seat)?;
    seat.thread.set(Some(thread));
    registry.counts.running += 1;
    registry.counts.ever += 1;
    let key = registry.exit_key();
    drop(registry);
    local::attach(&seat.cache, options().profile.is_set());
    if let Some(key) = key {
        // SAFETY: the key is valid, and low enough that this neither fails nor allocates.
        unsafe { libc::pthread_setspecific(key, ptr::from_ref(seat).cast()) };
    }
    Some(&seat.cache)
}

/// Needs the registry's lock.
fn new_seat() -> Option<&'static Seat> {
    let seat = central::lock().allocate_metadata(size_of::<Seat>()).ok()?.cast::<Seat>().as_ptr();
    // SAFETY: the block has a seat's size and alignment, and every field is written here.
    unsafe {
        local::write_empty_cache(&raw mut (*seat).cache);
        (&raw mut (*seat).older).write(seat_at(&NEWEST));
        (&raw mut (*seat).number).write(seat_count() + 1);
        (&raw mut (*seat).next_vacant).write(Cell::new(None));
        (&raw mut (*seat).thread).write(Cell::new(None));
    }
    NEWEST.store(seat, Release);
    seat_at(&NEWEST)
}

impl Registry {
    fn vacant_seat(&mut self, preferred: Option<&Cache>) -> Option<&'static Seat> {
        let first = Cell::from_mut(&mut self.vacant);
        let holds_preferred = |link: &&Cell<Option<&Seat>>| {
            link.get().zip(preferred).is_some_and(|(seat, cache)| ptr::eq(&seat.cache, cache))
        };
        let link = core::iter::successors(Some(first), |link| Some(&link.get()?.next_vacant))
            .take(PREFERENCE_DEPTH)
            .find(holds_preferred)
            .unwrap_or(first);
        let seat = link.get()?;
        link.set(seat.next_vacant.get());
        seat.cache.claim();
        Some(seat)
    }

    /// A thread whose first allocation came in its last round of key destructors ends without
    /// telling us, as all do if there is no exit key.
    fn seat_of_the_dead(&mut self, asker: ThreadId) -> Option<&'static Seat> {
        let seat = few_seats(self.next_suspect)
            .inspect(|seat| self.next_suspect = seat.older)
            .find(|seat| seat.thread.get().is_some_and(|thread| thread.has_ended(asker)))?;
        self.counts.running -= 1;
        Some(seat)
    }

    fn vacate(&mut self, seat: &'static Seat) {
        seat.thread.set(None);
        seat.next_vacant.set(self.vacant.replace(seat));
        self.counts.running -= 1;
    }

    /// The vacant seat that the latest has pushed out of the warm ones.
    fn cooling_seat(&self) -> Option<&'static Seat> {
        core::iter::successors(self.vacant, |seat| seat.next_vacant.get()).nth(WARM_SEATS)
    }

    fn exit_key(&mut self) -> Option<libc::pthread_key_t> {
        *self.exit_key.get_or_insert_with(|| {
            let mut key = 0;
            // SAFETY: creating a key only claims a slot in a static table.
            let status = preserving_errno(|| unsafe {
                libc::pthread_key_create(&mut key, Some(leave_seat))
            });
            (status == 0 && key < INLINE_KEYS).then_some(key)
        })
    }
}

/// Claims the exit key before the program can use up the low ones.
pub fn reserve_exit_key() {
    REGISTRY.lock().exit_key();
}

unsafe extern "C" fn leave_seat(seat: *mut c_void) {
    // SAFETY: the key's value is a seat.
    let seat = unsafe { &*seat.cast::<Seat>() };
    // A thread that took its seat after the destructors had run, as glibc's own frees make it do,
    // leaves the key's value behind for the next thread on that stack.
    if !seat.is_callers() {
        return;
    }
    local::retire();
    seat.cache.abandon::<Process>();
    let cooling = {
        let mut registry = REGISTRY.lock();
        registry.vacate(seat);
        registry.cooling_seat()
    };
    if let Some(cooling) = cooling {
        cooling.cache.tidy::<Process>();
    }
}

/// Takes every lock, in the order in which they nest, so that the child finds no work half done.
pub fn before_fork() {
    // A thread that is reading the options holds a lock too.
    options();
    REGISTRY.hold_for_fork();
    all_caches().for_each(Cache::hold_for_fork);
    CENTRAL.hold_for_fork();
}

pub fn after_fork_in_parent() {
    CENTRAL.release_after_fork();
    all_caches().for_each(Cache::release_after_fork);
    REGISTRY.release_after_fork();
}

/// The other threads are gone, and their caches become orphans.
pub fn after_fork_in_child() {
    let mut registry = REGISTRY.lock();
    for seat in seats().filter(|seat| seat.thread.get().is_some() && !seat.is_callers()) {
        seat.cache.orphan_after_fork();
        registry.vacate(seat);
    }
    drop(registry);
    after_fork_in_parent();
}

/// For the one thread of a forked child, which therefore needs no lock.
pub fn renew_thread_id() {
    if let Some(seat) = seats().find(|seat| seat.is_callers()) {
        seat.thread.set(Some(ThreadId::current()));
    }
}
