//! What the handle remembers about the blocks below the top, so that no call walks them all.
//!
//! The buffer is cut into at most 32 zones. A block belongs to the zone in which it starts.

use core::ops::Range;

const ZONES: usize = 32;
const NO_BLOCK: u16 = u16::MAX;

#[derive(Debug)]
pub struct Index {
    /// Where each zone's first block starts, or `NO_BLOCK`.
    first: [u16; ZONES],
    /// An upper bound on the total of each zone's largest hole; 255 stands for any larger size.
    /// Taking a hole leaves it too high, and the next search that it misleads corrects it.
    largest: [u8; ZONES],
    /// One bit for each zone whose `first` is a block.
    with_blocks: u32,
    /// One bit for each zone whose `largest` is not 0.
    with_holes: u32,
    /// A zone spans `1 << shift` bytes.
    shift: u8,
}

impl Index {
    pub fn new(buffer_len: usize) -> Self {
        let shift = buffer_len.div_ceil(ZONES).next_power_of_two().trailing_zeros() as u8;
        Self { first: [NO_BLOCK; ZONES], largest: [0; ZONES], with_blocks: 0, with_holes: 0, shift }
    }

    #[inline]
    fn zone_of(&self, offset: usize) -> usize {
        (offset >> self.shift) % ZONES
    }

    #[inline]
    pub fn add_block(&mut self, start: usize) {
        let zone = self.zone_of(start);
        if (start as u16) < self.first[zone] {
            self.first[zone] = start as u16;
            self.with_blocks |= 1 << zone;
        }
    }

    /// Forgets the block at `start`. `next` is the following block below the top, if any.
    #[inline]
    pub fn remove_block(&mut self, start: usize, next: Option<usize>) {
        let zone = self.zone_of(start);
        if usize::from(self.first[zone]) != start {
            return;
        }
        if let Some(next) = next.filter(|&next| self.zone_of(next) == zone) {
            self.first[zone] = next as u16;
        } else {
            self.first[zone] = NO_BLOCK;
            self.with_blocks &= !(1 << zone);
            self.largest[zone] = 0;
            self.with_holes &= !(1 << zone);
        }
    }

    /// The start of a block at or before `offset`, at most a zone's blocks away from it.
    #[inline]
    pub fn block_before(&self, offset: usize) -> usize {
        let zone = self.zone_of(offset);
        let first = usize::from(self.first[zone]);
        if first <= offset {
            return first;
        }
        let earlier = self.with_blocks & ((1 << zone) - 1);
        earlier.checked_ilog2().map_or(0, |zone| usize::from(self.first[zone as usize]))
    }

    #[inline]
    pub fn has_holes(&self) -> bool {
        self.with_holes != 0
    }

    #[inline]
    pub fn add_hole(&mut self, start: usize, total: usize) {
        let zone = self.zone_of(start);
        self.largest[zone] = self.largest[zone].max(saturate(total));
        self.with_holes |= 1 << zone;
    }

    /// Records what a walk of the whole of `zone` found.
    #[inline]
    pub fn set_largest_hole(&mut self, zone: usize, total: usize) {
        self.largest[zone % ZONES] = saturate(total);
        self.with_holes &= !(u32::from(total == 0) << zone);
    }

    /// The lowest zone, starting with `from`, that may have a hole of `total` bytes.
    #[inline]
    pub fn zone_with_hole(&self, from: usize, total: usize) -> Option<usize> {
        let mut zones = self.with_holes & (u64::MAX << from) as u32;
        while zones != 0 {
            let zone = zones.trailing_zeros() as usize;
            if self.largest[zone] >= saturate(total) {
                return Some(zone);
            }
            zones &= zones - 1;
        }
        None
    }

    /// From the first block of `zone` to the zone's end.
    #[inline]
    pub fn span(&self, zone: usize) -> Range<usize> {
        usize::from(self.first[zone % ZONES])..(zone + 1) << self.shift
    }
}

#[inline]
fn saturate(total: usize) -> u8 {
    u8::try_from(total).unwrap_or(u8::MAX)
}

/// Block starts in the 64 bytes below the top: bit `i` stands for offset `top - 1 - i`.
///
/// A zone holds many tiny blocks, and the newest are the likeliest to be freed; this finds them
/// without a walk. A start may be missing, but a set bit is always a start.
#[derive(Debug, Default)]
pub struct Trail(u64);

impl Trail {
    /// The top has risen past a new block of `total` bytes.
    #[inline]
    pub fn push(&mut self, total: usize) {
        self.0 = (self.0 << 1 | 1).unbounded_shl(total as u32 - 1);
    }

    /// The top has fallen by `bytes`.
    #[inline]
    pub fn pop(&mut self, bytes: usize) {
        self.0 = self.0.unbounded_shr(bytes as u32);
    }

    /// The nearest known start at or before `offset`, which is below `top`.
    #[inline]
    pub fn block_before(&self, offset: usize, top: usize) -> Option<usize> {
        let starts = self.0.unbounded_shr((top - 1 - offset) as u32);
        (starts != 0).then(|| offset - starts.trailing_zeros() as usize)
    }
}
