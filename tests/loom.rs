//! The slab layer alone, built on the model checker's primitives. Run with `make test-loom`.

#![cfg(loom)]
#![allow(dead_code, unused_imports, reason = "the layers above are left out")]
#![allow(clippy::modulo_one, reason = "an outbox has one slot here")]

#[path = "../src/mistake.rs"]
mod mistake;
#[path = "../src/slab/mod.rs"]
mod slab;
