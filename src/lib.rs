//! A malloc replacement for Linux that is fast, small and checked at once.

mod abi;
mod backing;
mod compact;
mod explicit;
mod global;
mod heap;
mod inspect;
mod mistake;
mod os;
mod process;
mod slab;

#[cfg(fuzzing)]
pub use compact::model::ModelledArena;
pub use compact::{CompactArena, CompactBlock, CompactError};
pub use explicit::{ExplicitHeap, HeapBox, HeapStats, OutOfMemory, WalkedBlock};
#[cfg(fuzzing)]
pub use explicit::{ReallocError, SharedHeap};
pub use global::MyMalloc;
pub use heap::Policy;
pub use mistake::Mistake;
#[cfg(fuzzing)]
pub use process::options::Options;
