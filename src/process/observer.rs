//! How the layer above watches allocation without this one knowing it. No lock is held during any
//! of its calls, and allocations made inside them are not sampled.

use super::local::{self, AFTER_SAMPLE, CALLS, DRAW, REST, UNTIL_SAMPLE};
use crate::fact::Fact;
use crate::os::{clock, helper};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::OnceLock;

pub struct Sampler {
    /// A block, never a slab object, that has used up the thread's countdown. Gives the next.
    /// It was counted as `weight` blocks of its size.
    pub allocated: fn(address: usize, size: usize, weight: usize, Countdown) -> Countdown,
    /// Any block that is not a slab object, sampled or not, just before it is freed or resized.
    pub freeing: fn(address: usize),
}

/// A thread's place among the bytes that it allocates. It starts as zeroes.
#[derive(Clone, Copy, Default)]
pub struct Countdown {
    /// The bytes that may pass before the next sampled one.
    pub until_sample: usize,
    /// Kept for the sampler.
    pub after_sample: usize,
}

static GREW: OnceLock<fn()> = OnceLock::new();
static SAMPLER: OnceLock<Sampler> = OnceLock::new();
/// The mean number of bytes between samples, or 0 while none are taken.
static INTERVAL: AtomicUsize = AtomicUsize::new(0);
/// When sampling ends by itself, by [`clock::now_ms`].
static UNTIL_MS: AtomicU64 = AtomicU64::new(u64::MAX);

pub const FACTS: &[Fact] = &[Fact::place("sampling_interval", &INTERVAL, 0)];

/// Has `grew` called after each request that the heap or a new slab served, or that failed; see
/// [`super::peak_bytes`].
pub fn watch_growth(grew: fn()) {
    GREW.get_or_init(|| grew);
}

/// This thread begins at once, and each other one at its next look at the clock.
pub fn start_sampling(sampler: Sampler, interval: usize, until_ms: Option<u64>) {
    SAMPLER.get_or_init(|| sampler);
    UNTIL_MS.store(until_ms.unwrap_or(u64::MAX), Relaxed);
    INTERVAL.store(interval, Release);
    draw_afresh();
}

/// The sampler hears no more, not even of frees.
pub fn stop_sampling() {
    INTERVAL.store(0, Relaxed);
    follow(0);
}

/// 0 while no samples are taken.
#[inline(always)]
pub fn interval() -> usize {
    INTERVAL.load(Acquire)
}

/// Ends sampling if its time is up, and has this thread's fast paths follow a stop.
#[inline]
pub fn follow(now_ms: u64) {
    if now_ms >= UNTIL_MS.load(Relaxed) {
        UNTIL_MS.store(u64::MAX, Relaxed);
        INTERVAL.store(0, Relaxed);
    }
    if !samples() {
        set_until_sample(0);
    }
}

/// Forgets which of this thread's bytes were to be sampled. Forked workers would all pick the same.
pub fn draw_afresh() {
    set_until_sample(1);
    local::set_number::<AFTER_SAMPLE>(0);
    local::set_number::<CALLS>(0);
    local::set_number::<REST>(0);
    local::set_number::<DRAW>(0);
}

/// The bytes that a request must reach to be a sample. 0 if the thread takes none.
#[inline(always)]
pub(super) fn until_sample() -> usize {
    local::number::<UNTIL_SAMPLE>() as usize
}

#[inline(always)]
pub(super) fn set_until_sample(bytes: usize) {
    local::set_number::<UNTIL_SAMPLE>(bytes as isize);
}

/// Whether this thread is inside the sampler, or [`unsampled`].
pub(super) fn is_suspended() -> bool {
    until_sample() > usize::MAX / 2
}

#[inline(always)]
fn sampler() -> Option<&'static Sampler> {
    samples().then(|| SAMPLER.get())?
}

/// Counts off `size` bytes, `weight` times. Returns that if it makes a sample due, and otherwise 0.
#[inline(always)]
pub(super) fn count(size: usize, weight: usize) -> usize {
    let (left, bytes) = (until_sample().max(1), size.saturating_mul(weight));
    set_until_sample(if bytes < left { left - bytes } else { left });
    if bytes < left { 0 } else { weight }
}

#[inline(always)]
pub(super) fn samples() -> bool {
    interval() != 0
}

/// Runs `task`, whose requests are not the program's, and so are not counted.
#[inline(always)]
pub fn unsampled<T>(task: impl FnOnce() -> T) -> T {
    if !samples() {
        return task();
    }
    let left = until_sample();
    set_until_sample(usize::MAX);
    let result = task();
    set_until_sample(left);
    result
}

/// Passes `block` on. It is a sample unless its `weight` is 0.
#[inline(always)]
pub(super) fn record(
    weight: usize,
    block: Option<NonNull<u8>>,
    size: usize,
) -> Option<NonNull<u8>> {
    if weight != 0 {
        sample(block, size, weight);
    }
    block
}

#[cold]
fn sample(block: Option<NonNull<u8>>, size: usize, weight: usize) {
    if let (Some(sampler), Some(block)) = (sampler(), block)
        && !helper::is_allocating()
    {
        let after_sample = local::number::<AFTER_SAMPLE>() as usize;
        let countdown = Countdown { until_sample: until_sample().saturating_sub(1), after_sample };
        set_until_sample(usize::MAX);
        let next = (sampler.allocated)(block.as_ptr() as usize, size, weight, countdown);
        set_until_sample(next.until_sample.saturating_add(1));
        local::set_number::<AFTER_SAMPLE>(next.after_sample as isize);
        follow(clock::now_ms());
    }
}

#[inline]
pub fn freeing(address: usize) {
    if let Some(sampler) = sampler() {
        (sampler.freeing)(address);
    }
}

#[inline]
pub fn grew() {
    if let Some(grew) = GREW.get()
        && !helper::is_allocating()
    {
        grew();
    }
}
