//! The allocator's decisions: numbers in, decisions out. Nothing here has a lock, a static or a
//! system call, and time and chance are arguments.
//!
//! Each rule serves one of the five bounds in `docs/design.md`: Kept, Held, Work, Steady and Room.

pub mod capacity;
pub mod huge;
pub mod idle;
pub mod limits;
pub mod placement;
pub mod sweep;
#[cfg(all(test, not(loom)))]
mod tests;
