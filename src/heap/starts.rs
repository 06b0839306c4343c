//! One bit a granule, set where a block starts. It is the truth that headers are checked against,
//! so no bytes a program stores can pass for a block.

use super::table::{Array, Carver};

pub struct Starts {
    words: Array<u64>,
    /// One bit a word, set if that word is not zero.
    summary: Array<u64>,
}

impl Starts {
    pub fn carve(table: &mut Carver, capacity: u32) -> Self {
        let words = capacity as usize / 64 + 1;
        Self { summary: table.array(words / 64 + 1), words: table.array(words) }
    }

    pub fn copy_from(&mut self, old: &Self) {
        self.summary.copy_from(&old.summary);
        self.words.copy_from(&old.words);
    }

    /// Where the bit for `at` is kept.
    #[inline]
    pub fn address_of(&self, at: u32) -> usize {
        self.words.place(at as usize / 64) as usize
    }

    #[inline]
    pub fn contains(&self, at: u32) -> bool {
        self.words[at as usize / 64] >> (at % 64) & 1 != 0
    }

    #[inline]
    pub fn insert(&mut self, at: u32) {
        let word = at as usize / 64;
        self.words[word] |= 1 << (at % 64);
        self.summary[word / 64] |= 1 << (word % 64);
    }

    #[inline]
    pub fn remove(&mut self, at: u32) {
        let word = at as usize / 64;
        self.words[word] &= !(1 << (at % 64));
        self.summary[word / 64] &= !(u64::from(self.words[word] == 0) << (word % 64));
    }

    /// The first start after `at`. The region's end is marked too, so there always is one.
    #[inline]
    pub fn after(&self, at: u32) -> u32 {
        let word = at as usize / 64;
        let above = self.words[word] & (!1 << (at % 64));
        if above != 0 {
            return word as u32 * 64 + above.trailing_zeros();
        }
        let mut group = word / 64;
        let mut occupied = self.summary[group] & (!1 << (word % 64));
        while occupied == 0 {
            group += 1;
            occupied = self.summary[group];
        }
        let word = group * 64 + occupied.trailing_zeros() as usize;
        word as u32 * 64 + self.words[word].trailing_zeros()
    }

    /// The start of the block that covers `at`, which must not lie before the first.
    pub fn covering(&self, at: u32) -> u32 {
        let word = at as usize / 64;
        let below = self.words[word] & (!0 >> (63 - at % 64));
        if let Some(bit) = below.checked_ilog2() {
            return word as u32 * 64 + bit;
        }
        let mut group = word / 64;
        let mut occupied = self.summary[group] & !(!0 << (word % 64));
        while occupied == 0 {
            group -= 1;
            occupied = self.summary[group];
        }
        let word = group * 64 + (63 - occupied.leading_zeros()) as usize;
        word as u32 * 64 + (63 - self.words[word].leading_zeros())
    }
}
