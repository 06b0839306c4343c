//! Choosing a hole, and cutting blocks from it.

use super::block::{Corrupt, Free, GRANULE, Kind, MAX_GRANULES, MIN_LEN, NONE, ensure};
use super::index::{Found, Index};
use super::tiles::{Counts, Tiles};
use core::ops::Range;

/// How many blocks of the right size an aligned request tries before it asks for padding too.
const ALIGNMENT_TRIES: usize = 8;

/// A payload's address must be a multiple of `to`, a power of two, `plus` some granules' bytes.
#[derive(Clone, Copy)]
pub struct Alignment {
    pub to: usize,
    pub plus: usize,
}

impl Alignment {
    pub const USUAL: Self = Self { to: GRANULE, plus: 0 };

    /// The length that is sure to hold `need` granules at this alignment.
    pub(super) fn pad(self, need: usize) -> Option<usize> {
        let padding = if self.to > GRANULE { self.to / GRANULE + MIN_LEN - 1 } else { 0 };
        Some(need + padding).filter(|&len| len < MAX_GRANULES)
    }
}

/// Where a request goes: at `at`, inside `hole`.
#[derive(Clone, Copy)]
pub struct Placement {
    pub hole: Free,
    pub at: usize,
}

impl Tiles {
    /// The block that the policy picks for `need` granules.
    #[inline(always)]
    fn find<I: Index>(&self, index: &mut I, need: usize) -> Found {
        let found = index.find(&self.blocks, &self.map, need)?;
        if found != NONE && !I::PREFERS_SHORTER {
            return Ok(found);
        }
        let last = self.list.last();
        let room = self.blocks.end - last;
        let top_is_better = (found == NONE || room < self.blocks.unverified(found).len)
            && room >= need
            && last != NONE
            && self.blocks.sealed(last)?.len == room;
        Ok(if top_is_better { last } else { found })
    }

    /// Finds and takes a block at the usual alignment. `NONE` if no hole fits.
    #[inline(always)]
    pub fn allocate(&mut self, index: &mut impl Index, counts: &mut Counts, need: usize) -> Found {
        let at = self.find(index, need)?;
        if at != NONE {
            self.cut(index, counts, self.hole(at)?, need, false)?;
        }
        Ok(at)
    }

    /// Picks a place for `need` granules.
    #[inline(always)]
    pub fn place(
        &self,
        index: &mut impl Index,
        need: usize,
        align: Alignment,
    ) -> Result<Option<Placement>, Corrupt> {
        let (mut wanted, mut tries) = (need, 0);
        loop {
            let mut candidate = self.find(index, wanted)?;
            while candidate != NONE {
                let hole = self.blocks.hole_at(candidate)?;
                if let Some(placement) = self.align_in(hole, need, align) {
                    return Ok(Some(placement));
                }
                ensure(wanted == need)?;
                tries += 1;
                if tries == ALIGNMENT_TRIES {
                    break;
                }
                candidate = index.find_next(&self.blocks, &self.map, hole, need)?;
            }
            match align.pad(need) {
                Some(padded) if candidate != NONE => wanted = padded,
                _ => return Ok(self.top()?.and_then(|top| self.align_in(top, need, align))),
            }
            ensure(wanted != need)?;
        }
    }

    #[inline(always)]
    fn align_in(&self, hole: Free, need: usize, align: Alignment) -> Option<Placement> {
        let address = self.blocks.address(hole.at);
        let mut lead = (align.plus.wrapping_sub(address) & (align.to - 1)) / GRANULE;
        if lead != 0 && lead < MIN_LEN {
            lead += align.to / GRANULE;
        }
        (lead + need <= hole.len).then_some(Placement { hole, at: hole.at + lead })
    }

    /// Puts at least `need` granules to use at a placement, and returns where they end.
    #[inline(always)]
    pub fn take(
        &mut self,
        index: &mut impl Index,
        counts: &mut Counts,
        Placement { hole, at }: Placement,
        need: usize,
    ) -> Found {
        let hole = self.hole(hole.at)?;
        if at == hole.at {
            return self.cut(index, counts, hole, need, false);
        }
        ensure(at + need <= hole.end())?;
        let gap = self.list.around(&self.blocks, hole)?;
        self.unindex(index, hole)?;
        let lead = self.write_hole(index, hole.at..at)?;
        let end = if at + need + MIN_LEN <= hole.end() { at + need } else { hole.end() };
        if end != hole.end() {
            gap.after(lead).fill(self.write_hole(index, end..hole.end())?);
            self.map.add_free(end);
            counts.free_blocks += 1;
        }
        index.after_taking(hole);
        self.map.add_used(at);
        self.blocks.write_header(at, end - at, Kind::Used);
        counts.used_blocks += 1;
        counts.used_granules += end - at;
        self.idle.claim(&mut counts.pages, at..end, hole.at..hole.end());
        Ok(end)
    }

    /// Takes at least `need` granules from the start of a hole and returns where they end. They
    /// become a block, unless they are absorbed by the block before.
    #[inline(always)]
    pub fn cut(
        &mut self,
        index: &mut impl Index,
        counts: &mut Counts,
        hole: Free,
        need: usize,
        is_absorbed: bool,
    ) -> Found {
        // The index goes first: `after_taking` would stall on bounds that have only just been written.
        let (is_indexed, mut end) = (!self.is_top(hole), hole.at + need);
        if end + MIN_LEN > hole.end() {
            ensure(end <= hole.end())?;
            self.unindex(index, hole)?;
            self.list.around(&self.blocks, hole)?.close();
            hole.unseal();
            counts.free_blocks -= 1;
            end = hole.end();
            if is_absorbed { self.map.remove(hole.at) } else { self.map.mark_used(hole.at) }
        } else {
            let slot =
                if is_indexed { Some(index.admit_rest(&self.blocks, hole, end)?) } else { None };
            let gap = self.list.around(&self.blocks, hole)?;
            hole.unseal();
            let rest = self.blocks.write_free(end, hole.end() - end);
            gap.fill(rest);
            if let Some(slot) = slot {
                index.attach(slot, rest);
            }
            self.map.move_free(hole.at, end, !is_absorbed);
        }
        if is_indexed {
            index.after_taking(hole);
        }
        if !is_absorbed {
            self.blocks.write_header(hole.at, end - hole.at, Kind::Used);
            counts.used_blocks += 1;
        }
        counts.used_granules += end - hole.at;
        self.idle.claim(&mut counts.pages, hole.at..end, hole.at..hole.end());
        Ok(end)
    }

    /// Cuts the block in use over `block` into pieces of `len` granules. The last takes what is over.
    #[inline]
    pub fn slice(&mut self, counts: &mut Counts, block: Range<usize>, len: usize, pieces: usize) {
        let mut at = block.start;
        for _ in 1..pieces {
            self.blocks.write_header(at, len, Kind::Used);
            at += len;
            self.map.add_used(at);
        }
        self.blocks.write_header(at, block.end - at, Kind::Used);
        counts.used_blocks += pieces - 1;
    }
}
