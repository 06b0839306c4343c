//! Where blocks start, and which are free. It is the truth that headers are checked against, so no
//! bytes that a program stores can pass for a block.
//!
//! No block is shorter than two granules, so each pair of granules has at most one start. The
//! pair's two bits are:
//!
//! ```text
//! 00  no start        01, 10  a block in use starts at that granule        11  a free block starts
//! ```
//!
//! A free block itself tells at which of the two: see [`free_start`].

use super::bit_tree::BitTree;
use super::block::free_start;
use super::table::{Array, Carver};
use core::hint::select_unpredictable;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

const FREE: u64 = 0b11;

/// The pair for a block in use at `at`.
#[inline(always)]
fn used(at: usize) -> u64 {
    1 + at as u64 % 2
}

/// The low bit of each pair at which a free block starts.
#[inline(always)]
fn free_pairs(word: u64) -> u64 {
    word & (word >> 1) & 0x5555_5555_5555_5555
}

#[inline(always)]
fn split(at: usize) -> (usize, usize) {
    (at / 64, (at % 64) & !1)
}

/// A start as the map gives it.
#[derive(Clone, Copy)]
pub struct Start {
    /// For a free block, the even granule of its pair.
    pub at: usize,
    pub is_free: bool,
}

impl Start {
    /// The start at `bit` of the word `index`.
    #[inline(always)]
    fn of(index: usize, word: u64, bit: u32) -> Self {
        Self { at: index * 64 + bit as usize, is_free: free_pairs(word) >> bit & 1 != 0 }
    }

    /// # Safety
    /// `base` must be that of the map's region.
    #[inline(always)]
    pub unsafe fn exactly(self, base: usize) -> usize {
        // SAFETY: a block starts here, so the memory is the heap's.
        if self.is_free { unsafe { free_start(base, self.at) } } else { self.at }
    }

    /// # Safety
    /// The same, and a block must start at `other`, which is read in vain instead.
    #[inline(always)]
    pub unsafe fn exactly_without_branch(self, base: usize, other: usize) -> usize {
        let even = select_unpredictable(self.is_free, self.at, other.wrapping_sub(1));
        // SAFETY: this reads the first word of a free block, or the header of `other`.
        let odd = unsafe { free_start(base, even) }.wrapping_sub(even);
        self.at + (odd & usize::from(self.is_free))
    }
}

/// The part of the map that may be read without the heap's lock.
#[derive(Clone)]
pub struct Starts {
    pub(super) words: Array<AtomicU64>,
    /// The words that are not zero.
    occupied: BitTree,
}

impl Starts {
    #[inline(always)]
    fn word(&self, index: usize) -> u64 {
        self.words[index].load(Relaxed)
    }

    #[inline(always)]
    fn pair(&self, at: usize) -> u64 {
        let (index, bit) = split(at);
        self.word(index) >> bit & FREE
    }

    /// Whether a block in use starts at `at`. The region's end counts as one.
    #[inline(always)]
    pub fn is_used(&self, at: usize) -> bool {
        self.pair(at) == used(at)
    }

    /// Whether a free block starts in the pair of `at`.
    #[inline(always)]
    pub fn is_free(&self, at: usize) -> bool {
        self.pair(at) == FREE
    }

    /// The first word with starts after the pair of `at`, and those starts. `own` is its own word.
    #[inline(always)]
    fn word_after(&self, at: usize, own: u64) -> Option<(usize, u64)> {
        let (index, bit) = split(at);
        match own & !FREE << bit {
            0 => self.occupied.after(index).map(|index| (index, self.word(index))),
            word => Some((index, word)),
        }
        .filter(|&(_, word)| word != 0)
    }

    /// The first start after the pair of `at`.
    #[inline(always)]
    pub fn after(&self, at: usize) -> Option<Start> {
        let (index, word) = self.word_after(at, self.word(at / 64))?;
        Some(Start::of(index, word, word.trailing_zeros()))
    }

    /// The same, if a block in use starts at `at`.
    #[inline(always)]
    pub fn after_used(&self, at: usize) -> Option<Start> {
        let own = Some(self.word(at / 64)).filter(|own| own >> split(at).1 & FREE == used(at))?;
        let (index, word) = self.word_after(at, own)?;
        Some(Start::of(index, word, word.trailing_zeros()))
    }

    /// If a free block starts in the pair of `at`, the next start, which is that of a block in use.
    #[inline(always)]
    pub fn after_free(&self, at: usize) -> Option<usize> {
        let own = Some(self.word(at / 64)).filter(|own| own >> split(at).1 & FREE == FREE)?;
        self.word_after(at, own).map(|(index, word)| index * 64 + word.trailing_zeros() as usize)
    }

    /// The last start in or before the pair of `at`.
    pub fn up_to(&self, at: usize) -> Option<Start> {
        let (own, bit) = split(at);
        let (index, word) = match self.word(own) & (!0 >> (62 - bit)) {
            0 => self.occupied.before(own).map(|index| (index, self.word(index)))?,
            word => (own, word),
        };
        let pair = word.checked_ilog2()? & !1;
        Some(Start::of(index, word, pair + (word >> pair).trailing_zeros()))
    }
}

pub struct BlockMap {
    pub starts: Starts,
    /// The words in which a free block starts.
    with_free: BitTree,
}

impl BlockMap {
    pub fn carve(table: &mut Carver, capacity: usize) -> Self {
        let last = capacity / 64;
        let (with_free, occupied) = (BitTree::carve(table, last), BitTree::carve(table, last));
        Self { starts: Starts { words: table.array(last + 1), occupied }, with_free }
    }

    /// The first word, and all others in which a block starts.
    pub fn words_in_use(&self) -> impl Iterator<Item = usize> {
        core::iter::successors(Some(0), |&index| self.starts.occupied.after(index))
    }

    /// The first granule of each word in which a free block starts, and granule 0.
    pub fn stretches_with_free(&self) -> impl Iterator<Item = usize> {
        core::iter::successors(Some(0), |&index| self.with_free.after(index)).map(|it| it * 64)
    }

    pub fn copy_from(&mut self, old: &Self) {
        for (index, word) in old.words_in_use().map(|index| (index, old.starts.word(index))) {
            self.starts.words[index].store(word, Relaxed);
            if word != 0 {
                self.starts.occupied.insert(index);
            }
            if free_pairs(word) != 0 {
                self.with_free.insert(index);
            }
        }
    }

    /// The memory of the words that tell only of `granules`.
    pub fn memory_for(&self, granules: Range<usize>) -> Range<usize> {
        let address = |index: usize| self.starts.words.address(index);
        address(granules.start.div_ceil(64))..address(granules.end / 64)
    }

    /// Sets the pair of `at`, and returns its word's index and new value.
    #[inline(always)]
    fn set(&mut self, at: usize, pair: u64) -> (usize, u64) {
        let (index, bit) = split(at);
        let word = self.starts.word(index) & !(FREE << bit) | pair << bit;
        self.starts.words[index].store(word, Relaxed);
        (index, word)
    }

    /// Adds a start, of a block in use.
    #[inline(always)]
    pub fn add_used(&mut self, at: usize) {
        let (index, _) = self.set(at, used(at));
        self.starts.occupied.insert(index);
    }

    /// Adds a start, of a free block.
    #[inline(always)]
    pub fn add_free(&mut self, at: usize) {
        self.mark_free(at);
        self.starts.occupied.insert(at / 64);
    }

    /// Notes that the block at `at` has become free.
    #[inline(always)]
    pub fn mark_free(&mut self, at: usize) {
        let (index, _) = self.set(at, FREE);
        self.with_free.insert(index);
    }

    /// Notes that the free block at `at` is now in use.
    #[inline(always)]
    pub fn mark_used(&mut self, at: usize) {
        let (index, _) = split(at);
        // Of the two bits, that of the other granule goes.
        let word = self.starts.word(index) & !(1 << ((at ^ 1) % 64));
        self.starts.words[index].store(word, Relaxed);
        if free_pairs(word) == 0 {
            self.with_free.remove(index);
        }
    }

    /// Notes that the free block at `at` now starts at `to`. Its front may stay as a block in use.
    #[inline(always)]
    pub fn move_free(&mut self, at: usize, to: usize, front_stays: bool) {
        let ((index, bit), (new_index, new_bit)) = (split(at), split(to));
        if index == new_index {
            let gone = if front_stays { FREE ^ used(at) } else { FREE };
            let word = self.starts.word(index) ^ gone << bit | FREE << new_bit;
            return self.starts.words[index].store(word, Relaxed);
        }
        self.add_free(to);
        if front_stays { self.mark_used(at) } else { self.remove(at) }
    }

    /// Removes the start of a block in use.
    #[inline(always)]
    pub fn remove_used(&mut self, at: usize) {
        let (index, word) = self.set(at, 0);
        if word == 0 {
            self.starts.occupied.remove(index);
        }
    }

    /// Removes the start of any block.
    #[inline(always)]
    pub fn remove(&mut self, at: usize) {
        let (index, word) = self.set(at, 0);
        if word == 0 {
            self.starts.occupied.remove(index);
        }
        if free_pairs(word) == 0 {
            self.with_free.remove(index);
        }
    }

    /// The first free block in or after the pair of `at`.
    #[inline(always)]
    pub fn free_from(&self, at: usize) -> Option<Start> {
        let (own, bit) = split(at);
        let at = match free_pairs(self.starts.word(own)) >> bit {
            0 => {
                let index = self.with_free.after(own)?;
                index * 64 + free_pairs(self.starts.word(index)).trailing_zeros() as usize
            }
            pairs => (at & !1) + pairs.trailing_zeros() as usize,
        };
        Some(Start { at, is_free: true })
    }
}
