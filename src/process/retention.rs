//! How much free memory to keep rather than return.
//!
//! A big drop is returned at once. If the returned pages are soon wanted again the allowance
//! rises by that much, and it halves again as time passes.

use crate::os::task::now_ms;

const BASE_ALLOWANCE: usize = 8 << 20;
/// The most that can be learned at first. It quadruples each time even that proves too little.
const FIRST_CEILING: usize = 44 << 20;
/// Idle memory below this is not worth returning to avoid a new peak.
const PEAK_SLACK: usize = 1 << 20;
const SOON_MS: u64 = 5_000;
const HALF_LIFE_MS: u64 = 10_000;
/// While something is learned or shed, the clock is read once in this many frees.
const FREES_PER_LOOK: u32 = 256;

/// What has taken clean pages.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Growth {
    Heap,
    Mapping,
}

pub struct Retention {
    /// Set by `M_TRIM_THRESHOLD`: no less than this is kept.
    pub trim_threshold: Option<usize>,
    learned: usize,
    /// Bytes returned lately because the heap took clean pages near its peak. They widen the slack,
    /// or a fragmented heap that churns would return and fault pages for ever.
    shed: usize,
    ceiling_doublings: u32,
    overflowed_ceiling: bool,
    /// Bytes returned lately and not yet wanted again.
    recently_returned: usize,
    returned_at: u64,
    decayed_at: u64,
    frees: u32,
    /// Idle bytes that the system refused to take, such as locked pages.
    stuck: usize,
    pub total_returned: usize,
}

impl Retention {
    pub const fn new() -> Self {
        Self {
            trim_threshold: None,
            learned: 0,
            shed: 0,
            ceiling_doublings: 0,
            overflowed_ceiling: false,
            recently_returned: 0,
            returned_at: 0,
            decayed_at: 0,
            frees: 0,
            stuck: 0,
            total_returned: 0,
        }
    }

    fn ceiling(&self) -> usize {
        FIRST_CEILING << self.ceiling_doublings.min(16)
    }

    /// After a free: how many of the `idle` bytes to keep, if that is not all of them.
    #[inline]
    pub fn limit(&mut self, idle: usize, used: usize) -> Option<usize> {
        self.frees = self.frees.wrapping_add(1);
        if self.learned | self.shed != 0 && self.frees.is_multiple_of(FREES_PER_LOOK) {
            self.decay(now_ms());
        }
        self.stuck = self.stuck.min(idle);
        let allowance =
            (BASE_ALLOWANCE + used / 4 + self.learned).max(self.trim_threshold.unwrap_or(0));
        (idle - self.stuck > allowance).then(|| self.learned.midpoint(allowance).min(allowance))
    }

    /// After growth: how many of the `idle` bytes to keep, if that is not all of them. Idle pages
    /// that could not serve a request should not add much to the `peak` of `used` bytes.
    pub fn limit_near_peak(
        &self,
        growth: Growth,
        idle: usize,
        used: usize,
        peak: usize,
    ) -> Option<usize> {
        let shed = if growth == Growth::Heap { self.shed } else { 0 };
        let (headroom, slack) = (peak - used, PEAK_SLACK + (peak + shed) / 8);
        (idle > (headroom + slack).max(self.trim_threshold.unwrap_or(0)))
            .then_some(headroom + slack / 2)
    }

    /// Notes that the purge just noted was for the heap's sake near its peak.
    pub fn note_shed(&mut self, bytes: usize) {
        (self.shed, self.decayed_at) = (self.shed + bytes, self.returned_at);
    }

    fn decay(&mut self, now: u64) {
        let halvings = now.saturating_sub(self.decayed_at) / HALF_LIFE_MS;
        if halvings != 0 {
            let halvings = halvings.min(usize::BITS as u64 - 1) as u32;
            self.learned >>= halvings;
            self.shed >>= halvings;
            self.ceiling_doublings = self.ceiling_doublings.saturating_sub(halvings);
            self.decayed_at = now;
        }
    }

    /// Notes a purge that returned `bytes` and failed to return `refused`.
    pub fn note_returned(&mut self, bytes: usize, refused: usize) {
        let now = now_ms();
        if now.saturating_sub(self.returned_at) > SOON_MS {
            self.recently_returned = 0;
        }
        self.overflowed_ceiling |= self.learned == self.ceiling();
        self.recently_returned += bytes;
        self.total_returned += bytes;
        (self.returned_at, self.stuck) = (now, refused);
    }

    /// Notes that `bytes` of clean pages were put to use.
    #[inline]
    pub fn note_claimed(&mut self, bytes: usize) {
        if self.recently_returned != 0 {
            self.learn(bytes, now_ms());
        }
    }

    fn learn(&mut self, bytes: usize, now: u64) {
        if now.saturating_sub(self.returned_at) > SOON_MS {
            (self.recently_returned, self.overflowed_ceiling) = (0, false);
            return;
        }
        self.ceiling_doublings += 2 * u32::from(core::mem::take(&mut self.overflowed_ceiling));
        let regretted = bytes.min(self.recently_returned);
        self.recently_returned -= regretted;
        self.learned = (self.learned + regretted).min(self.ceiling());
        self.decayed_at = now;
    }

    /// Starts afresh, as after the program has asked for everything to be returned.
    pub fn forget(&mut self) {
        let Self { trim_threshold, total_returned, stuck, .. } = *self;
        *self = Self { trim_threshold, total_returned, stuck, ..Self::new() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    const MIB: usize = 1 << 20;

    fn after_returning(bytes: usize) -> Retention {
        let mut retention = Retention::new();
        retention.note_returned(bytes, 0);
        retention
    }

    #[test]
    fn memory_wanted_again_soon_is_kept_until_that_decays() {
        let mut retention = after_returning(36 * MIB);
        let then = retention.returned_at;
        assert_eq!(retention.limit(40 * MIB, 0), Some(4 * MIB));
        retention.learn(36 * MIB, then + 100);
        assert_eq!(retention.limit(40 * MIB, 0), None);
        retention.decay(then + 100 + 2 * HALF_LIFE_MS);
        assert_eq!(retention.limit(40 * MIB, 0), Some(13 * MIB));
    }

    #[test]
    fn memory_wanted_much_later_teaches_nothing() {
        let mut retention = after_returning(36 * MIB);
        retention.learn(36 * MIB, retention.returned_at + SOON_MS + 1);
        assert_eq!(retention.limit(40 * MIB, 0), Some(4 * MIB));
    }

    #[test]
    fn pages_that_cannot_be_returned_are_not_tried_on_every_free() {
        let mut retention = Retention::new();
        retention.note_returned(0, 100 * MIB);
        assert_eq!(retention.limit(101 * MIB, 0), None);
    }
}
