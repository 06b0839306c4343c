//! The index by address: a radix tree of "no free block below here is longer than this".
//!
//! A card is 4 KiB of heap. Its bound is zero exactly when no free block starts in it. Bounds are
//! raised at once but lowered only when a search finds them too high, so taking a block costs
//! nothing here and each stale bound is paid for once.

use super::table::{Array, Carver};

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

    #[inline]
    fn max(&self) -> u32 {
        self.0.iter().fold(0, |max, &bound| max.max(bound as i32)) as u32
    }
}

pub struct Cards {
    nodes: Array<Node>,
    /// Where each level begins in `nodes`. Level 0 holds the cards; level `top` is one node.
    levels: [u32; MAX_LEVELS],
    top: usize,
    /// For each card with a free block, the offset of its lowest.
    lowest: Array<u8>,
}

impl Cards {
    pub fn carve(table: &mut Carver, capacity: u32) -> Self {
        let cards = card_of(capacity) + 1;
        let (mut levels, mut top) = ([0; MAX_LEVELS], 0);
        let (mut width, mut nodes) = (cards, 0);
        for (level, start) in levels.iter_mut().enumerate() {
            width = width.div_ceil(FAN_OUT);
            (*start, top) = (nodes as u32, level);
            nodes += width;
            if width == 1 {
                break;
            }
        }
        Self { nodes: table.array(nodes), levels, top, lowest: table.array(cards) }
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
    fn node_index(&self, level: usize, entry: usize) -> usize {
        self.levels.get(level).map_or(0, |&start| start as usize) + entry / FAN_OUT
    }

    #[inline]
    fn entry(&mut self, level: usize, entry: usize) -> &mut u32 {
        let node = self.node_index(level, entry);
        &mut self.nodes[node].0[entry % FAN_OUT]
    }

    #[inline]
    pub fn bound(&self, card: usize) -> u32 {
        self.nodes[card / FAN_OUT].0[card % FAN_OUT]
    }

    /// No free block is longer than this.
    pub fn highest_bound(&self) -> u32 {
        self.nodes[self.node_index(self.top, 0)].max()
    }

    /// Whether every bound above `card` allows for its own.
    pub fn is_reachable(&self, card: usize) -> bool {
        (1..=self.top).all(|level| {
            let entry = card >> (FAN_OUT.ilog2() as usize * level);
            self.nodes[self.node_index(level, entry)].0[entry % FAN_OUT] >= self.bound(card)
        })
    }

    /// The lowest free block of a card whose bound is not zero.
    #[inline]
    pub fn lowest(&self, card: usize) -> u32 {
        card as u32 * CARD_GRANULES + u32::from(self.lowest[card])
    }

    #[inline]
    pub fn set_lowest(&mut self, at: u32) {
        self.lowest[card_of(at)] = (at % CARD_GRANULES) as u8;
    }

    #[inline]
    pub fn raise(&mut self, card: usize, len: u32) {
        let (mut level, mut entry) = (0, card);
        while *self.entry(level, entry) < len {
            *self.entry(level, entry) = len;
            if level == self.top {
                break;
            }
            (level, entry) = (level + 1, entry / FAN_OUT);
        }
    }

    #[inline]
    pub fn lower(&mut self, card: usize, len: u32) {
        *self.entry(0, card) = len;
    }

    /// The first card whose bound is at least `need`.
    #[inline]
    pub fn first(&mut self, need: u32) -> Option<usize> {
        self.search(self.top, 0, !0, need)
    }

    /// The first such card above `card`.
    #[inline]
    pub fn next(&mut self, card: usize, need: u32) -> Option<usize> {
        self.search(0, card, !1 << (card % FAN_OUT), need)
    }

    /// Looks among the `wanted` siblings of `entry`, then further and further to the right.
    #[inline]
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
            let node = &self.nodes[self.node_index(level, entry)];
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
