//! How many idle pages stay: as many as Kept allows, so that whatever fits in it is Steady, unless
//! they add to the peak.

use super::limits::{
    KEPT, KEPT_PER_PROCESSOR, KEPT_SHARE, LEAST_IDLE_LIMIT, LEAST_STEP, LEAST_TRIM_PAD,
    MARGIN_SHARE, SLICE, STEP_SHARE,
};

/// Kept: what idle pages and caches may come to.
pub fn bound(live: usize, processors: usize) -> usize {
    KEPT + live / KEPT_SHARE + processors * KEPT_PER_PROCESSOR
}

/// The process's bytes.
#[derive(Clone, Copy, Default, Debug)]
pub struct Usage {
    /// In heap blocks and mappings, slabs and cached blocks included.
    pub used: usize,
    /// Of those, what is free in slabs, and what caches have room for.
    pub cached: usize,
    pub idle: usize,
}

/// What limits the idle bytes.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Limit {
    Kept,
    /// The user's figure. Up to this many stay, however old.
    Threshold(usize),
    /// A thread returns them in time.
    None,
}

/// Idle bytes that are to go.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Excess {
    /// At least so many, and if a slice of work allows, so many, which spares the next few frees.
    pub least: usize,
    pub most: usize,
    /// The call may not leave it to a thread that is at work already.
    pub is_urgent: bool,
}

impl Limit {
    /// The idle bytes beyond which some go. It leaves room under Kept for urgency and late reports.
    pub fn bytes(self, Usage { used, cached, .. }: Usage) -> usize {
        match self {
            Self::Kept => (bound(used.saturating_sub(cached), 0) - SLICE * 3 / 2)
                .saturating_sub(cached)
                .max(LEAST_IDLE_LIMIT),
            Self::Threshold(bytes) => bytes.saturating_add(LEAST_TRIM_PAD),
            Self::None => usize::MAX,
        }
    }

    /// The bytes that may still become idle, or else what is too much.
    pub fn headroom(self, usage: Usage) -> Result<usize, Excess> {
        let limit = self.bytes(usage);
        limit.checked_sub(usage.idle).ok_or_else(|| {
            let least = usage.idle - limit;
            let most = least + (limit - LEAST_TRIM_PAD).min(SLICE / 2);
            Excess { least, most, is_urgent: least > SLICE }
        })
    }

    /// What one arena's bytes take from the headroom.
    #[inline(always)]
    pub fn weigh(self, idle: usize, used: usize) -> isize {
        idle as isize - if self == Self::Kept { (used / KEPT_SHARE) as isize } else { 0 }
    }

    /// By how many bytes the cached ones may rise within this `headroom`. They also stop being live.
    pub fn cached_within(headroom: usize) -> usize {
        headroom / (KEPT_SHARE + 1) * KEPT_SHARE
    }
}

/// Idle pages that a growing heap passes over add to the peak, so they go. If they are needed again
/// the margin widens ever faster, and so a program that repeats itself becomes Steady.
pub struct Peak {
    most_used: usize,
    most_backed: usize,
    returned: usize,
}

impl Peak {
    pub const NONE: Self = Self { most_used: 0, most_backed: 0, returned: 0 };

    /// How many of the `idle` bytes to return, when heaps have taken fresh pages and `backed` bytes
    /// of them may be in memory.
    pub fn excess(&mut self, used: usize, idle: usize, backed: usize) -> usize {
        self.most_used = self.most_used.max(used);
        let turns = 1 + self.returned / (self.most_used + 1);
        let widening = (self.returned / MARGIN_SHARE).saturating_mul(turns);
        let margin = widening.saturating_add(LEAST_STEP + self.most_used / STEP_SHARE / 4);
        let over = backed.saturating_sub(self.most_used).min(idle);
        let excess = if over > margin && backed > self.most_backed { over - margin / 2 } else { 0 };
        self.returned += excess;
        self.most_backed = self.most_backed.max(backed - excess);
        excess
    }
}
