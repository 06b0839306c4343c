//! A set of numbers as a bitmap under two levels of summary, to find the next member quickly.
//!
//! One thread writes at a time. Others may search, and get the right answer if neither it nor
//! anything before it changes meanwhile.

use super::table::{Array, Carver};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Clone)]
pub struct BitTree {
    /// Above level 0, a bit is set if the word that it stands for is not zero.
    levels: [Array<AtomicU64>; 3],
}

impl BitTree {
    /// For the numbers up to and including `most`.
    pub fn carve(table: &mut Carver, mut most: usize) -> Self {
        Self {
            levels: core::array::from_fn(|_| {
                most /= 64;
                table.array(most + 1)
            }),
        }
    }

    #[inline(always)]
    pub fn insert(&mut self, mut number: usize) {
        for level in &self.levels {
            let (word, old) = (&level[number / 64], level[number / 64].load(Relaxed));
            word.store(old | 1 << (number % 64), Relaxed);
            if old != 0 {
                return;
            }
            number /= 64;
        }
    }

    #[inline(always)]
    pub fn remove(&mut self, mut number: usize) {
        for level in &self.levels {
            let word = &level[number / 64];
            let new = word.load(Relaxed) & !(1 << (number % 64));
            word.store(new, Relaxed);
            if new != 0 {
                return;
            }
            number /= 64;
        }
    }

    /// The least member above `number`.
    #[inline(always)]
    pub fn after(&self, number: usize) -> Option<usize> {
        self.above(0, number).or_else(|| {
            let word = self.above(1, number / 64).or_else(|| self.after_group(number / 4096))?;
            self.lowest(0, word)
        })
    }

    /// The next bit set after `bit` in its own word.
    #[inline(always)]
    fn above(&self, level: usize, bit: usize) -> Option<usize> {
        let bits = self.levels[level][bit / 64].load(Relaxed) >> (bit % 64) & !1;
        (bits != 0).then(|| bit + bits.trailing_zeros() as usize)
    }

    #[inline(always)]
    fn lowest(&self, level: usize, word: usize) -> Option<usize> {
        let bits = self.levels[level][word].load(Relaxed);
        (bits != 0).then(|| word * 64 + bits.trailing_zeros() as usize)
    }

    /// The first word with members that lies beyond the word `group` of level 1.
    #[inline(always)]
    fn after_group(&self, group: usize) -> Option<usize> {
        let scan = || (group / 64 + 1..self.levels[2].len()).find_map(|top| self.lowest(2, top));
        self.lowest(1, self.above(2, group).or_else(scan)?)
    }

    /// The greatest member below `number`.
    pub fn before(&self, number: usize) -> Option<usize> {
        let [low, middle, _] = &self.levels;
        let highest = |level: &Array<AtomicU64>, word: usize, wanted: u64| {
            Some(word * 64 + (level[word].load(Relaxed) & wanted).checked_ilog2()? as usize)
        };
        let below = |level, number: usize| highest(level, number / 64, !(!0 << (number % 64)));
        below(low, number).or_else(|| {
            let word = below(middle, number / 64)
                .or_else(|| (0..number / 4096).rev().find_map(|word| highest(middle, word, !0)))?;
            highest(low, word, !0)
        })
    }
}
