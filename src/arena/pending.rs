//! Work that was noticed under a lock, and waits until its thread holds none.

use crate::policy::limits::LEAST_STEP;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

#[derive(Clone, Copy)]
pub enum Work {
    /// An arena has taken another step of fresh pages.
    Sweep = 1,
    /// There may be too many idle pages.
    Purge = 2,
    /// A heap was found damaged, and has been repaired.
    Report = 4,
    /// A sample of fresh pages is due to be read.
    Judge = 8,
}

static PENDING: AtomicUsize = AtomicUsize::new(0);
/// The fresh bytes after which an arena asks for a sweep.
pub static SWEEP_AFTER: AtomicUsize = AtomicUsize::new(LEAST_STEP);
static FRESH: AtomicUsize = AtomicUsize::new(0);
static MAPPED: AtomicUsize = AtomicUsize::new(0);
static DAMAGED_AT: AtomicUsize = AtomicUsize::new(0);

#[inline(always)]
pub fn any() -> bool {
    PENDING.load(Relaxed) != 0
}

impl Work {
    pub fn is_pending(self) -> bool {
        PENDING.load(Relaxed) & self as usize != 0
    }

    pub fn request(self) {
        if !self.is_pending() {
            PENDING.fetch_or(self as usize, Release);
        }
    }

    /// True for one of the threads that ask.
    pub fn take(self) -> bool {
        self.is_pending() && PENDING.fetch_and(!(self as usize), Acquire) & self as usize != 0
    }
}

/// An arena has taken so many bytes of fresh pages.
pub fn request_sweep(fresh: usize) {
    FRESH.fetch_add(fresh, Relaxed);
    Work::Sweep.request();
}

/// So many bytes have been mapped, and are likely to be written.
pub fn request_room(mapped: usize) {
    MAPPED.fetch_add(mapped, Relaxed);
    Work::Sweep.request();
}

/// Those two figures since the last sweep.
pub fn take_sweep() -> Option<(usize, usize)> {
    Work::Sweep.take().then(|| (FRESH.swap(0, Relaxed), MAPPED.swap(0, Relaxed)))
}

#[cold]
pub fn note_damage(address: usize) {
    DAMAGED_AT.store(address, Relaxed);
    Work::Report.request();
}

pub fn take_damage() -> Option<usize> {
    Work::Report.take().then(|| DAMAGED_AT.load(Relaxed))
}
