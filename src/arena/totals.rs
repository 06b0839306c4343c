//! Figures that each arena publishes, so that others can read them without its lock. They may be
//! a `REPORT_STEP` out of date.

use crate::policy::limits::REPORT_STEP;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicIsize, AtomicU64, AtomicUsize};

pub const MAX_ARENAS: usize = 64;

#[repr(align(64))]
pub struct Published {
    pub used: AtomicUsize,
    /// The bytes that may be in memory.
    pub backed: AtomicUsize,
    /// The whole free pages that may be in memory, those of its metadata included.
    pub idle: AtomicUsize,
    /// Set by others: see [`super::kept`].
    pub ceiling: AtomicIsize,
}

static OPEN: AtomicU64 = AtomicU64::new(0);
// SAFETY: all zeroes is a valid value.
static PUBLISHED: [Published; MAX_ARENAS] = unsafe { core::mem::zeroed() };
pub static MAPPED: AtomicUsize = AtomicUsize::new(0);
/// The most bytes that were in blocks and mappings at once.
pub static PEAK: AtomicUsize = AtomicUsize::new(0);
/// All bytes ever given back to the system.
pub static RETURNED: AtomicUsize = AtomicUsize::new(0);

#[inline]
pub fn of(arena: usize) -> &'static Published {
    &PUBLISHED[arena % MAX_ARENAS]
}

pub fn mark_open(arena: usize) {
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

pub fn backed_bytes() -> usize {
    open().map(|arena| of(arena).backed.load(Relaxed)).sum()
}

/// Raises the peak when one of several arenas has reached `used` bytes. The others' figures are on cache
/// lines that their threads keep writing to, so they are read only if they could make a peak.
#[inline(never)]
pub fn raise_peak_for(arena: usize, used: usize) {
    static MOST_USED: [AtomicUsize; MAX_ARENAS] = [const { AtomicUsize::new(0) }; _];
    let most = |arena: usize| &MOST_USED[arena % MAX_ARENAS];
    let is_record = used > most(arena).load(Relaxed);
    if is_record {
        most(arena).store(used, Relaxed);
    }
    // The first arena has no record of the time when it was alone.
    let others = open().filter(|&it| it != arena).map(|it| match most(it).load(Relaxed) {
        0 => PEAK.load(Relaxed),
        most => most,
    });
    let could_be = used + others.sum::<usize>() + MAPPED.load(Relaxed);
    if is_record || could_be > PEAK.load(Relaxed) + REPORT_STEP {
        raise_peak(used_bytes());
    }
}

/// Returns how far below the peak the process is.
#[inline]
pub fn raise_peak(used: usize) -> usize {
    let total = used + MAPPED.load(Relaxed);
    PEAK.load(Relaxed).checked_sub(total).unwrap_or_else(|| {
        PEAK.fetch_max(total, Relaxed);
        0
    })
}
