//! The smallest objects: slabs cut from an arena's heap, and the pools that keep them.

mod blocks;
mod descriptor;
mod entry;
mod list;
mod objects;
pub mod page_map;
mod pool;
mod slabs;
#[cfg(all(test, not(loom)))]
mod tests;

pub use descriptor::{Divisor, MAX_POOLS, SlabRef, Tag};
pub use entry::{Entry, State};
pub use pool::{
    Pool, add_pool, dissolve, give_back, hold_for_fork, is_stuck, lock, pool_count, pools,
    release_after_fork, start_period,
};
pub use slabs::{ClassUse, period};
#[cfg(not(loom))]
pub use {descriptor::FACTS as DESCRIPTOR_FACTS, pool::FACTS as POOL_FACTS};
