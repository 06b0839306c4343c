//! Tests of `stats`, `map`, `trim`, `top`, `report` and `leaks` on running processes and core files.

mod cores;
mod leaks;
mod reading;
mod refusals;
mod running;
#[allow(dead_code)]
#[path = "../inspect/support.rs"]
mod support;
mod trim;
mod watching;
