//! Where blocks come from: a few heaps, each under its own lock, and mappings.
//!
//! Any thread may free into any arena. No thread holds two of these locks at once, except for a fork.

pub mod directory;
mod heaps;
mod huge_pages;
mod locks;
pub mod mappings;
pub mod pending;
mod purge;
mod retention;
mod settings;
mod source;
pub mod totals;
mod turnover;

pub use heaps::{Arena, note_search, step_for};
pub use huge_pages::deserves_huge_pages;
pub use locks::{
    Affinity, Locked, all, configure, free, hold_for_fork, is_stuck, lock, release_after_fork,
    start, with_owner,
};
pub use purge::{purge_all, purge_excess, tick};
