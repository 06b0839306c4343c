//! Which blocks get guard pages.

use super::stacks::Event;
use super::strict::{self, Lack};
use super::{guarded, spans};
use crate::arena;
use crate::inspect::profile::schedule;
use crate::options::{machine, options};
use crate::os::random::random;
use crate::os::{clock, file, memory, preserving_errno};
use crate::process::local;
use crate::process::observer::Countdown;
use core::ffi::c_int;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The pages around sampled blocks take at most so much.
const SAMPLED_BYTES: usize = 1 << 20;
/// In full checking they may take this, or a quarter of what the heap has in use.
const FULL_BYTES: usize = 32 << 20;
/// A guarded block takes as long as dozens of others. So only this many small ones are guarded in
/// a row, and then so many a millisecond.
const BURST: usize = 5_000;
const PER_MS: usize = 3;
/// One in this many is guarded even beyond those bounds, as it costs little, and looks at the clock.
const FULL_RATE: usize = 2048;
/// Filling a block of this size, twice, takes as long as guarding it.
const LARGE: usize = 64 << 10;

/// In strict checking they may take one part in this many of the machine's memory.
const STRICT_PARTS: usize = 8;
const STRICT_QUARANTINE: usize = 64 << 20;

/// Thread-local words.
const UNTIL_GUARDED: usize = local::SPARE + 2;
const AFTER_GUARDED: usize = local::SPARE + 3;

static MOST_MAPPED: AtomicUsize = AtomicUsize::new(0);
/// The most that the pages of small blocks may take of the process's limits on memory.
static MOST_BYTES: AtomicUsize = AtomicUsize::new(0);
static ALLOWED: AtomicUsize = AtomicUsize::new(BURST);
static ALLOWED_AT_MS: AtomicUsize = AtomicUsize::new(0);

/// A block takes up to two of the kernel's mappings, and half of those are left to the program.
pub fn start() {
    let mut text = [0; 24];
    let text = file::read_start(c"/proc/sys/vm/max_map_count", &mut text).unwrap_or_default();
    let limit = str::from_utf8(text).ok().and_then(|text| text.trim().parse::<usize>().ok());
    MOST_MAPPED.store(limit.unwrap_or(65_530) / 4, Relaxed);
    // With its guards, a page takes the addresses of three.
    let limits = [soft_limit(libc::RLIMIT_AS as _) / 3, soft_limit(libc::RLIMIT_DATA as _)];
    MOST_BYTES.store(
        limits.into_iter().fold(options().limit.unwrap_or(usize::MAX), usize::min) / 16,
        Relaxed,
    );
    if strict::is_on() {
        MOST_BYTES.fetch_min(machine::memory().unwrap_or(usize::MAX) / STRICT_PARTS, Relaxed);
        strict::start();
    }
}

pub fn strict_quarantine() -> usize {
    within_limits(STRICT_QUARANTINE)
}

/// How many pairs of mappings are left for spans. They leave a quarter to large blocks.
pub fn most_protected() -> usize {
    let most = MOST_MAPPED.load(Relaxed);
    most - guarded::counts().1.clamp(most / 4, most)
}

/// What keeps a block from having guard pages in strict checking.
pub fn when_strict(size: usize, allocated: Event) -> Result<(), Lack> {
    let (live, mapped) = guarded::counts();
    if spans::has_slots_for(size) {
        let left = (MOST_BYTES.load(Relaxed) / memory::page_size()).saturating_sub(live);
        strict::deserves_page(allocated, left).then_some(()).ok_or(Lack::Memory)
    } else {
        (mapped + spans::protected() < MOST_MAPPED.load(Relaxed))
            .then_some(())
            .ok_or(Lack::Mappings)
    }
}

fn soft_limit(resource: c_int) -> usize {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
    // SAFETY: libc only writes to `limit`.
    preserving_errno(|| unsafe { libc::getrlimit(resource as _, &mut limit) });
    limit.rlim_cur as usize
}

/// Counts off so many `calls`. True if one of every `rate`, picked at random, was among them.
#[inline(always)]
fn is_picked(calls: usize, rate: usize) -> bool {
    let until_sample = local::number::<UNTIL_GUARDED>() as usize;
    if let Some(left) = until_sample.checked_sub(calls) {
        local::set_number::<UNTIL_GUARDED>(left as isize);
        return false;
    }
    let mut countdown =
        Countdown { until_sample, after_sample: local::number::<AFTER_GUARDED>() as usize };
    let weight = schedule::weigh(&mut countdown, calls, rate, || random() as usize % rate);
    local::set_number::<UNTIL_GUARDED>(countdown.until_sample as isize);
    local::set_number::<AFTER_GUARDED>(countdown.after_sample as isize);
    weight != 0
}

/// Forked workers would all guard the same blocks.
pub fn draw_afresh() {
    local::set_number::<UNTIL_GUARDED>(0);
    local::set_number::<AFTER_GUARDED>(0);
}

fn within_limits(bytes: usize) -> usize {
    bytes.min(MOST_BYTES.load(Relaxed))
}

fn has_room(bytes: usize) -> bool {
    let (live, mapped) = guarded::counts();
    live * memory::page_size() < bytes && mapped < MOST_MAPPED.load(Relaxed)
}

/// For the last of so many `calls`: whether its block is to be guarded, and if so, at its end.
#[inline(always)]
pub fn when_sampled(calls: usize) -> Option<bool> {
    // Overflows are much commoner than underflows.
    (is_picked(calls, options().check_rate) && has_room(within_limits(SAMPLED_BYTES)))
        .then(|| !random().is_multiple_of(4))
}

#[cold]
fn allow_more() {
    let now = clock::now_ms() as usize;
    let earned = now.saturating_sub(ALLOWED_AT_MS.swap(now, Relaxed)).saturating_mul(PER_MS);
    ALLOWED.store(ALLOWED.load(Relaxed).saturating_add(earned).min(BURST), Relaxed);
}

#[inline(always)]
pub fn when_full(size: usize) -> bool {
    if size >= LARGE {
        return has_room(usize::MAX);
    }
    if is_picked(1, FULL_RATE) {
        allow_more();
        return has_room(within_limits(usize::MAX));
    }
    ALLOWED.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok()
        && has_room(within_limits(FULL_BYTES.max(arena::totals::used_bytes() / 4)))
}
