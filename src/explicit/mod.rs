//! Explicit heaps: the process's heap code, without slabs, behind a lock of their own.
//!
//! They sit above `malloc`, so their lock is free to allocate when it has to wait.

mod boxed;
mod lock;
mod safe;
mod shared;
mod supply;
#[cfg(test)]
mod tests;

pub use boxed::HeapBox;
pub use safe::{ExplicitHeap, OutOfMemory};
pub use shared::{ReallocError, SharedHeap};

/// A heap's figures at one moment.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct HeapStats {
    /// The bytes in all blocks, used and free, headers included.
    pub heap_bytes: usize,
    /// The usable bytes of the blocks in use.
    pub live_bytes: usize,
    /// The number of blocks in use.
    pub live_blocks: usize,
    /// The bytes in free blocks, headers included.
    pub free_bytes: usize,
    /// The number of free blocks.
    pub free_blocks: usize,
    /// The part of the free bytes that lies above the highest block in use.
    pub top_free_bytes: usize,
    /// The headers of blocks in use, the side tables and the handle.
    pub metadata_bytes: usize,
}

/// One block, as a walk of a heap reports it.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct WalkedBlock {
    /// The address of the payload.
    pub address: usize,
    /// The bytes that the payload holds.
    pub usable_size: usize,
    /// False for a free block.
    pub in_use: bool,
}
