//! The enumerations that C callers pass in. They arrive as integers and are checked here.

use crate::heap::Policy;
use core::ffi::c_int;

/// Which free block serves a request.
#[repr(C)]
#[derive(Clone, Copy)]
pub enum mymalloc_policy {
    /// The one at the lowest address that fits.
    MYMALLOC_FIRST_FIT = 0,
    /// A smallest one that fits.
    MYMALLOC_BEST_FIT = 1,
}

pub fn policy_from(value: c_int) -> Option<Policy> {
    use mymalloc_policy::*;
    [(MYMALLOC_FIRST_FIT, Policy::FirstFit), (MYMALLOC_BEST_FIT, Policy::BestFit)]
        .into_iter()
        .find_map(|(name, policy)| (name as c_int == value).then_some(policy))
}

/// A figure to read. An unknown key, or one that a heap does not keep, reads as 0.
#[repr(C)]
#[derive(Clone, Copy)]
pub enum mymalloc_stat_key {
    /// The bytes in all blocks, used and free, headers included.
    MYMALLOC_STAT_HEAP_BYTES = 0,
    /// The usable bytes of the blocks that the program holds.
    MYMALLOC_STAT_LIVE_BYTES = 1,
    /// The bytes in free blocks, headers included.
    MYMALLOC_STAT_FREE_BYTES = 2,
    /// The largest request that one free block can serve.
    MYMALLOC_STAT_LARGEST_FREE = 3,
    /// The number of blocks that the program holds.
    MYMALLOC_STAT_LIVE_BLOCKS = 4,
    /// The number of free blocks.
    MYMALLOC_STAT_FREE_BLOCKS = 5,
    /// The part of the free bytes that lies above the highest block in use.
    MYMALLOC_STAT_TOP_FREE_BYTES = 6,
    /// The bytes of bookkeeping: headers of blocks in use, and side tables.
    MYMALLOC_STAT_METADATA_BYTES = 7,
    /// How often a lock shared between threads has been taken.
    MYMALLOC_STAT_LOCK_ACQUISITIONS = 8,
    /// The bytes of large blocks that have their own mappings, outside the heap.
    MYMALLOC_STAT_MAPPED_BYTES = 9,
    /// The bytes of free objects in slabs and caches, ready for requests of their size.
    MYMALLOC_STAT_CACHED_BYTES = 10,
    /// The bytes of the heap and the mappings that are in memory.
    MYMALLOC_STAT_RESIDENT_BYTES = 11,
    /// The bytes given back to the system so far.
    MYMALLOC_STAT_RETURNED_BYTES = 12,
    /// The most bytes that were in used blocks, slabs and mappings at once.
    MYMALLOC_STAT_PEAK_BYTES = 13,
    /// The number of running threads that have a cache.
    MYMALLOC_STAT_THREADS = 14,
    /// The number of system calls that have mapped, unmapped or advised memory.
    MYMALLOC_STAT_SYSTEM_CALLS = 15,
    /// The number of mistakes found in the program, whether reported or only counted.
    MYMALLOC_STAT_MISTAKES = 16,
}

impl mymalloc_stat_key {
    pub fn from_int(value: c_int) -> Option<Self> {
        use mymalloc_stat_key::*;
        [
            MYMALLOC_STAT_HEAP_BYTES,
            MYMALLOC_STAT_LIVE_BYTES,
            MYMALLOC_STAT_FREE_BYTES,
            MYMALLOC_STAT_LARGEST_FREE,
            MYMALLOC_STAT_LIVE_BLOCKS,
            MYMALLOC_STAT_FREE_BLOCKS,
            MYMALLOC_STAT_TOP_FREE_BYTES,
            MYMALLOC_STAT_METADATA_BYTES,
            MYMALLOC_STAT_LOCK_ACQUISITIONS,
            MYMALLOC_STAT_MAPPED_BYTES,
            MYMALLOC_STAT_CACHED_BYTES,
            MYMALLOC_STAT_RESIDENT_BYTES,
            MYMALLOC_STAT_RETURNED_BYTES,
            MYMALLOC_STAT_PEAK_BYTES,
            MYMALLOC_STAT_THREADS,
            MYMALLOC_STAT_SYSTEM_CALLS,
            MYMALLOC_STAT_MISTAKES,
        ]
        .into_iter()
        .find(|&key| key as c_int == value)
    }
}
