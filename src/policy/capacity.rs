//! How much room a thread's stacks have. All room is charged to one budget, which serves Kept.

use super::limits::{
    BATCH_BYTES, CACHE_BUDGET, ENTRY_COST, FIRST_BATCH_SHARE, KEPT_PER_PROCESSOR, MAX_BATCH,
    MAX_SLAB_SIZE, MAX_STACK_BYTES, SHORT_STREAK, SLICE,
};

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Event {
    Miss,
    Overflow,
    /// A whole tick with no use, or with more room than is fair.
    Idle,
}

/// What has happened to a stack. All zeroes is nothing.
#[derive(Clone, Copy, Default, Debug)]
pub struct History {
    /// Since the last miss.
    overflows: u8,
    /// Misses and overflows since it last grew.
    trips: u8,
}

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
    pub const NONE: Self = Self { overflows: 0, trips: 0 };

    /// Whether a miss now would show that the stack is too short.
    #[inline]
    pub fn swings(self) -> bool {
        (1..=SHORT_STREAK).contains(&self.overflows)
    }

    /// A stack doubles on a miss after an overflow, and until it holds a batch also with use. It
    /// halves when it only overflows, or is not used at all.
    #[inline]
    pub fn after(&mut self, event: Event, size: usize, capacity: usize) -> Change {
        let holds_batch =
            |entries: usize| entries + 1 >= MAX_BATCH || entries * size >= BATCH_BYTES;
        // Small objects come in batches, so they need room at once.
        let is_small = size <= MAX_SLAB_SIZE;
        let is_earned =
            (is_small && capacity == 0) || (self.trips >= SHORT_STREAK && !holds_batch(capacity));
        let before = *self;
        *self = Self { overflows: 0, trips: before.trips.saturating_add(1) };
        let (capacity, keep) = match event {
            Event::Miss if is_earned || (before.swings() && capacity != 0) => {
                (self.grow(size, capacity), capacity)
            }
            Event::Miss => (capacity, capacity),
            Event::Overflow => {
                self.overflows = before.overflows.saturating_add(1);
                let new = match before.overflows {
                    _ if is_earned => self.grow(size, capacity),
                    SHORT_STREAK.. if holds_batch(capacity / 2) => capacity / 2,
                    _ => capacity,
                };
                // After the first, the thread may well allocate again soon.
                (new, if before.overflows == 0 { capacity / 2 } else { 0 })
            }
            Event::Idle => {
                *self = Self::NONE;
                (capacity / 2, 0)
            }
        };
        Change { capacity, keep }
    }

    /// With one entry less than a power of two, an array and its header fill whole cache lines.
    #[cold]
    fn grow(&mut self, size: usize, capacity: usize) -> usize {
        let first = (batch(size).div_ceil(FIRST_BATCH_SHARE) + 1).next_power_of_two() - 1;
        let next = first.max(2 * capacity + 1);
        self.trips = 0;
        // Each miss moves a batch, so a stack of small objects needs fewer bytes than one of blocks.
        let batches = if size <= MAX_SLAB_SIZE { SHORT_STREAK.into() } else { MAX_BATCH };
        if next < batches * batch(size) && next * size <= MAX_STACK_BYTES { next } else { capacity }
    }
}

/// The entries that one stack may have room for.
#[cfg(test)]
pub const MAX_STACK_ENTRIES: usize = SHORT_STREAK as usize * MAX_BATCH - 1;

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
