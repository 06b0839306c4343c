//! Where to ask for huge pages. One write makes all of one resident, so they are paid for from a
//! credit that only written memory earns. That is Held.

use super::limits::{HUGE_OVERDRAFT, HUGE_SHARE, MAX_HUGE_CREDIT, MOST_SPARSE, SAMPLE_PAGES};
use core::ops::Range;

/// What was found in fresh memory, some time after the program got it.
#[derive(Clone, Copy, Debug)]
pub struct Verdict {
    /// The fresh bytes that the sample stands for, and how many of them were advised.
    pub fresh: usize,
    pub advised: usize,
    /// How many pages the sample has, and how many were found written.
    pub pages: usize,
    pub written: usize,
}

/// Whether a sample can still be dense with so many `blank` pages. If not, reading on is futile.
pub fn may_be_dense(blank: usize, pages: usize) -> bool {
    HUGE_SHARE * blank <= pages
}

pub struct Credit {
    /// A share of the bytes written, less those advised and not found written.
    bytes: isize,
    /// How many samples in a row were not dense. There is no dense one to begin with.
    sparse: u32,
    /// The samples to pass over before the next is read.
    pause: usize,
}

impl Credit {
    pub const NONE: Self = Self { bytes: 0, sparse: 1, pause: 0 };

    pub fn record(&mut self, Verdict { fresh, advised, pages, written }: Verdict) {
        let earned = (fresh / HUGE_SHARE + advised) / pages.max(1) * written;
        self.bytes = (self.bytes + earned as isize).min(MAX_HUGE_CREDIT as isize);
        let is_dense = may_be_dense(pages - written, pages);
        self.sparse = if is_dense { 0 } else { (self.sparse + 1).min(MOST_SPARSE) };
        self.pause = (1 << self.sparse) / 4;
    }

    /// Whether the next sample is worth reading. A program that writes little is asked ever less.
    pub fn wants_sample(&mut self) -> bool {
        let pause = self.pause;
        self.pause = pause.saturating_sub(1);
        pause == 0
    }

    /// Pays for as many of the first `wanted` huge pages as it can, while the program is writing
    /// what it gets.
    pub fn spend(&mut self, wanted: Range<usize>, huge: usize) -> Range<usize> {
        let available = if self.sparse == 0 { self.bytes + HUGE_OVERDRAFT as isize } else { 0 };
        let bytes = wanted.len().min(available.max(0) as usize & !(huge - 1));
        self.bytes -= bytes as isize;
        wanted.start..wanted.start + bytes
    }

    /// For bytes that were paid for, and then not advised.
    pub fn refund(&mut self, bytes: usize) {
        self.bytes += bytes as isize;
    }
}

/// How many of the `fresh` bytes that end with `block` lie in `advised` pages. Advice that reaches
/// further is left to later samples: writes to this block say nothing about it.
pub fn advised_of(fresh: usize, block: &Range<usize>, advised: [&Range<usize>; 2]) -> usize {
    let overlap = |it: &Range<usize>| (it.start.max(block.start)..it.end.min(block.end)).len();
    let bytes = overlap(advised[0]) + overlap(advised[1]);
    if bytes >= block.len() { fresh } else { bytes }
}

/// The huge pages that lie wholly in `block`.
pub fn within(block: &Range<usize>, huge: usize) -> Range<usize> {
    let start = (block.start + huge - 1) & !(huge - 1);
    start..start.max(block.end & !(huge - 1))
}

/// Those, and the ones where the next block like it will end. A huge page has to be advised before
/// a header is written into it, which matters unless the block has many.
pub fn with_next(block: &Range<usize>, huge: usize) -> Range<usize> {
    let ahead = if block.len() <= 2 * huge { block.len().max(huge / 4) + huge - 1 } else { 0 };
    within(&(block.start..block.end + ahead), huge)
}

/// The addresses to sample in `block`: one in each of `count` equal parts. `turn` moves them by the
/// golden ratio, so that they keep in step with no stride.
pub fn sample(block: Range<usize>, count: usize, turn: usize) -> impl Iterator<Item = usize> {
    let count = count.clamp(1, SAMPLE_PAGES);
    let part = block.len() / count;
    (0..count).map(move |index| {
        let fraction = turn.wrapping_add(index).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        block.start + index * part + ((fraction as u128 * part as u128) >> usize::BITS) as usize
    })
}
