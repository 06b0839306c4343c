//! The light and the heavy barrier. Of two that meet, one is ordered before the other. Two light
//! ones order nothing, and nor does a heavy one towards a thread that has no light one.

use crate::checker::per_run::PerRun;
use crate::checker::{MAX_THREADS, thread};
use crate::sync::atomic::{AtomicU8, Ordering};
use std::cell::Cell;

pub static IS_AVAILABLE: PerRun<Cell<bool>> = PerRun(|| Cell::new(true));
static MEETING_POINTS: [AtomicU8; MAX_THREADS] = [const { AtomicU8::new(0) }; _];

pub fn compiler_fence(_: Ordering) {
    MEETING_POINTS[thread()].swap(0, Ordering::AcqRel);
}

pub fn on_all_threads() -> bool {
    if IS_AVAILABLE.get() {
        MEETING_POINTS.iter().for_each(|point| _ = point.swap(0, Ordering::AcqRel));
    }
    IS_AVAILABLE.get()
}
