//! The one process-wide allocator.
//!
//! Work on the whole allocator is noted under a lock, and done by the first thread that holds none.
//! Locks nest in this order: the list of our threads, upkeep, the registry of threads, a cache, a pool, a heap's
//! end, an arena, and last the page map, the evidence for huge pages and the list of mappings.

mod allocate;
mod census;
mod countdown;
mod fork;
mod free;
mod interrupted;
pub mod local;
mod lookup;
mod misuse;
pub mod observer;
mod reallocate;
mod requests;
mod sweep;
mod threads;
mod upkeep;

pub use crate::arena::configure;
pub use crate::options::Setting;
pub use allocate::{
    allocate, allocate_plain, allocate_zeroed, try_allocate, try_allocate_aligned,
    try_allocate_block,
};
pub use census::{
    Census, Extent, HELD_ABOVE, MAPPED_ABOVE, census, check, is_stuck, peak_bytes, resident_bytes,
    survey,
};
pub use countdown::{calls_if_due, count_served};
pub use fork::{after_fork_in_child, after_fork_in_parent, before_fork};
pub use free::{diagnose, free, free_sized, try_free, try_usable_size, usable_size};
pub use interrupted::FACTS as DETOUR_FACTS;
#[cfg(feature = "replace-operator-new")]
pub use lookup::owns;
pub use lookup::{block_around, each_live, recognise};
pub use misuse::{Call, count_mistake, mistakes, on_mistake};
pub use observer::FACTS as OBSERVER_FACTS;
pub use reallocate::{reallocate, try_reallocate};
pub use requests::on_sampling_request;
pub use threads::{renew_thread_id, reserve_exit_key};
pub use upkeep::{start_background_purge, trim};
pub use {census::FACTS as CENSUS_FACTS, misuse::FACTS as MISUSE_FACTS};
pub use {requests::FACTS as REQUEST_FACTS, threads::FACTS as THREAD_FACTS};
