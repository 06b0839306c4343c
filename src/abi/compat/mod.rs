//! The calls that jemalloc and gperftools add to C's. A program that was linked with either would
//! otherwise take some of its memory from there, and pass blocks between the two heaps.
//!
//! Only the shared library has them: in an archive they would clash with those libraries.

mod blocks;
mod gperftools;
mod jemalloc;
mod mallctl;
mod totals;
