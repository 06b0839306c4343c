//! The one process-wide allocator.
//!
//! Locks nest in this order: the thread registry, a cache's shelf, the central lock.

mod census;
mod central;
mod huge_pages;
pub mod local;
mod mapped;
mod misuse;
pub mod observer;
mod page_map;
mod retention;
mod route;
mod supply;
mod threads;
mod upkeep;

pub use census::{Census, Extent, census, is_stuck, peak_bytes, resident_bytes, survey};
pub use misuse::Call;
pub use route::{
    allocate, allocate_zeroed, free, free_sized, reallocate, try_allocate, try_allocate_further,
    try_free, try_free_remote, usable_size,
};
pub use threads::{
    after_fork_in_child, after_fork_in_parent, before_fork, renew_thread_id, reserve_exit_key,
};
pub use upkeep::{Setting, check, configure, program_has_ended, start_background_purge, trim};
