//! What the samples of one call stack add up to.

use crate::fact::Fact;
use core::mem::offset_of;

/// Blocks are counted in fractions, as a sample stands for `bytes / size` of them.
const BLOCK_PARTS: usize = 1 << 10;

/// An estimate of many allocations.
#[derive(Clone, Copy, Default)]
pub struct Amount {
    block_parts: usize,
    pub bytes: usize,
}

impl Amount {
    /// `bytes` in blocks of `size`.
    pub fn new(bytes: usize, size: usize) -> Self {
        Self { block_parts: bytes.saturating_mul(BLOCK_PARTS) / size.max(1), bytes }
    }

    pub fn blocks(self) -> usize {
        (self.block_parts + BLOCK_PARTS / 2) / BLOCK_PARTS
    }

    pub fn add(&mut self, other: Self) {
        self.block_parts += other.block_parts;
        self.bytes += other.bytes;
    }

    pub fn subtract(&mut self, other: Self) {
        self.block_parts -= other.block_parts;
        self.bytes -= other.bytes;
    }
}

/// Blocks that are live together.
#[derive(Clone, Copy, Default)]
pub struct Held {
    pub all: Amount,
    /// The part that was allocated before the process was forked.
    pub inherited: Amount,
}

/// Numbers the peaks and forks so far. A site catches up when it is next used, so that neither
/// costs anything for each site.
#[derive(Clone, Copy, Default)]
pub struct Epoch {
    pub peak: usize,
    pub generation: u32,
}

#[derive(Clone, Copy, Default)]
pub struct Site {
    /// Since the fork.
    pub total: Amount,
    pub live: Held,
    pub at_peak: Held,
    epoch: Epoch,
}

pub const FACTS: &[Fact] = &[
    Fact::number("block_parts", BLOCK_PARTS),
    Fact::number("amount_parts", offset_of!(Amount, block_parts)),
    Fact::number("amount_bytes", offset_of!(Amount, bytes)),
    Fact::number("held_all", offset_of!(Held, all)),
    Fact::number("held_inherited", offset_of!(Held, inherited)),
    Fact::number("site_total", offset_of!(Site, total)),
    Fact::number("site_live", offset_of!(Site, live)),
    Fact::number("site_at_peak", offset_of!(Site, at_peak)),
    Fact::number("site_peak", offset_of!(Site, epoch.peak)),
    Fact::number("site_generation", offset_of!(Site, epoch.generation)),
];

impl Site {
    /// The figures as they stand in `epoch`. A fork is also a peak.
    pub fn as_of(&mut self, epoch: Epoch) -> &mut Self {
        if self.epoch.generation != epoch.generation {
            (self.total, self.live.inherited) = (Amount::default(), self.live.all);
        }
        if self.epoch.peak != epoch.peak {
            self.at_peak = self.live;
        }
        self.epoch = epoch;
        self
    }

    /// Takes over the past of a site that has nothing live.
    pub fn absorb(&mut self, dead: &Self) {
        self.total.add(dead.total);
        self.at_peak.all.add(dead.at_peak.all);
        self.at_peak.inherited.add(dead.at_peak.inherited);
    }
}
