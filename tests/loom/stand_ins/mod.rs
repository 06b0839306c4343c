//! What lies below the code under test.

#![allow(dead_code, reason = "the code under test need not use all of it")]

pub mod arena;
mod atomic;
pub mod cell;
pub mod class;
pub mod heap;
pub mod hint;
pub mod libc;
pub mod options;
pub mod os;
pub mod policy;
pub mod process;
pub mod sync;
pub mod thread;
