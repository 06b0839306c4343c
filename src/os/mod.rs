//! Every system call the allocator makes, and what it reads of the dynamic loader.
//!
//! Calls go straight to the kernel, so they leave errno alone, are never cancellation points,

pub mod file;
pub mod helper;
pub mod lock;
pub mod memory;
pub mod program_break;
mod purge_check;
mod syscall;
pub mod task;
pub mod tls;

pub use syscall::{Errno, calls_made, preserving_errno, set_errno};
