//! Where to ask for transparent huge pages: only where the program has shown that it touches what
//! it allocates, because one touch of a huge page makes all of it resident.

use crate::options::HugePages;
use crate::os::memory::{self, advise_huge, resident_bytes};
use crate::slab::MAX_MEDIUM;
use core::ops::Range;

/// Each advised range splits a mapping, so their number is bounded.
const MAX_RANGES: usize = 48;
/// Below this many huge pages' worth of small blocks, the unused end of one would be noticed.
const DENSE_FROM_PAGES: usize = 8;

/// What is known about how fully one kind of block gets touched. The evidence is a *probe*: a
/// stretch left on small pages, whose residency is measured later.
#[derive(Clone, Copy)]
struct Evidence {
    claimed: usize,
    probe: usize,
    probe_began_at: usize,
    next_look_at: usize,
    touched: bool,
}

impl Evidence {
    const NONE: Self =
        Self { claimed: 0, probe: 0, probe_began_at: 0, next_look_at: 0, touched: false };

    /// Counts `bytes` newly claimed at `address`. True if they should get huge pages.
    fn approves(&mut self, address: usize, bytes: usize, huge: usize) -> bool {
        let before = self.claimed;
        self.claimed += bytes;
        let stale = before >= self.probe_began_at * 2 + 8 * huge;
        if self.probe != 0 && (stale || (!self.touched && before >= self.next_look_at)) {
            self.touched = is_touched(self.probe..self.probe + huge / 2);
            self.next_look_at = before + huge / 2;
        }
        if self.probe == 0 || stale {
            // Past any page that has been advised already.
            self.probe =
                address.next_multiple_of(if self.touched { huge } else { memory::page_size() });
            (self.probe_began_at, self.next_look_at) = (before, before + huge);
        }
        self.touched && before >= self.probe_began_at + huge
    }
}

fn is_touched(pages: Range<usize>) -> bool {
    resident_bytes(pages.clone()) >= pages.len() / 4 * 3
}

pub struct Advisor {
    mode: HugePages,
    /// The size of a huge page.
    pub size: usize,
    small: Evidence,
    buffers: Evidence,
    big: Evidence,
    count: usize,
    advised: [(usize, usize); MAX_RANGES],
}

impl Advisor {
    pub const fn new() -> Self {
        let [small, buffers, big] = [Evidence::NONE; 3];
        Self {
            mode: HugePages::Auto,
            size: 0,
            small,
            buffers,
            big,
            count: 0,
            advised: [(0, 0); MAX_RANGES],
        }
    }

    pub fn start(&mut self, mode: HugePages) {
        (self.mode, self.size) = (mode, memory::huge_page_size());
    }

    /// The largest object that may share a huge page with others.
    pub fn most_shared(&self) -> usize {
        self.size / 4
    }

    fn is_buffer(&self, size: usize) -> bool {
        size > MAX_MEDIUM && size <= self.most_shared()
    }

    /// Pages that other objects take in the buffers' probe would be false evidence.
    pub fn note_neighbour(&mut self, block: &Range<usize>, size: usize) {
        let probe = self.buffers.probe;
        if !self.is_buffer(size) && block.start < probe + self.size / 2 && probe < block.end {
            (self.buffers.probe, self.buffers.touched) = (0, false);
        }
    }

    /// After objects of `size` have claimed `bytes` of clean pages up to `frontier`: the huge page
    /// to prepare, if any. It has to be advised before the first header is written into it.
    pub fn page_ahead(
        &mut self,
        frontier: usize,
        bytes: usize,
        size: usize,
    ) -> Option<Range<usize>> {
        // Buffers often stay untouched, so they need evidence of their own in every mode.
        let is_buffer = self.is_buffer(size);
        let evidence = if is_buffer { &mut self.buffers } else { &mut self.small };
        let wanted = match self.mode {
            HugePages::Never => false,
            HugePages::Always if !is_buffer => true,
            _ => {
                evidence.approves(frontier, bytes, self.size)
                    && evidence.claimed >= DENSE_FROM_PAGES * self.size
            }
        };
        let start = (frontier + self.size) & !(self.size - 1);
        let is_advised = || self.ranges().iter().any(|&(from, to)| (from..to).contains(&start));
        (wanted && start - frontier <= self.most_shared() && !is_advised())
            .then(|| start..start + self.size)
    }

    fn wants_big(&mut self, block: &Range<usize>, claimed: usize) -> bool {
        match self.mode {
            HugePages::Never => false,
            HugePages::Always => true,
            HugePages::Auto => self.big.approves(block.start + 1, claimed, self.size),
        }
    }

    /// Considers a big heap block. Only pages wholly inside it are advised, so if it is never
    /// touched it stays unbacked.
    pub fn consider_block(&mut self, block: Range<usize>, claimed: usize) {
        if block.len() >= 2 * self.size && self.wants_big(&block, claimed) {
            self.advise(block.start.next_multiple_of(self.size)..block.end & !(self.size - 1));
        }
    }

    /// Considers a new mapping, whose header has been written.
    pub fn consider_mapping(&mut self, pages: Range<usize>, copied_into: bool) {
        if pages.len() >= self.size {
            let wanted = (copied_into && self.mode != HugePages::Never)
                || self.wants_big(&pages, pages.len());
            advise_huge(pages, wanted);
        }
    }

    /// Considers a mapping that has grown, by how fully it is touched around offset `middle`.
    pub fn consider_growth(&mut self, pages: Range<usize>, middle: usize) {
        let probe = (pages.start + middle) & !(memory::page_size() - 1);
        if self.mode != HugePages::Never
            && pages.len() >= 2 * self.size
            && (self.mode == HugePages::Always || is_touched(probe..probe + self.size / 8))
        {
            advise_huge(pages, true);
        }
    }

    /// Before a big block goes, takes its evidence.
    pub fn retire(&mut self, block: Range<usize>) {
        if block.contains(&self.big.probe) {
            self.big.touched = is_touched(self.big.probe..self.big.probe + self.size / 2);
            self.big.next_look_at = usize::MAX;
        }
    }

    fn ranges(&self) -> &[(usize, usize)] {
        self.advised.get(..self.count).unwrap_or_default()
    }

    pub fn advise(&mut self, pages: Range<usize>) {
        let touching = |&(from, to): &(usize, usize)| from <= pages.end && pages.start <= to;
        let index = self.ranges().iter().position(touching).unwrap_or(self.count);
        let Some(range) = self.advised.get_mut(index) else { return };
        if index == self.count {
            (*range, self.count) = ((pages.start, pages.end), self.count + 1);
        }
        *range = (range.0.min(pages.start), range.1.max(pages.end));
        advise_huge(pages, true);
    }

    /// Must precede returning memory, or the kernel would fill the holes again to rebuild huge
    /// pages. Those that exist stay as they are.
    pub fn withdraw(&mut self) {
        for &(from, to) in self.ranges() {
            advise_huge(from..to, false);
        }
        self.count = 0;
    }
}
