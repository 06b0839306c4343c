//! A malloc replacement for Linux that is fast, small and checked at once.
//!
//! ```
//! #[global_allocator]
//! static ALLOCATOR: mymalloc::MyMalloc = mymalloc::MyMalloc;
//!
//! // A heap of its own for one part of the program.
//! let heap = mymalloc::ExplicitHeap::growable(mymalloc::Policy::BestFit);
//! let primes = heap.alloc([2, 3, 5])?;
//! assert_eq!((primes.len(), heap.stats().live_blocks), (3, 1));
//! # Ok::<(), mymalloc::OutOfMemory>(())
//! ```
//!
//! | type | serves |
//! |---|---|
//! | [`MyMalloc`] | the whole process, with its statistics and profiles; the `MYMALLOC_` variables configure it |
//! | [`ExplicitHeap`] | one part of a program, from the system or from a buffer |
//! | [`CompactArena`] | unaligned bytes from a small buffer, with headers of 1 or 2 bytes |
//!
//! # Features
//!
//! - `replace-malloc` (default) also replaces `malloc` and its relatives, so that libc and other C
//!   code in the process use the same heap. Without it they stay on libc's allocator.
//! - `replace-operator-new` adds C++'s operators. It is meant for `libmymalloc.so`.

#![cfg_attr(not(fuzzing), warn(missing_docs))]
// The model checker builds the parts that it needs by itself: see tests/loom.
#![cfg(not(loom))]

#[cfg(not(all(
    target_os = "linux",
    any(target_env = "gnu", target_env = "musl"),
    target_pointer_width = "64"
)))]
compile_error!("mymalloc needs 64-bit Linux with glibc or musl");

mod abi;
// Parts of the process allocator serve only the C library's interface.
#[cfg_attr(not(feature = "replace-malloc"), allow(dead_code, unused_imports))]
mod arena;
mod backing;
mod cache;
#[cfg_attr(not(feature = "replace-malloc"), allow(dead_code, unused_imports))]
mod check;
mod class;
mod compact;
mod control;
mod destination;
mod explicit;
mod fact;
mod global;
mod heap;
mod hint;
mod inspect;
mod mistake;
mod options;
mod os;
mod output;
mod policy;
#[cfg_attr(not(feature = "replace-malloc"), allow(dead_code, unused_imports))]
mod process;
#[cfg_attr(not(feature = "replace-malloc"), allow(dead_code))]
mod route;
mod slab;
mod sync;

#[cfg(fuzzing)]
pub use compact::model::ModelledArena;
pub use compact::{CompactArena, CompactBlock, CompactError};
pub use control::{ProfileError, Stats, StatsFormat};
pub use explicit::{ExplicitHeap, HeapBox, HeapStats, OutOfMemory, WalkedBlock};
#[cfg(fuzzing)]
pub use explicit::{ReallocError, SharedHeap};
pub use global::MyMalloc;
pub use heap::Policy;
pub use mistake::Mistake;
#[cfg(fuzzing)]
pub use options::Options;
