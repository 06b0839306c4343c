//! The real policies, with batches so short that a stack fills within a small heap.

#[path = "../../../src/policy/capacity.rs"]
pub mod capacity;
#[path = "../../../src/policy/placement.rs"]
pub mod placement;
#[path = "../../../src/policy/limits.rs"]
mod real_limits;
#[path = "../../../src/policy/sweep.rs"]
pub mod sweep;

pub mod limits {
    pub use super::real_limits::*;

    pub const BATCH_BYTES: usize = 1024;
}
