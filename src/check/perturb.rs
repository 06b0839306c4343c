//! glibc's `M_PERTURB`: freed blocks are filled with a byte, and fresh ones with its complement.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Only 0 turns it off, although only the low byte is used.
static VALUE: AtomicUsize = AtomicUsize::new(0);

pub fn set(value: usize) {
    VALUE.store(value, Relaxed);
}

#[inline(always)]
pub fn freed() -> Option<u8> {
    Some(VALUE.load(Relaxed)).filter(|&value| value != 0).map(|value| value as u8)
}

#[inline(always)]
pub fn fresh() -> Option<u8> {
    freed().map(|byte| !byte)
}
