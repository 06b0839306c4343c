//! `MYMALLOC_SNAPSHOT_AT=peak`: each clear new peak replaces the snapshot of the one before.
//!
//! The steps grow with the heap, so all the snapshots together cost a fixed multiple of the last.

use super::{Moment, snapshot, write_file};
use crate::options::options;
use crate::os::lock::Lock;
use crate::process;

/// The snapshot is within this fraction of the peak, or within `MIN_STEP`.
const STEP_DIVISOR: usize = 16;
const MIN_STEP: usize = 256 << 10;

struct Peak {
    /// The size at which the next snapshot is due.
    next: usize,
    /// The size at this process's latest snapshot.
    written: usize,
}

static PEAK: Lock<Peak> = Lock::new(Peak { next: MIN_STEP, written: 0 });

pub fn consider() {
    let mut peak = PEAK.lock();
    let bytes = process::peak_bytes();
    if bytes >= peak.next {
        let ok = write_file(&options().snapshot, None, Moment::Peak, snapshot::of_process);
        // After a failure, which has been reported, only the exit tries again.
        *peak = match ok {
            true => Peak { next: bytes + (bytes / STEP_DIVISOR).max(MIN_STEP), written: bytes },
            false => Peak { next: usize::MAX, written: 0 },
        };
    }
}

/// Whether the heap as it is now is nearer to the peak than the snapshot on file.
pub fn is_beaten_at_exit() -> bool {
    let census = process::census();
    // A thread that has the lock is most likely writing a newer one.
    PEAK.try_lock().is_some_and(|mut peak| {
        peak.next = usize::MAX;
        census.heap.used_bytes + census.mapped_bytes >= peak.written
    })
}

pub fn hold_for_fork() {
    PEAK.hold_for_fork();
}

pub fn release_after_fork() {
    PEAK.release_after_fork();
}

pub fn forget_parent() {
    if let Some(mut peak) = PEAK.try_lock() {
        peak.written = 0;
    }
}
