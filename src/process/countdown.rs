//! A thread's one count of its allocations, for the clock, the profiler and the sampled checker.
//!
//! Its calls are cut into *windows*, and the count runs out at one call of each. That call looks at
//! the clock, and stands for the whole window. While samples are taken it is picked at random, so
//! that small requests, whose bytes the fast path does not count, are counted once on average.

use super::local::{self, CALLS, DRAW, POLLED_AT, REST, WINDOW};
use super::{observer, requests, upkeep};
use crate::class::MAX_SLAB_SIZE;
use crate::os::{clock, random};
use crate::policy::sweep;
use core::ptr::NonNull;

/// Counts a request that no fast path has served. If it is to be a sample, gives its weight, and
/// [`observer::record`] must follow. Otherwise 0.
#[inline(always)]
pub(super) fn count(size: usize) -> usize {
    requests::notice_sampling();
    let calls = if local::count_call() { 0 } else { run_out() };
    if !observer::samples() {
        return 0;
    }
    observer::count(size, if size <= MAX_SLAB_SIZE && local::is_open() { calls } else { 1 })
}

/// Counts a request that the layer above has served itself. It must call [`observer::freeing`] too.
#[inline(always)]
pub fn count_served(block: NonNull<u8>, size: usize) {
    observer::record(count(size), Some(block), size);
}

/// How many calls the request that is about to be counted stands for.
#[inline(always)]
pub fn calls_if_due() -> usize {
    if local::number::<CALLS>() > 0 { 0 } else { local::number::<WINDOW>().max(1) as usize }
}

/// Begins the next window. Returns for how many calls this one can stand in a profile.
#[inline(never)]
fn run_out() -> usize {
    let now = clock::now_ms();
    let is_sweeping = upkeep::poll(now);
    observer::follow(now);
    local::follow_closing();
    let (last, drawn) = (local::number::<WINDOW>() as usize, local::number::<DRAW>() as u64);
    let elapsed = now.saturating_sub(local::number::<POLLED_AT>() as u64);
    let mut window = sweep::pace(last, elapsed, is_sweeping);
    let (mut pick, mut draw) = (window - 1, 0);
    if let interval @ 1.. = observer::interval() {
        // A call stands for a quarter of an interval at most, so it adds little to the error.
        window = window.min(interval / (4 * MAX_SLAB_SIZE)).max(1);
        draw = drawn;
        pick = (((random::next(&mut draw) >> 32) * window as u64) >> 32) as usize;
    }
    local::set_number::<CALLS>(local::number::<REST>() + pick as isize);
    local::set_number::<REST>((window - 1 - pick) as isize);
    local::set_number::<WINDOW>(window as isize);
    local::set_number::<DRAW>(draw as isize);
    local::set_number::<POLLED_AT>(now as isize);
    if drawn == 0 { 1 } else { last }
}
