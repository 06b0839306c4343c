//! Where a block goes.

use super::limits::{LEAST_GAP, MAP_FROM, MOST_WAITS, TURNOVER_BYTES, WAIT_WEIGHT};
use super::sweep::step;

/// Whether a block of `size` gets a mapping of its own. Once a mapping has been freed, blocks of
/// about its length come from the heap and are Steady, as long as their pages could be kept there.
#[inline]
pub fn is_mapped(size: usize, longest_freed: usize, idle_limit: impl FnOnce() -> usize) -> bool {
    size >= MAP_FROM && (size / 2 > longest_freed || size > idle_limit())
}

/// Whether a returned hole of `len` is unmapped too. Each gap splits a mapping, so the least length
/// doubles with every 16 `gaps`.
pub fn is_unmapped(len: usize, gaps: usize) -> bool {
    len.checked_shr((gaps / 16) as u32).is_some_and(|len| len >= LEAST_GAP)
}

/// Whether a thread should leave an arena with `own` free bytes in memory for one with `other`.
pub fn has_more_room(other: usize, own: usize, used: usize) -> bool {
    other > own + step(used)
}

/// Whether an arena notes one more freed block of `size`, with `count` of its class noted.
#[inline]
pub fn counts_as_turnover(count: u8, size: usize) -> bool {
    count < 2 || (count < u8::MAX && usize::from(count) * size < TURNOVER_BYTES)
}

/// How much a thread has lately had to wait for its arena.
#[derive(Clone, Copy)]
pub struct Waiting(u8);

impl Waiting {
    pub const NONE: Self = Self(0);

    #[inline]
    pub fn after_visit(self) -> Self {
        Self(self.0.saturating_sub(1))
    }

    /// None if the thread should change arena.
    pub fn after_wait(self) -> Option<Self> {
        (self.0 <= (MOST_WAITS - 1) * WAIT_WEIGHT).then_some(Self(self.0 + WAIT_WEIGHT))
    }
}
