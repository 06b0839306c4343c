//! Every system call the allocator makes.
//!
//! Calls go straight to the kernel, so they leave errno alone, are never cancellation points,
//! and cannot be routed through another preloaded library's allocating wrapper.

pub mod file;
pub mod lock;
pub mod memory;
pub mod program_break;
mod syscall;
pub mod task;
pub mod tls;

pub use syscall::{Errno, calls_made, preserving_errno, set_errno};
