//! Tests of `stats`, `map`, `trim`, `top` and `report` on running processes and core files.

mod cores;
mod reading;
mod refusals;
mod running;
#[allow(dead_code)]
#[path = "../inspect/support.rs"]
mod support;
mod trim;
mod watching;
