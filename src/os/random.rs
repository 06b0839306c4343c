//! Chance, for picking samples.

use super::clock;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

const STEP: u64 = 0x9e37_79b9_7f4a_7c15;

static STATE: AtomicU64 = AtomicU64::new(0);

/// SplitMix64, seeded by the clock at its first use.
pub fn random() -> u64 {
    if STATE.load(Relaxed) == 0 {
        STATE.store(mix(clock::since_boot().as_nanos() as u64 ^ STATE.as_ptr() as u64), Relaxed);
    }
    mix(STATE.fetch_add(STEP, Relaxed))
}

/// The same from a thread's own `state`, which starts as 0.
#[inline]
pub fn next(state: &mut u64) -> u64 {
    *state = if *state == 0 { random() } else { state.wrapping_add(STEP) };
    mix(*state)
}

/// Gives a forked child numbers of its own, however coarse the clock is.
pub fn reseed(process: u32) {
    STATE.store(mix(random() ^ u64::from(process)), Relaxed);
}

fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}
