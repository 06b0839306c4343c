//! Statistics, snapshots and profiles from C.

use super::heap::{mymalloc_heap, shared};
use super::keys::mymalloc_stat_key;
use super::status::mymalloc_status::{self, *};
use crate::inspect::{self, Moment, Target};
use crate::options::options;
use crate::os::{self, Errno};
use crate::process;
use core::ffi::{CStr, c_char, c_int};

/// Reads one figure of the process heap. `key` is a `mymalloc_stat_key`.
#[unsafe(no_mangle)]
pub extern "C" fn mymalloc_stat(key: c_int) -> usize {
    use mymalloc_stat_key::*;
    let Some(key) = mymalloc_stat_key::from_int(key) else { return 0 };
    let census = process::census;
    match key {
        MYMALLOC_STAT_HEAP_BYTES => census().heap_bytes(),
        MYMALLOC_STAT_LIVE_BYTES => census().live_bytes,
        MYMALLOC_STAT_FREE_BYTES => census().heap.free_bytes,
        MYMALLOC_STAT_LARGEST_FREE => census().largest_free,
        MYMALLOC_STAT_LIVE_BLOCKS => census().live_blocks,
        MYMALLOC_STAT_FREE_BLOCKS => census().heap.free_blocks,
        MYMALLOC_STAT_TOP_FREE_BYTES => census().heap.top_bytes,
        MYMALLOC_STAT_METADATA_BYTES => census().metadata_bytes(),
        MYMALLOC_STAT_LOCK_ACQUISITIONS => census().lock_acquisitions,
        MYMALLOC_STAT_MAPPED_BYTES => census().mapped_bytes,
        MYMALLOC_STAT_CACHED_BYTES => census().cached_bytes,
        MYMALLOC_STAT_RESIDENT_BYTES => process::resident_bytes(),
        MYMALLOC_STAT_RETURNED_BYTES => census().returned_bytes,
        MYMALLOC_STAT_PEAK_BYTES => process::peak_bytes(),
        MYMALLOC_STAT_THREADS => census().threads.running,
        MYMALLOC_STAT_SYSTEM_CALLS => os::calls_made(),
        MYMALLOC_STAT_MISTAKES => process::mistakes(),
    }
}

/// Verifies every header, link and index of the process heap. Other threads may keep running.
/// Where there are none, it also verifies the bound on the free memory that is kept.
/// Returns `MYMALLOC_OK` or `MYMALLOC_CORRUPTED`.
#[unsafe(no_mangle)]
pub extern "C" fn mymalloc_check() -> mymalloc_status {
    process::check().map_or(MYMALLOC_CORRUPTED, |()| MYMALLOC_OK)
}

/// Writes the layout of the process heap to a file for `mymalloc map`. `%p` in `path` stands for
/// the process id. Returns `MYMALLOC_IO_ERROR`, with errno set, if the file cannot be written.
/// A file that holds anything but a snapshot is left alone, with `EEXIST`.
///
/// # Safety
/// `path` must be a string or NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mymalloc_snapshot(path: *const c_char) -> mymalloc_status {
    // SAFETY: passed on to the caller.
    unsafe { write_to(path, |target| inspect::snapshot::of_process(target, Moment::Request)) }
}

/// Writes the layout of an explicit heap, as `mymalloc_snapshot` does the process heap's.
///
/// # Safety
/// `heap` must be a live heap or NULL, and `path` a string or NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mymalloc_heap_snapshot(
    heap: *mut mymalloc_heap,
    path: *const c_char,
) -> mymalloc_status {
    // SAFETY: passed on to the caller.
    let Some(heap) = (unsafe { shared(heap) }) else { return MYMALLOC_INVALID_ARGUMENT };
    let write = |target: Target| heap.with_heap(|heap| inspect::snapshot::of_heap(target, heap));
    // SAFETY: passed on to the caller.
    unsafe { write_to(path, write) }
}

/// Writes the profile so far to a file for `mymalloc top` or pprof, as `mymalloc_snapshot` does.
/// Returns `MYMALLOC_INVALID_ARGUMENT` unless the program was started with `MYMALLOC_PROFILE` or
/// `MYMALLOC_REPORT_DIR`, or has called `mymalloc_profile_start`.
///
/// # Safety
/// `path` must be a string or NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mymalloc_profile(path: *const c_char) -> mymalloc_status {
    if !inspect::profile::was_started() {
        return MYMALLOC_INVALID_ARGUMENT;
    }
    // SAFETY: passed on to the caller.
    unsafe { write_to(path, |target| inspect::profile::write(target, Moment::Request, None)) }
}

/// Forgets any earlier profile, and samples one allocation in every `interval` bytes from now on;
/// 0 means `MYMALLOC_PROFILE_INTERVAL`. Other threads follow within a few hundred allocations.
/// Returns `MYMALLOC_INVALID_ARGUMENT` if allocations are being sampled already.
#[unsafe(no_mangle)]
pub extern "C" fn mymalloc_profile_start(interval: usize) -> mymalloc_status {
    let interval = if interval == 0 { options().profile_interval } else { interval };
    if inspect::profile::start(interval) { MYMALLOC_OK } else { MYMALLOC_INVALID_ARGUMENT }
}

/// Ends sampling. `mymalloc_profile` then writes the profile as it was at this moment.
/// Returns `MYMALLOC_INVALID_ARGUMENT` if allocations are not being sampled.
#[unsafe(no_mangle)]
pub extern "C" fn mymalloc_profile_stop() -> mymalloc_status {
    if inspect::profile::stop() { MYMALLOC_OK } else { MYMALLOC_INVALID_ARGUMENT }
}

/// # Safety
/// `path` must be a string or NULL.
unsafe fn write_to(
    path: *const c_char,
    write: impl FnOnce(Target) -> Result<(), Errno>,
) -> mymalloc_status {
    if path.is_null() {
        return MYMALLOC_INVALID_ARGUMENT;
    }
    // SAFETY: passed on to the caller.
    match write(Target::Given(unsafe { CStr::from_ptr(path) })) {
        Ok(()) => MYMALLOC_OK,
        Err(Errno(errno)) => {
            os::set_errno(errno);
            MYMALLOC_IO_ERROR
        }
    }
}
