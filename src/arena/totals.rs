//! Figures that each arena publishes, so that others can read them without its lock.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU64, AtomicUsize};

pub const MAX_ARENAS: usize = 64;

#[repr(align(64))]
pub struct Published {
    pub used: AtomicUsize,
    /// The bytes that may be in memory.
    pub backed: AtomicUsize,
    /// Those of them that are whole free pages.
    pub idle: AtomicUsize,
}

static OPEN: AtomicU64 = AtomicU64::new(0);
static PUBLISHED: [Published; MAX_ARENAS] = [const {
    Published { used: AtomicUsize::new(0), backed: AtomicUsize::new(0), idle: AtomicUsize::new(0) }
}; _];
pub static MAPPED: AtomicUsize = AtomicUsize::new(0);
/// The most bytes that were in blocks and mappings at once.
pub static PEAK: AtomicUsize = AtomicUsize::new(0);
/// All bytes ever given back to the system.
pub static RETURNED: AtomicUsize = AtomicUsize::new(0);

#[inline]
pub fn of(arena: usize) -> &'static Published {
    &PUBLISHED[arena % MAX_ARENAS]
}

pub fn note_open(arena: usize) {
    OPEN.fetch_or(1 << arena, Release);
}

#[inline]
pub fn is_open(arena: usize) -> bool {
    OPEN.load(Acquire) >> arena & 1 != 0
}

#[inline]
pub fn has_one_arena() -> bool {
    OPEN.load(Relaxed) == 1
}

/// The arenas in use, which always include the first.
#[inline]
pub fn open() -> impl Iterator<Item = usize> + Clone {
    let without_lowest = |&set: &u64| Some(set & (set - 1)).filter(|&rest| rest != 0);
    core::iter::successors(Some(OPEN.load(Acquire) | 1), without_lowest)
        .map(|set| set.trailing_zeros() as usize)
}

pub fn used_bytes() -> usize {
    open().map(|arena| of(arena).used.load(Relaxed)).sum()
}

#[inline]
pub fn note_peak(used: usize) {
    let total = used + MAPPED.load(Relaxed);
    if total > PEAK.load(Relaxed) {
        PEAK.fetch_max(total, Relaxed);
    }
}
