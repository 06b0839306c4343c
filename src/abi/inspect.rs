//! Looking at the process allocator from C.

use super::keys::mymalloc_stat_key;
use super::status::mymalloc_status;
use crate::process;
use core::ffi::c_int;

/// Reads one figure of the process allocator. `key` is a `mymalloc_stat_key`.
#[unsafe(no_mangle)]
pub extern "C" fn mymalloc_stat(key: c_int) -> usize {
    use mymalloc_stat_key::*;
    let Some(key) = mymalloc_stat_key::from_int(key) else { return 0 };
    let census = process::census(drop);
    match key {
        MYMALLOC_STAT_HEAP_BYTES => census.heap_bytes(),
        MYMALLOC_STAT_LIVE_BYTES => census.live_bytes,
        MYMALLOC_STAT_FREE_BYTES => census.heap.free_bytes,
        MYMALLOC_STAT_LARGEST_FREE => census.largest_free,
        MYMALLOC_STAT_LIVE_BLOCKS => census.live_blocks,
        MYMALLOC_STAT_FREE_BLOCKS => census.heap.free_blocks,
        MYMALLOC_STAT_TOP_FREE_BYTES => census.heap.top_bytes,
        MYMALLOC_STAT_METADATA_BYTES => census.overhead_bytes + census.side_bytes,
        MYMALLOC_STAT_LOCK_ACQUISITIONS => census.lock_acquisitions,
    }
}

/// Verifies every header, link and index of the process heap. Other threads may keep running.
/// Returns `MYMALLOC_OK` or `MYMALLOC_CORRUPTED`.
#[unsafe(no_mangle)]
pub extern "C" fn mymalloc_check() -> mymalloc_status {
    process::check().map_or(mymalloc_status::MYMALLOC_CORRUPTED, |()| mymalloc_status::MYMALLOC_OK)
}
