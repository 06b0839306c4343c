//! When unused memory is gathered, and how much of that work one call does.

use super::limits::{
    BATCH_BYTES, FRAGMENT_SHARE, LEAST_STEP, LONGEST_PACE, SLICE, SLOW_PACE_MS, STEP_SHARE, TICK_MS,
};

/// Why caches, slabs and pages are being swept.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Cause {
    /// A heap has taken a step of fresh pages. What lies unused should serve it instead.
    Growth,
    /// Time has passed. What went unused should go back to the system.
    Tick,
    /// The program wants all free pages returned.
    Trim,
    /// A request is about to fail.
    Shortage,
}

impl Cause {
    /// Whether what was used since the last sweep stays.
    pub fn spares_active(self) -> bool {
        matches!(self, Self::Growth | Self::Tick)
    }

    /// Whether a cache loses its room with its objects. Sweeps for growth come in quick succession,
    /// and a thread that only waited for a processor would have to earn it all again.
    pub fn takes_room(self) -> bool {
        self != Self::Growth
    }

    /// Whether only whole pages are of use, and not holes.
    pub fn wants_pages(self) -> bool {
        matches!(self, Self::Tick | Self::Trim)
    }
}

/// The Work that a call may still do, in bytes returned to the system.
pub struct Effort(usize);

impl Effort {
    pub const UNLIMITED: Self = Self(usize::MAX);

    /// For a call that has itself taken `bytes` of fresh pages.
    pub fn slice(bytes: usize) -> Self {
        Self(SLICE.saturating_add(bytes))
    }

    pub fn left(&self) -> usize {
        self.0
    }

    pub fn remains(&self) -> bool {
        self.0 != 0
    }

    pub fn spend(&mut self, cost: usize) {
        self.0 = self.0.saturating_sub(cost);
    }
}

/// The bytes of fresh pages between two sweeps at most, in a heap of `used` bytes.
#[inline]
pub fn step(used: usize) -> usize {
    LEAST_STEP.max(used / STEP_SHARE)
}

/// The next step, after a sweep that came after the `last` and `found` so many bytes. If that was
/// much, the next comes as soon as fresh pages are needed, or a program that works in rounds would
/// grow by a step in each.
pub fn next_step(last: usize, found: usize, used: usize) -> usize {
    if found >= step(used) { BATCH_BYTES / 2 } else { step(used).min(2 * last) }
}

/// Whether so many `unusable` bytes, free in sparse slabs or in short holes, are worth having small
/// objects lie in holes, where they are slower to free.
pub fn is_fragmented(unusable: usize, used: usize) -> bool {
    unusable > LEAST_STEP + LEAST_STEP.max(used / FRAGMENT_SHARE)
}

/// How many bytes of cold slabs a step of growth dissolves, when pools have a `surplus`: enough to
/// serve the next two steps, if there is as much.
pub fn to_dissolve(surplus: usize, used: usize) -> usize {
    if is_fragmented(surplus, used) { 2 * step(used) } else { 0 }
}

/// When to sweep next. One that is unfinished goes on as soon as the clock has moved, so that the
/// program runs in between.
pub fn next_due(now_ms: u64, is_finished: bool) -> u64 {
    now_ms + if is_finished { TICK_MS } else { 1 }
}

/// Within how many allocations a thread looks at the clock again, when the `last` took `elapsed_ms`.
#[inline]
pub fn pace(last: usize, elapsed_ms: u64, is_sweeping: bool) -> usize {
    let longest = if is_sweeping { LONGEST_PACE.isqrt() } else { LONGEST_PACE };
    if elapsed_ms < SLOW_PACE_MS { (2 * last).max(2).min(longest) } else { 2 }
}
