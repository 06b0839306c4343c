//! How the layer above watches allocation without this one knowing it. No lock is held during any
//! of its calls, and allocations made inside them are not sampled.

use super::{local, probes};
use crate::class::Class;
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
    follow(0);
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

/// Ends sampling if its time is up, and has this thread's fast paths follow a start or a stop.
#[inline]
pub fn follow(now_ms: u64) {
    if now_ms >= UNTIL_MS.load(Relaxed) {
        UNTIL_MS.store(u64::MAX, Relaxed);
        INTERVAL.store(0, Relaxed);
    }
    if local::counts_calls() && local::is_sampled() != samples() {
        crate::hint::cold_path();
        local::attach(local::cache::<{ local::OWN }>(), samples());
        draw_afresh();
    } else if !samples() {
        local::set_until_sample(0);
    }
}

/// Forgets which of this thread's bytes were to be sampled. Forked workers would all pick the same.
pub fn draw_afresh() {
    local::set_until_sample(samples().into());
    local::set_after_sample(0);
    probes::draw_afresh();
}

#[inline(always)]
fn sampler() -> Option<&'static Sampler> {
    samples().then(|| SAMPLER.get())?
}

/// Counts `size` bytes off. If that makes a sample due, [`record`] must follow. `class` is where
/// the fast path would have looked.
#[inline(always)]
pub(super) fn is_due(size: usize, class: impl FnOnce() -> Option<Class>) -> bool {
    samples() && count(size, if probes::is_due() { probes::weigh(class(), interval()) } else { 1 })
}

#[inline(always)]
fn count(size: usize, weight: usize) -> bool {
    let (left, bytes) = (local::until_sample().max(1), size.saturating_mul(weight));
    local::set_until_sample(if bytes < left { left - bytes } else { left });
    local::set_number::<{ local::WEIGHT }>(weight as isize);
    bytes >= left
}

#[inline(always)]
pub(super) fn samples() -> bool {
    interval() != 0
}

/// Counts a request that the layer above has served itself. It must call [`freeing`] too.
#[inline(always)]
pub fn allocated(block: NonNull<u8>, size: usize, align: usize) {
    record(is_due(size, || Class::of_aligned(size, align)), Some(block), size);
}

/// Runs `task`, whose requests are not the program's, and so are not counted.
#[inline(always)]
pub fn unsampled<T>(task: impl FnOnce() -> T) -> T {
    if !samples() {
        return task();
    }
    let left = local::until_sample();
    local::set_until_sample(usize::MAX);
    let result = task();
    local::set_until_sample(left);
    result
}

/// Passes `block` on.
#[inline(always)]
pub(super) fn record(is_due: bool, block: Option<NonNull<u8>>, size: usize) -> Option<NonNull<u8>> {
    if is_due {
        sample(block, size);
    }
    block
}

#[cold]
fn sample(block: Option<NonNull<u8>>, size: usize) {
    if let (Some(sampler), Some(block)) = (sampler(), block)
        && !helper::is_allocating()
    {
        let (until_sample, after_sample) =
            (local::until_sample().saturating_sub(1), local::after_sample());
        local::set_until_sample(usize::MAX);
        let next = (sampler.allocated)(
            block.as_ptr() as usize,
            size,
            local::number::<{ local::WEIGHT }>() as usize,
            Countdown { until_sample, after_sample },
        );
        local::set_until_sample(next.until_sample.saturating_add(1));
        local::set_after_sample(next.after_sample);
        probes::wake();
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
