//! The arenas, each under its lock.

use super::contract::Blocks;
use super::guard::{Locked, end_lock};
use super::heaps::Arena;
use super::pending::Work;
use super::source::ArenaSource;
use super::totals::{self, MAX_ARENAS};
use super::{directory, huge_pages, settings};
use crate::backing;
use crate::fact::Fact;
use crate::heap::Heap;
use crate::mistake::Mistake;
use crate::options::{Setting, options};
use crate::os::lock::{Guard, Lock};
use core::mem::MaybeUninit;
use core::mem::offset_of;

#[repr(align(128))]
struct Slot(Lock<MaybeUninit<Arena>>);

static SLOTS: [Slot; MAX_ARENAS] = [const { Slot(Lock::new(MaybeUninit::zeroed())) }; _];
/// Held while an arena other than the first is opened, and so by a fork.
static OPENING: Lock<()> = Lock::new(());

pub const HEAP_FACTS: &[Fact] = Heap::<ArenaSource>::FACTS;
pub const FACTS: &[Fact] = &[
    Fact::place("arenas", SLOTS[0].0.as_ptr(), 0),
    Fact::number("arena_count", MAX_ARENAS),
    Fact::number("arena_stride", size_of::<Slot>()),
    Fact::number("arena_heap", offset_of!(Arena, heap)),
    Fact::number("arena_metadata", offset_of!(Arena, metadata)),
    Fact::number("arena_acquisitions", offset_of!(Arena, acquisitions)),
    Fact::place("peak_bytes", &totals::PEAK, 0),
    Fact::place("returned_bytes", &totals::RETURNED, 0),
];

#[inline(always)]
fn slot(index: usize) -> &'static Lock<MaybeUninit<Arena>> {
    &SLOTS[index % MAX_ARENAS].0
}

#[inline(always)]
fn enter(mut guard: Guard<'static, MaybeUninit<Arena>>, index: usize) -> Locked {
    if !totals::is_open(index) {
        open(&mut guard, index);
    }
    // SAFETY: it is open.
    let mut arena = unsafe { Locked::new(guard) };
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
    totals::mark_open(index);
}

#[inline]
pub fn lock(index: usize) -> Locked {
    enter(slot(index).lock(), index)
}

#[inline(always)]
pub(super) fn try_lock(index: usize) -> Option<Locked> {
    slot(index).try_lock().map(|guard| enter(guard, index))
}

/// Whether the arena is open now. It does not wait, as the caller may hold locks that a fork wants.
pub(super) fn try_open(index: usize) -> bool {
    totals::is_open(index) || OPENING.try_lock().map(|_opening| drop(lock(index))).is_some()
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
    Work::Purge.request();
}

/// Runs `action` in the arena that has `address`, if there is one. No arena's lock may be held.
#[inline(always)]
pub fn with_owner<T>(
    address: usize,
    action: impl FnMut(&mut Locked) -> Result<T, Mistake>,
) -> Result<T, Mistake> {
    with_owner_from(lock(directory::likely_arena(address)), action)
}

/// The same, beginning with the arena that most `likely` has it.
#[inline(always)]
pub fn with_owner_from<T>(
    mut likely: Locked,
    mut action: impl FnMut(&mut Locked) -> Result<T, Mistake>,
) -> Result<T, Mistake> {
    let result = action(&mut likely);
    drop(likely);
    match result {
        Err(Mistake::ForeignPointer) => with_any(action),
        result => result,
    }
}

#[cold]
#[inline(never)]
fn with_any<T>(mut action: impl FnMut(&mut Locked) -> Result<T, Mistake>) -> Result<T, Mistake> {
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
        move |arena| arena.free(address),
    )
}

pub fn is_stuck() -> bool {
    totals::open().any(|index| end_lock(index).is_stuck() || slot(index).is_stuck())
}

pub fn hold_for_fork() {
    OPENING.hold_for_fork();
    totals::open().for_each(|index| end_lock(index).hold_for_fork());
    totals::open().for_each(|index| slot(index).hold_for_fork());
    huge_pages::hold_for_fork();
}

pub fn release_after_fork() {
    huge_pages::release_after_fork();
    totals::open().for_each(|index| slot(index).release_after_fork());
    totals::open().for_each(|index| end_lock(index).release_after_fork());
    OPENING.release_after_fork();
}
