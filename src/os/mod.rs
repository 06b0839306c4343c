//! Every system call the allocator makes, and what it reads of the dynamic loader.
//!
//! Calls go straight to the kernel, so they leave errno alone, are never cancellation points,
//! and cannot be routed through another preloaded library's allocating wrapper.

pub mod barrier;
pub mod c_library;
pub mod clock;
pub mod detour;
pub mod discard;
pub mod elf;
pub mod file;
pub mod guard_regions;
pub mod helper;
pub mod huge_pages;
pub mod loaded;
pub mod lock;
pub mod memory;
pub mod objects;
pub mod procfs;
pub mod program_break;
mod protection;
pub mod random;
pub mod resident;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub mod seccomp;
pub mod shared;
pub mod signal;
pub mod stack;
mod syscall;
pub mod task;
pub mod tls;
pub mod untrusted;
// The archive for glibc is linked with the libgcc that goes with the program's glibc.
#[cfg(any(feature = "replace-operator-new", not(target_env = "gnu")))]
mod unwind_tables;

pub use loaded::is_process_malloc;
pub use protection::protect;
pub use syscall::{Errno, FACTS, calls_made, preserving_errno, set_errno};
