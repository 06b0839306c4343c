//! How much room a thread's stacks have. All room is charged to one budget, which serves Kept.

use super::limits::{
    BATCH_BYTES, CACHE_BUDGET, EARNING_TRIPS, ENTRY_COST, FIRST_BATCH_SHARE, KEPT_PER_PROCESSOR,
    MAX_BATCH, MAX_SLAB_SIZE, MAX_STACK_BATCHES, MAX_STACK_BYTES, SLICE,
};

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Event {
    Miss,
    Overflow,
    /// A whole tick with no use, or a step of growth for heap blocks, or more room than is fair.
    Idle,
}

/// A stack's misses and overflows since it last grew, negated if the last was an overflow.
#[derive(Clone, Copy, Debug)]
pub struct History(i8);

/// What to do with a stack.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Change {
    pub capacity: usize,
    /// How many of its newest entries stay.
    pub keep: usize,
}

/// How many objects of `size` one lock moves at most.
#[inline]
pub fn batch(size: usize) -> usize {
    ((BATCH_BYTES as u32).checked_div(size as u32).unwrap_or(0) as usize).clamp(1, MAX_BATCH)
}

/// How many a miss brings to a stack with this `capacity`.
#[inline]
pub fn refill(size: usize, capacity: usize) -> usize {
    batch(size).min(capacity / 2 + 1)
}

impl History {
    pub const NONE: Self = Self(0);

    /// Whether a miss now would show that the stack is too short.
    #[inline]
    pub fn swings(self) -> bool {
        self.0 < 0
    }

    /// A stack doubles on a miss after an overflow, and until it holds a batch also with use. It
    /// halves when it is not used.
    #[inline]
    pub fn after(&mut self, event: Event, size: usize, capacity: usize) -> Change {
        let (swings, trips) = (self.swings(), self.0.abs());
        let is_short = capacity + 1 < MAX_BATCH && capacity * size < BATCH_BYTES;
        // Small objects come in batches, so they need room at once.
        let grows = (capacity == 0 && size <= MAX_SLAB_SIZE)
            || (is_short && trips >= EARNING_TRIPS)
            || (event == Event::Miss && swings && capacity != 0);
        let (grown, trips) = match grows {
            true => (Self::grown(size, capacity), 1),
            false => (capacity, EARNING_TRIPS.min(trips + 1)),
        };
        let (history, capacity, keep) = match event {
            Event::Miss => (trips, grown, capacity),
            // After the first, the thread may well allocate again soon.
            Event::Overflow => (-trips, grown, if swings { 0 } else { capacity / 2 }),
            Event::Idle => (0, capacity / 2, 0),
        };
        self.0 = history;
        Change { capacity, keep }
    }

    /// With one entry less than a power of two, an array and its header fill whole cache lines.
    #[cold]
    fn grown(size: usize, capacity: usize) -> usize {
        let first = (batch(size).div_ceil(FIRST_BATCH_SHARE) + 1).next_power_of_two() - 1;
        let next = first.max(2 * capacity + 1);
        // Each miss moves a batch, so a stack of small objects needs fewer bytes than one of blocks.
        let batches = if size <= MAX_SLAB_SIZE { MAX_STACK_BATCHES } else { MAX_BATCH };
        if next < batches * batch(size) && next * size <= MAX_STACK_BYTES { next } else { capacity }
    }
}

/// The entries that one stack may have room for.
#[cfg(test)]
pub const MAX_STACK_ENTRIES: usize = MAX_STACK_BATCHES * MAX_BATCH - 1;

/// The entries that one cache may have room for, so that emptying it is one slice of Work.
pub const MAX_CACHE_ENTRIES: usize = SLICE / ENTRY_COST;

/// The room of all caches together, in bytes of objects, and how many share it.
#[derive(Clone, Copy)]
pub struct Budget {
    pub spent: usize,
    pub threads: usize,
}

impl Budget {
    fn shared(processors: usize) -> usize {
        CACHE_BUDGET + processors * KEPT_PER_PROCESSOR / 2
    }

    /// Whether it may stand like this, when the cache that has just grown has `own` bytes of room.
    /// Beyond the first half of the budget, a cache gets only its equal share of the second.
    pub fn allows(self, own: usize, processors: impl FnOnce() -> usize) -> bool {
        self.spent <= CACHE_BUDGET || {
            let shared = Self::shared(processors());
            own * self.threads <= shared && self.spent <= CACHE_BUDGET + shared
        }
    }

    /// Whether a cache with `own` bytes of room should halve even its active stacks at a tick,
    /// because others may be waiting for their shares.
    pub fn is_unfair(self, own: usize, processors: impl FnOnce() -> usize) -> bool {
        self.spent > 2 * CACHE_BUDGET - MAX_STACK_BYTES
            && own * self.threads > CACHE_BUDGET + Self::shared(processors())
    }
}
