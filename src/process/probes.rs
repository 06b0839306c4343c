//! Sampling the fast paths, which count calls and not bytes.
//!
//! A path's calls are cut into windows, and its count is set to run out at one call of each, picked
//! at random. That call is a *probe*: if the path would have served it, it stands for all the calls
//! of a window. Every request that the fast path does not serve stands for itself. So each byte is
//! counted once on average.

use super::local::{self, DELETE, MALLOC, MALLOC_DRAW, NEW, NEW_DRAW, OTHER, OWN};
use crate::class::{Class, MAX_SLAB_SIZE};
use crate::os::clock;

/// A count that has just run out.
const RUN_OUT: isize = -1;
/// The path is closed, and its calls are not probes.
const CLOSED: isize = -2;
const LONGEST_WINDOW: usize = 128;

#[inline(always)]
pub fn is_due() -> bool {
    local::number::<MALLOC>() == RUN_OUT || local::number::<NEW>() == RUN_OUT
}

fn window(interval: usize) -> usize {
    // A probe stands for a quarter of an interval at most, so it adds little to the error.
    (interval / (4 * MAX_SLAB_SIZE)).min(LONGEST_WINDOW)
}

/// How many calls the current one stands for as a probe, or 0.
#[inline(always)]
pub fn calls_if_due(interval: usize) -> usize {
    if local::is_sampled() && is_due() { window(interval) } else { 0 }
}

/// How many requests this one stands for. Call if a probe [`is_due`].
#[inline(never)]
pub fn weigh(class: Option<Class>, interval: usize) -> usize {
    let window = window(interval);
    let may_open = window > 1 && local::is_sampled();
    let cache = local::cache::<OWN>();
    let was_open = if local::number::<MALLOC>() == RUN_OUT {
        reopen::<MALLOC, MALLOC_DRAW>(window, may_open)
    } else {
        // The operators take their fast paths only once they are known not to be replaced.
        reopen::<NEW, NEW_DRAW>(window, may_open && core::ptr::eq(local::cache::<DELETE>(), cache))
    };
    // The calls in between did not count towards the next look at the clock.
    local::set_number::<OTHER>(local::number::<OTHER>() - window as isize);
    let is_served = class.is_some_and(|class| class.is_in_slabs() && cache.has(class));
    if was_open && is_served { window } else { 1 }
}

/// Lets a path run to its pick in the next window. False if there was no window before.
fn reopen<const PATH: usize, const DRAW: usize>(window: usize, may_open: bool) -> bool {
    let pick = |draw: u64| (((draw >> 32) * window as u64) >> 32) as isize;
    let last = local::number::<DRAW>() as u64;
    let (seed, rest) = match last {
        0 => (clock::since_boot().as_nanos() as u64, 0),
        _ => (last, window as isize - 1 - pick(last)),
    };
    // Knuth's linear congruential generator, of which only the high bits are used.
    let draw = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
    local::set_number::<PATH>(if may_open { rest + pick(draw) } else { CLOSED });
    local::set_number::<DRAW>(if may_open { draw as isize } else { 0 });
    last != 0
}

/// Makes the next call of each path a probe that stands for itself, and that picks a new seed.
pub fn draw_afresh() {
    local::set_number::<MALLOC>(0);
    local::set_number::<NEW>(0);
    local::set_number::<MALLOC_DRAW>(0);
    local::set_number::<NEW_DRAW>(0);
}

/// Makes the next call of each closed path a probe, which opens the path if it may be.
pub fn wake() {
    if local::number::<MALLOC>() <= CLOSED {
        local::set_number::<MALLOC>(0);
    }
    if local::number::<NEW>() <= CLOSED {
        local::set_number::<NEW>(0);
    }
}
