//! The process's account for the Kept bound.
//!
//! Idle and used bytes have no shared total. Each arena has a *ceiling*, and so have the cached bytes. Whoever
//! passes one asks for a review, which shares out the headroom anew or finds an excess.

use super::pending::Work;
use super::settings;
use super::totals::{self, MAX_ARENAS};
use crate::options::options;
use crate::os::helper;
use crate::policy::idle::{Excess, Limit, Usage};
use crate::policy::limits::REPORT_STEP;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// What is free in slabs, and what caches have room for.
static CACHED: AtomicUsize = AtomicUsize::new(0);
static CACHED_CEILING: AtomicUsize = AtomicUsize::new(0);
/// Idle bytes that the system would not take in this tick. Every free would offer them again.
pub(super) static REFUSED: AtomicUsize = AtomicUsize::new(0);

/// One pool's part of the cached bytes, as the total has it.
pub struct Cached(usize);

impl Cached {
    pub const NONE: Self = Self(0);

    /// Small changes wait until they add up.
    #[inline]
    pub fn update(&mut self, bytes: usize) {
        if bytes.abs_diff(self.0) >= REPORT_STEP {
            add_cached(bytes.wrapping_sub(core::mem::replace(&mut self.0, bytes)) as isize);
        }
    }
}

pub fn add_cached(bytes: isize) {
    let total = CACHED.fetch_add(bytes as usize, Relaxed).wrapping_add_signed(bytes);
    if total > CACHED_CEILING.load(Relaxed) {
        Work::Purge.request();
    }
}

#[inline(always)]
fn threshold_or_kept() -> Limit {
    settings::TRIM_THRESHOLD.get().map_or(Limit::Kept, Limit::Threshold)
}

pub(super) fn limit() -> Limit {
    match threshold_or_kept() {
        Limit::Kept if options().background_purge && helper::are_running() => Limit::None,
        Limit::Threshold(bytes) => {
            Limit::Threshold(bytes.saturating_add(settings::TOP_PAD.get().unwrap_or(0)))
        }
        limit => limit,
    }
}

/// False if the user or the system has lifted the bound, or a review is outstanding.
pub fn applies() -> bool {
    limit() == Limit::Kept && REFUSED.load(Relaxed) == 0 && !Work::Purge.is_pending()
}

/// What an arena with these bytes compares with its ceiling.
#[inline(always)]
pub(super) fn weigh(idle: usize, used: usize) -> isize {
    threshold_or_kept().weigh(idle, used)
}

pub fn usage() -> Usage {
    let idle = totals::open().map(|arena| totals::of(arena).idle.load(Relaxed)).sum();
    with_heaps(idle, totals::used_bytes())
}

fn with_heaps(idle: usize, used: usize) -> Usage {
    let refused = match REFUSED.load(Relaxed) {
        0 => 0,
        _ => REFUSED.fetch_min(idle, Relaxed).min(idle),
    };
    let (used, cached) = (used + totals::MAPPED.load(Relaxed), CACHED.load(Relaxed));
    Usage { used, cached, idle: idle - refused }
}

/// The idle bytes that there may be at present.
pub fn idle_limit() -> usize {
    limit().bytes(usage())
}

/// Sets new ceilings, and tells whether idle pages have to go.
pub fn review() -> Option<Excess> {
    // Each figure is read once, so the ceilings add up whatever changes meanwhile.
    let (arenas, mut weights, mut sums) = (totals::open(), [0; MAX_ARENAS], (0, 0));
    for (published, weight) in arenas.clone().map(totals::of).zip(&mut weights) {
        let (idle, used) = (published.idle.load(Relaxed), published.used.load(Relaxed));
        (*weight, sums) = (weigh(idle, used), (sums.0 + idle, sums.1 + used));
    }
    let usage = with_heaps(sums.0, sums.1);
    let headroom = limit().headroom(usage);
    let share = headroom.unwrap_or(0) / (arenas.clone().count() + 1);
    for (published, weight) in arenas.map(totals::of).zip(weights) {
        published.ceiling.store(weight.saturating_add_unsigned(share), Relaxed);
    }
    CACHED_CEILING.store(usage.cached + Limit::cached_within(share), Relaxed);
    headroom.err()
}
