//! Models of the protocols between threads, run on the real code by `make test-loom`.
//!
//! The crate poses as `core` and `libc`, so each atomic and `Cell` in that code is checked, statics
//! included, and keeps its layout.

#![cfg(loom)]

extern crate core as real_core;
extern crate libc as real_libc;
extern crate self as core;
extern crate self as libc;

#[allow(dead_code, unused_imports, unused_macros, reason = "the layers above are left out")]
#[path = "../../src"]
mod real {
    pub mod cache;
    pub mod heap;
    pub mod hint;
    pub mod mistake;
    pub mod slab;
    pub mod sync;
}

mod checker;
#[path = "../contract/mod.rs"]
mod contract;
mod models;
mod program;
mod stand_ins;

use real::{cache, heap, mistake, slab};
use real_core::*;
use stand_ins::{arena, cell, class, hint, libc::*, options, os, policy, process, sync};
