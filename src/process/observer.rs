//! How the layer above watches allocation without this one knowing it. No lock is held during any
//! of its calls, and allocations made inside them are not sampled.

use super::{local, probes};
use crate::class::Class;
use crate::os::helper;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr};

pub struct Observer {
    /// Given only if the options ask for a profile.
    pub sampler: Option<Sampler>,
    /// Called after each request that the heap or a new slab served; see [`super::peak_bytes`].
    pub grew: Option<fn()>,
}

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

static OBSERVER: AtomicPtr<Observer> = AtomicPtr::new(ptr::null_mut());

static SAMPLES: AtomicBool = AtomicBool::new(false);

pub fn install(observer: &'static Observer) {
    SAMPLES.store(observer.sampler.is_some(), Relaxed);
    OBSERVER.store(ptr::from_ref(observer).cast_mut(), Release);
}

#[inline(always)]
fn current() -> Option<&'static Observer> {
    // SAFETY: only static references are stored.
    unsafe { OBSERVER.load(Acquire).as_ref() }
}

#[inline(always)]
fn sampler() -> Option<&'static Sampler> {
    current()?.sampler.as_ref()
}

/// Counts `size` bytes off. If that makes a sample due, [`record`] must follow. `class` is where
/// the fast path would have looked.
#[inline(always)]
pub(super) fn is_due(size: usize, class: impl FnOnce() -> Option<Class>) -> bool {
    samples() && count(size, if probes::is_due() { probes::weigh(class()) } else { 1 })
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
    SAMPLES.load(Relaxed)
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
        let (until_sample, after_sample) = (local::until_sample() - 1, local::after_sample());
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
    }
}

#[inline]
pub(super) fn freeing(address: usize) {
    if let Some(sampler) = sampler() {
        (sampler.freeing)(address);
    }
}

#[inline]
pub(super) fn grew() {
    if let Some(grew) = current().and_then(|observer| observer.grew)
        && !helper::is_allocating()
    {
        grew();
    }
}
