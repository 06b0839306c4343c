//! Where blocks come from: a few heaps, each under its own lock, and mappings.
//!
//! Any thread may free into any arena. No thread holds the locks of two at once, except for a fork.

mod affinity;
mod contract;
pub mod directory;
mod gaps;
mod guard;
mod heaps;
pub mod huge_pages;
pub mod kept;
mod locks;
pub mod mappings;
pub mod pending;
pub mod purge;
mod settings;
mod source;
#[cfg(test)]
mod tests;
pub mod totals;
mod turnover;

pub use affinity::Affinity;
pub use contract::Blocks;
pub use guard::Locked;
pub use locks::{
    FACTS, HEAP_FACTS, all, configure, free, hold_for_fork, is_stuck, lock, release_after_fork,
    start, with_owner, with_owner_from,
};
