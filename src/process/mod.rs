//! The one process-wide allocator.
//!
//! Locks nest in this order: upkeep, the registry of threads, a cache, a pool, an arena.

mod allocate;
mod census;
mod free;
pub mod local;
mod misuse;
pub mod observer;
mod probes;
mod reallocate;
mod threads;
mod upkeep;

pub use crate::arena::configure;
pub use crate::options::Setting;
#[cfg(feature = "replace-operator-new")]
pub use allocate::open_operator_paths;
pub use allocate::{
    allocate, allocate_plain, allocate_zeroed, try_allocate, try_allocate_aligned,
    try_allocate_any, try_allocate_further,
};
pub use census::{Census, Extent, census, check, is_stuck, peak_bytes, resident_bytes, survey};
pub use free::{free, free_sized, try_free, usable_size};
pub use misuse::Call;
pub use reallocate::{reallocate, try_reallocate};
pub use threads::{renew_thread_id, reserve_exit_key};
pub use upkeep::{
    after_fork_in_child, after_fork_in_parent, before_fork, start_background_purge, trim,
};
