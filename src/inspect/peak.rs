//! `MYMALLOC_SNAPSHOT_AT=peak`: each clear new peak replaces the snapshot of the one before.
//!
//! The steps grow with the heap, so all the snapshots together cost a fixed multiple of the last.
//! The figures here change only under the lock for reports.

use crate::heap::Usage;
use crate::options::{At, options};
use crate::{arena, process};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The snapshot is within this fraction of the peak, or within `MIN_STEP`.
const STEP_DIVISOR: usize = 16;
/// For `MYMALLOC_REPORT_DIR` alone, which is meant to stay on in production.
const FOLDER_STEP_DIVISOR: usize = 8;
const MIN_STEP: usize = 256 << 10;
/// Work: the largest heap of which a call of the program's takes a snapshot and a reading itself.
const MOST_BLOCKS_IN_A_CALL: usize = 8192;
const MOST_BYTES_IN_A_CALL: usize = 128 << 20;

/// The size at which the next snapshot is due.
static NEXT: AtomicUsize = AtomicUsize::new(MIN_STEP);
/// The size at this process's latest snapshot.
static WRITTEN: AtomicUsize = AtomicUsize::new(0);

fn has_own_file() -> bool {
    options().snapshot.is_set() && options().snapshot_at == At::Peak
}

pub fn is_watched() -> bool {
    has_own_file() || options().report_dir.is_set()
}

pub fn is_due() -> bool {
    is_watched() && process::peak_bytes() >= NEXT.load(Relaxed)
}

/// Whether a snapshot would take too long for a call of the program's.
pub fn is_slow_to_draw() -> bool {
    let blocks = |usage: Usage| usage.used_blocks + usage.free_blocks;
    arena::all().map(|arena| blocks(arena.heap.usage())).sum::<usize>() > MOST_BLOCKS_IN_A_CALL
}

/// The same for counting the resident pages.
pub fn is_slow_to_measure() -> bool {
    process::peak_bytes() > MOST_BYTES_IN_A_CALL
}

/// Whether a snapshot of this moment could still be called one of the peak.
pub fn is_near() -> bool {
    used_bytes() >= process::peak_bytes() / 4 * 3
}

/// Call after each attempt at a snapshot that was due.
pub fn note_step(is_written: bool) {
    let bytes = process::peak_bytes();
    let divisor = if has_own_file() { STEP_DIVISOR } else { FOLDER_STEP_DIVISOR };
    NEXT.store(bytes + (bytes / divisor).max(MIN_STEP), Relaxed);
    WRITTEN.store(if is_written { bytes } else { 0 }, Relaxed);
}

/// Call in place of an attempt, if the peak has passed by the time that our thread gets to it.
pub fn note_missed() {
    let written = WRITTEN.load(Relaxed);
    note_step(false);
    WRITTEN.store(written, Relaxed);
}

/// Whether this process has no snapshot on file.
pub fn is_missing() -> bool {
    WRITTEN.load(Relaxed) == 0
}

/// Call after a snapshot that was missing has been written.
pub fn note_first() {
    WRITTEN.store(used_bytes().max(1), Relaxed);
}

/// Whether the heap as it is now is nearer to the peak than the snapshot on file.
pub fn is_beaten() -> bool {
    used_bytes() >= WRITTEN.load(Relaxed)
}

fn used_bytes() -> usize {
    let census = process::census();
    census.heap.used_bytes + census.mapped_bytes
}

pub fn forget_parent() {
    WRITTEN.store(0, Relaxed);
}
