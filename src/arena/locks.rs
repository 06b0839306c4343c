//! The arenas, and which of them a thread uses.

use super::heaps::{Arena, step_for};
use super::totals::{self, MAX_ARENAS};
use super::{directory, settings};
use crate::backing;
use crate::mistake::Mistake;
use crate::options::{Setting, options};
use crate::os::lock::{Guard, Lock};
use crate::os::task;
use core::cell::Cell;
use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::Ordering::Relaxed;

/// A thread moves when about one in 16 of its visits has had to wait, four times over.
const WAIT_WEIGHT: u8 = 16;
const MOST_WAITING: u8 = 4 * WAIT_WEIGHT;

#[repr(align(128))]
struct Slot(Lock<MaybeUninit<Arena>>);

static SLOTS: [Slot; MAX_ARENAS] = [const { Slot(Lock::new(MaybeUninit::zeroed())) }; _];
/// Held while an arena other than the first is opened, and so by a fork.
static OPENING: Lock<()> = Lock::new(());

pub struct Locked(Guard<'static, MaybeUninit<Arena>>);

impl Deref for Locked {
    type Target = Arena;
    #[inline(always)]
    fn deref(&self) -> &Arena {
        // SAFETY: `enter` has seen to it.
        unsafe { self.0.assume_init_ref() }
    }
}

impl DerefMut for Locked {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Arena {
        // SAFETY: `enter` has seen to it.
        unsafe { self.0.assume_init_mut() }
    }
}

#[inline(always)]
fn slot(index: usize) -> &'static Lock<MaybeUninit<Arena>> {
    &SLOTS[index % MAX_ARENAS].0
}

#[inline(always)]
fn enter(mut guard: Guard<'static, MaybeUninit<Arena>>, index: usize) -> Locked {
    if !totals::is_open(index) {
        open(&mut guard, index);
    }
    let mut arena = Locked(guard);
    arena.acquisitions += 1;
    arena
}

#[cold]
fn open(place: &mut MaybeUninit<Arena>, index: usize) {
    if index == 0 {
        backing::set_limit(options().limit.unwrap_or(usize::MAX));
        options().glibc.settings().for_each(settings::apply);
    }
    place.write(Arena::new(index));
    totals::note_open(index);
}

#[inline]
pub fn lock(index: usize) -> Locked {
    enter(slot(index).lock(), index)
}

/// Each arena in turn.
pub fn all() -> impl Iterator<Item = Locked> {
    totals::open().map(lock)
}

/// Puts the options into force, unless that has been done.
#[inline]
pub fn start() {
    if !totals::is_open(0) {
        drop(lock(0));
    }
}

pub fn configure(setting: Setting) {
    start();
    settings::apply(setting);
}

/// Runs `action` in the arena that has `address`, if there is one. No arena's lock may be held.
#[inline(always)]
pub fn with_owner<T>(
    address: usize,
    mut action: impl FnMut(&mut Arena) -> Result<T, Mistake>,
) -> Result<T, Mistake> {
    let result = action(&mut lock(directory::likely_arena(address)));
    match result {
        Err(Mistake::ForeignPointer) => with_any(action),
        result => result,
    }
}

#[cold]
#[inline(never)]
fn with_any<T>(mut action: impl FnMut(&mut Arena) -> Result<T, Mistake>) -> Result<T, Mistake> {
    let mut results = all().map(|mut arena| action(&mut arena));
    results
        .find(|result| !matches!(result, Err(Mistake::ForeignPointer)))
        .unwrap_or(Err(Mistake::ForeignPointer))
}

/// Frees the heap block at `address`, which may be any number at all.
#[inline(always)]
pub fn free(address: usize) -> Result<(), Mistake> {
    with_owner(
        address,
        #[inline(always)]
        move |arena| arena.free(address).map(|()| arena.note_freed()),
    )
}

/// The arena that a thread allocates from. All start in the first.
pub struct Affinity {
    arena: Cell<u8>,
    waiting: Cell<u8>,
    /// Waiting has made it move, and it stays until the next step of growth. Otherwise two busy
    /// threads would keep coming back to each other's idle pages.
    stays: Cell<bool>,
}

impl Affinity {
    pub const fn new() -> Self {
        Self { arena: Cell::new(0), waiting: Cell::new(0), stays: Cell::new(false) }
    }

    /// A thread that keeps having to wait moves to the arena of its processor.
    #[inline]
    pub fn lock(&self) -> Locked {
        let index = self.arena.get().into();
        let Some(guard) = slot(index).try_lock() else { return self.wait() };
        self.waiting.set(self.waiting.get().saturating_sub(1));
        enter(guard, index)
    }

    /// The same before taking `bytes`. Where that would need fresh pages, the thread moves to an
    /// arena with idle ones.
    #[inline]
    pub fn lock_for(&self, bytes: usize) -> Locked {
        let idle = |&arena: &usize| totals::of(arena).idle.load(Relaxed);
        if !totals::has_one_arena() && idle(&self.arena.get().into()) < bytes && !self.stays.get() {
            let has_plenty = |arena: &usize| idle(arena) > 2 * bytes + step_for(0);
            totals::open().find(has_plenty).inspect(|&arena| self.arena.set(arena as u8));
        }
        self.lock()
    }

    #[cold]
    fn wait(&self) -> Locked {
        self.waiting.set(self.waiting.get() + WAIT_WEIGHT);
        if self.waiting.get() > MOST_WAITING {
            self.waiting.set(0);
            let index = task::current_cpu() % MAX_ARENAS;
            // The caller may hold locks that a fork is waiting for.
            let open = || OPENING.try_lock().map(|_opening| drop(lock(index))).is_some();
            if totals::is_open(index) || open() {
                self.stays.set(self.arena.replace(index as u8) != index as u8);
            }
        }
        lock(self.arena.get().into())
    }

    /// Moves to the arena with most free memory, if that is clearly another. True if so.
    pub fn follow_free_memory(&self) -> bool {
        let spare = |&arena: &usize| {
            let published = totals::of(arena);
            published.backed.load(Relaxed).saturating_sub(published.used.load(Relaxed))
        };
        let (own, best) = (self.arena.get().into(), totals::open().max_by_key(spare).unwrap_or(0));
        let moves = spare(&best) > spare(&own) + step_for(totals::used_bytes());
        self.stays.set(false);
        self.arena.set(if moves { best } else { own } as u8);
        moves
    }

    /// Tries `request` from each arena, staying in the one where it succeeds.
    pub fn try_each<T>(&self, mut request: impl FnMut() -> Option<T>) -> Option<T> {
        totals::open().find_map(|index| {
            self.arena.set(index as u8);
            request()
        })
    }
}

pub fn is_stuck() -> bool {
    totals::open().any(|index| slot(index).is_stuck())
}

pub fn hold_for_fork() {
    OPENING.hold_for_fork();
    totals::open().for_each(|index| slot(index).hold_for_fork());
}

pub fn release_after_fork() {
    totals::open().for_each(|index| slot(index).release_after_fork());
    OPENING.release_after_fork();
}
