//! The index by address: a radix tree of "no free block below here is longer than this".
//!
//! A card is 4 KiB of heap. Its bound is zero exactly when no free block starts in it. Bounds are
//! raised at once. They are made exact after a search has led to a block; otherwise they are
//! lowered only when a search finds them too high, so each stale bound is paid for once.

use super::table::{Array, Carver};
use core::hint::select_unpredictable;

const CARD_GRANULES: u32 = 256;
const FAN_OUT: usize = 16;
const MAX_LEVELS: usize = 6;

#[inline]
pub fn card_of(at: u32) -> usize {
    (at / CARD_GRANULES) as usize
}

#[repr(C, align(16))]
#[derive(Clone, Copy)]
struct Node([u32; FAN_OUT]);

impl Node {
    /// One bit for each bound that is at least `need`.
    #[cfg(target_arch = "x86_64")]
    #[inline]
    fn reaching(&self, need: u32) -> u32 {
        use core::arch::x86_64::*;
        // SAFETY: SSE2 is part of x86-64, and a node is four aligned vectors.
        unsafe {
            let quarters = core::mem::transmute::<Node, [__m128i; 4]>(*self);
            let [a, b, c, d] =
                quarters.map(|q| _mm_cmpgt_epi32(q, _mm_set1_epi32(need as i32 - 1)));
            _mm_movemask_epi8(_mm_packs_epi16(_mm_packs_epi32(a, b), _mm_packs_epi32(c, d))) as u32
        }
    }

    #[cfg(not(target_arch = "x86_64"))]
    #[inline]
    fn reaching(&self, need: u32) -> u32 {
        self.0.iter().enumerate().map(|(i, &bound)| u32::from(bound >= need) << i).sum()
    }

    /// The same node with the bound of `entry` at zero.
    #[inline(always)]
    fn without(&self, entry: usize) -> Self {
        static MASKS: [u32; 2 * FAN_OUT] = {
            let mut masks = [!0; 2 * FAN_OUT];
            masks[FAN_OUT] = 0;
            masks
        };
        let mut node = *self;
        for (bound, mask) in node.0.iter_mut().zip(&MASKS[FAN_OUT - entry % FAN_OUT..]) {
            *bound &= mask;
        }
        node
    }

    /// Left to itself the compiler finds this with branches, which mispredict.
    #[cfg(target_arch = "x86_64")]
    #[inline]
    fn max(&self) -> u32 {
        use core::arch::x86_64::*;
        // SAFETY: SSE2 is part of x86-64, and a node is four aligned vectors.
        unsafe {
            let max = |a, b| {
                let greater = _mm_cmpgt_epi32(a, b);
                _mm_or_si128(_mm_and_si128(greater, a), _mm_andnot_si128(greater, b))
            };
            let [a, b, c, d] = core::mem::transmute::<Node, [__m128i; 4]>(*self);
            let four = max(max(a, b), max(c, d));
            let two = max(four, _mm_shuffle_epi32::<0b1110>(four));
            _mm_cvtsi128_si32(max(two, _mm_shuffle_epi32::<1>(two))) as u32
        }
    }

    #[cfg(not(target_arch = "x86_64"))]
    #[inline]
    fn max(&self) -> u32 {
        self.0.into_iter().fold(0, u32::max)
    }
}

pub struct Cards {
    /// The bounds, in whole nodes. Level 0 holds the cards; level `top` is one node.
    levels: [Array<u32>; MAX_LEVELS],
    top: usize,
    /// For each card with a free block, the offset of its lowest.
    lowest: Array<u8>,
}

impl Cards {
    pub fn carve(table: &mut Carver, capacity: u32) -> Self {
        let cards = card_of(capacity) + 1;
        let top = (cards - 1).checked_ilog(FAN_OUT).unwrap_or(0) as usize;
        let mut width = cards;
        let levels = core::array::from_fn(|level| {
            width = width.div_ceil(FAN_OUT);
            table.array_aligned_as::<Node, _>(if level <= top { width * FAN_OUT } else { 0 })
        });
        Self { levels, top, lowest: table.array(cards) }
    }

    pub fn copy_from(&mut self, old: &Self) {
        for card in (0..old.lowest.len()).filter(|&card| old.bound(card) != 0) {
            self.lowest[card] = old.lowest[card];
            self.raise(card, old.bound(card));
        }
    }

    pub fn clear(&mut self) {
        for card in 0..self.lowest.len() {
            if self.bound(card) != 0 {
                self.lower(card, 0);
            }
        }
    }

    #[inline]
    fn level(&self, level: usize) -> &Array<u32> {
        debug_assert!(level <= self.top);
        // SAFETY: no level above `top` is asked for, and a heap's cards fit in `MAX_LEVELS`.
        unsafe { self.levels.get_unchecked(level) }
    }

    /// The node that holds `entry` and its siblings.
    #[inline]
    fn node(&self, level: usize, entry: usize) -> &Node {
        // SAFETY: a level is made of whole, aligned nodes.
        unsafe { &*self.level(level).place(entry / FAN_OUT * FAN_OUT).cast() }
    }

    #[inline]
    fn entry(&mut self, level: usize, entry: usize) -> &mut u32 {
        // SAFETY: the level was sized for every card, and `&mut self` gives sole access to it.
        unsafe { &mut *self.level(level).place(entry) }
    }

    #[inline]
    pub fn bound(&self, card: usize) -> u32 {
        self.level(0)[card]
    }

    /// No free block is longer than this.
    pub fn highest_bound(&self) -> u32 {
        self.node(self.top, 0).max()
    }

    /// Whether every bound above `card` allows for its own.
    pub fn is_reachable(&self, card: usize) -> bool {
        (1..=self.top).all(|level| {
            self.level(level)[card >> (FAN_OUT.ilog2() as usize * level)] >= self.bound(card)
        })
    }

    /// The lowest free block of a card whose bound is not zero.
    #[inline]
    pub fn lowest(&self, card: usize) -> u32 {
        card as u32 * CARD_GRANULES + u32::from(self.lowest[card])
    }

    /// Notes a new free block at `at`. Its bound is the caller's to raise.
    #[inline]
    pub fn enter(&mut self, at: u32, is_lowest: bool) {
        let lowest = &mut self.lowest[card_of(at)];
        *lowest = select_unpredictable(is_lowest, (at % CARD_GRANULES) as u8, *lowest);
    }

    /// Notes that a free block, which `next` followed in the list, has left `card`.
    #[inline]
    pub fn leave(&mut self, card: usize, was_lowest: bool, was_highest: bool, next: u32) {
        let lowest = &mut self.lowest[card];
        *lowest = select_unpredictable(was_lowest, (next % CARD_GRANULES) as u8, *lowest);
        let bound = self.entry(0, card);
        *bound = select_unpredictable(was_lowest & was_highest, 0, *bound);
    }

    /// Sets a card's bound, and recomputes those above it.
    #[inline(always)]
    pub fn set_exactly(&mut self, card: usize, mut len: u32) {
        let mut entry = card;
        for level in 0..self.top {
            // Reading the siblings first spares each level a wait for the store below it.
            let siblings = self.node(level, entry).without(entry).max();
            *self.entry(level, entry) = len;
            (entry, len) = (entry / FAN_OUT, len.max(siblings));
        }
        *self.entry(self.top, entry) = len;
    }

    #[inline(always)]
    pub fn raise(&mut self, card: usize, len: u32) {
        let mut entry = card;
        for level in 0..self.top + 1 {
            let bound = self.entry(level, entry);
            *bound = len.max(*bound);
            entry /= FAN_OUT;
        }
    }

    /// Gives `card` a bound of 1, where lengths do not matter.
    #[inline(always)]
    pub fn mark(&mut self, card: usize) {
        self.lower(card, 1);
        if self.top != 0 && self.level(1)[card / FAN_OUT] == 0 {
            self.raise(card, 1);
        }
    }

    #[inline]
    pub fn lower(&mut self, card: usize, len: u32) {
        *self.entry(0, card) = len;
    }

    /// The first card whose bound is at least `need`.
    #[inline(always)]
    pub fn first(&mut self, need: u32) -> Option<usize> {
        self.search(self.top, 0, !0, need)
    }

    /// The first such card at or above `card`.
    #[inline(always)]
    pub fn first_from(&mut self, card: usize, need: u32) -> Option<usize> {
        self.search(0, card, !0 << (card % FAN_OUT), need)
    }

    /// The first such card above `card`.
    #[inline(always)]
    pub fn next(&mut self, card: usize, need: u32) -> Option<usize> {
        self.search(0, card, !1 << (card % FAN_OUT), need)
    }

    /// Looks among the `wanted` siblings of `entry`, then further and further to the right.
    #[inline(always)]
    fn search(
        &mut self,
        mut level: usize,
        mut entry: usize,
        mut wanted: u32,
        need: u32,
    ) -> Option<usize> {
        // Nodes below this level were entered on the word of a bound, which a miss corrects.
        let mut highest = level;
        loop {
            let node = self.node(level, entry);
            let candidates = node.reaching(need) & wanted;
            if candidates != 0 {
                entry = entry / FAN_OUT * FAN_OUT + candidates.trailing_zeros() as usize;
                if level == 0 {
                    return Some(entry);
                }
                (level, entry, wanted) = (level - 1, entry * FAN_OUT, !0);
            } else if level == self.top {
                return None;
            } else {
                if level < highest {
                    *self.entry(level + 1, entry / FAN_OUT) = node.max();
                }
                (level, entry) = (level + 1, entry / FAN_OUT);
                (wanted, highest) = (!1 << (entry % FAN_OUT), highest.max(level));
            }
        }
    }
}
