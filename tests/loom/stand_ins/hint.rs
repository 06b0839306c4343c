//! Both `crate::hint` and `core::hint`.

pub use crate::real::hint::*;
pub use std::hint::{assert_unchecked, select_unpredictable, spin_loop};
