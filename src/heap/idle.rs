//! Which free pages still hold old contents.
//!
//! A page is *inner* when it lies wholly in a free block, clear of its header and links. An inner
//! page is either *idle* (its bit is set: used before, and worth returning to the system) or
//! *clean* (it reads as zero and costs no memory). No other page has its bit set.

use super::block::{HEADER, LINK_BYTES, bytes};
use super::table::{Array, Carver};
use core::ops::Range;

/// A page so large that no block has one inside: for heaps that do not track pages.
pub const NO_PAGES: u32 = 40;

pub struct IdlePages {
    bits: Array<u64>,
    pub shift: u32,
    pub count: usize,
}

/// The words that `pages` touches, each with the mask of those pages.
#[inline]
fn masks(pages: Range<usize>) -> impl Iterator<Item = (usize, u64)> {
    let words = if pages.is_empty() { 0..0 } else { pages.start / 64..pages.end.div_ceil(64) };
    words.map(move |word| {
        let low = pages.start.saturating_sub(word * 64);
        let high = (pages.end - word * 64).min(64);
        (word, (!0 >> (64 - high)) & (!0 << low))
    })
}

impl IdlePages {
    pub fn carve(table: &mut Carver, capacity: u32, shift: u32) -> Self {
        Self { bits: table.array((bytes(capacity) >> shift) / 64 + 1), shift, count: 0 }
    }

    pub fn copy_from(&mut self, old: &Self) {
        self.bits.copy_from(&old.bits);
        self.count = old.count;
    }

    /// Whether a free block of `len` granules can have an inner page at all.
    #[inline]
    pub fn concerns(&self, len: u32) -> bool {
        bytes(len) >> self.shift != 0
    }

    /// The inner pages of a free block that covers `granules`.
    #[inline]
    pub fn inner(&self, granules: Range<u32>) -> Range<usize> {
        self.round_up(bytes(granules.start) + LINK_BYTES)
            ..(bytes(granules.end) - HEADER) >> self.shift
    }

    /// The inner pages of the free block `whole` that are not inner once `part` of it is in use.
    #[inline]
    pub fn under(&self, part: Range<u32>, whole: Range<u32>) -> Range<usize> {
        let inner = self.inner(whole);
        inner.start.max((bytes(part.start) - HEADER) >> self.shift)
            ..inner.end.min(self.round_up(bytes(part.end) + LINK_BYTES))
    }

    #[inline]
    pub fn round_up(&self, offset: usize) -> usize {
        (offset + (1 << self.shift) - 1) >> self.shift
    }

    /// Marks pages, none of which is idle, as idle.
    #[inline]
    pub fn insert(&mut self, pages: Range<usize>) {
        self.count += pages.len();
        masks(pages).for_each(|(word, mask)| self.bits[word] |= mask);
    }

    /// Clears the pages' bits and returns how many were set.
    #[inline]
    pub fn remove(&mut self, pages: Range<usize>) -> usize {
        let removed = self.count_in(pages.clone());
        if removed != 0 {
            masks(pages).for_each(|(word, mask)| self.bits[word] &= !mask);
            self.count -= removed;
        }
        removed
    }

    #[inline]
    pub fn count_in(&self, pages: Range<usize>) -> usize {
        masks(pages).map(|(word, mask)| (self.bits[word] & mask).count_ones() as usize).sum()
    }

    /// The last of `pages` that is idle, or that is not.
    fn last(&self, pages: Range<usize>, idle: bool) -> Option<usize> {
        let mut end = pages.end;
        while end > pages.start {
            let word = (end - 1) / 64;
            let bits = if idle { self.bits[word] } else { !self.bits[word] };
            if let Some(bit) = (bits & (!0 >> (63 - (end - 1) % 64))).checked_ilog2() {
                return Some(word * 64 + bit as usize).filter(|&page| page >= pages.start);
            }
            end = word * 64;
        }
        None
    }

    /// The last run within `pages` that is all idle, or all not.
    pub fn last_run(&self, pages: Range<usize>, idle: bool) -> Option<Range<usize>> {
        let last = self.last(pages.clone(), idle)?;
        Some(self.last(pages.start..last, !idle).map_or(pages.start, |other| other + 1)..last + 1)
    }
}
