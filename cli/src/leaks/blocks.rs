//! The program's blocks, numbered in address order, and which of them an address points into.

use std::{collections::HashMap, ops::Range};

use super::{graph::MOST, room};

const GRANULE: u64 = 16;
const CELL: u64 = u64::BITS as u64 * GRANULE;
/// A block that starts further from the last begins a new area, as does one beyond the longest.
const WIDEST_GAP: u64 = 1 << 20;
const LONGEST_AREA: u64 = 1 << 31;

pub struct Blocks {
    areas: Vec<Area>,
    /// `u16::MAX` stands for one of `long_sizes`.
    sizes: Vec<u16>,
    long_sizes: HashMap<u32, u64>,
    /// How far into its granule each starts, as far as the last guarded one that is not aligned.
    skews: Vec<u8>,
    first_start: u64,
    last: Range<u64>,
    /// The sum of the sizes.
    pub bytes: u64,
}

struct Area {
    start: u64,
    cells: Vec<Cell>,
}

#[derive(Clone, Copy)]
struct Cell {
    /// A bit for each granule at which a block starts.
    starts: u64,
    /// How many blocks start lower, and where in the area the last of those does.
    before: u32,
    last_start: u32,
}

/// That of a granule, by its offset in an area.
fn bit(offset: u64) -> u64 {
    1 << (offset % CELL / GRANULE)
}

impl Blocks {
    /// For blocks in about so many `bytes`.
    pub fn new(bytes: u64) -> Self {
        let sizes = room::array(MOST.min((bytes / GRANULE) as usize));
        let (areas, long_sizes, skews) = Default::default();
        Self { areas, sizes, long_sizes, skews, first_start: u64::MAX, last: 0..0, bytes: 0 }
    }

    /// False unless it lies above all others, as in a heap that is whole.
    #[inline(always)]
    pub fn push(&mut self, block: Range<u64>) -> bool {
        let (size, start) = (block.end - block.start, block.start / GRANULE * GRANULE);
        if start < self.last.end || start <= self.last.start || self.count() == MOST {
            return false;
        }
        if start != block.start || size >= u16::MAX.into() {
            self.note_unusual(size, block.start - start);
        }
        let area = self.areas.last_mut();
        match area.and_then(|it| {
            Some((it.cells.get_mut(((start - it.start) / CELL) as usize)?, start - it.start))
        }) {
            Some((cell, offset)) => cell.starts |= bit(offset),
            None => self.open_cell(start),
        }
        self.sizes.push(size.min(u16::MAX.into()) as u16);
        (self.last, self.bytes) = (start..block.end, self.bytes + size);
        true
    }

    #[cold]
    fn note_unusual(&mut self, size: u64, skew: u64) {
        if skew != 0 {
            self.skews.resize(self.count(), 0);
            self.skews.push(skew as u8);
        }
        if size >= u16::MAX.into() {
            self.long_sizes.insert(self.count() as u32, size);
        }
    }

    /// For the first block in it.
    #[inline(never)]
    fn open_cell(&mut self, start: u64) {
        let is_near = |area: &Area| {
            start - self.last.start <= WIDEST_GAP && start - area.start < LONGEST_AREA
        };
        if !self.areas.last().is_some_and(is_near) {
            self.areas.push(Area { start, cells: Vec::new() });
            self.first_start = self.first_start.min(start);
        }
        let (before, last) = (self.count() as u32, self.areas.len() - 1);
        let area = &mut self.areas[last];
        let (offset, last_start) =
            (start - area.start, self.last.start.saturating_sub(area.start) as u32);
        area.cells.resize((offset / CELL) as usize, Cell { starts: 0, before, last_start });
        area.cells.push(Cell { starts: bit(offset), before, last_start });
    }

    pub fn count(&self) -> usize {
        self.sizes.len()
    }

    #[inline(always)]
    pub fn size(&self, number: u32) -> u64 {
        match self.sizes[number as usize] {
            u16::MAX => self.long_size(number),
            size => size.into(),
        }
    }

    #[cold]
    fn long_size(&self, number: u32) -> u64 {
        self.long_sizes[&number]
    }

    #[inline(always)]
    fn skew(&self, number: u32) -> u64 {
        self.skews.get(number as usize).map_or(0, |&it| it.into())
    }

    /// The block that has the byte at `address`. An empty one has its own address, and one of a single
    /// word its end too: that is what `new T[0]` returns, after the count of its elements.
    #[inline(always)]
    pub fn find(&self, address: u64) -> Option<u32> {
        if address < self.first_start || address > self.last.end {
            return None;
        }
        let area =
            &self.areas[self.areas.partition_point(|it| it.start <= address).checked_sub(1)?];
        let offset = (address - area.start).min(area.cells.len() as u64 * CELL - 1);
        let cell = area.cells[(offset / CELL) as usize];
        let lower = cell.starts & u64::MAX >> (63 - offset % CELL / GRANULE);
        let number = cell.before + lower.count_ones() - 1;
        let is_start =
            address == area.start + offset / GRANULE * GRANULE && lower & bit(offset) != 0;
        if is_start && self.skews.is_empty() {
            return Some(number);
        }
        let start = match lower.checked_ilog2() {
            Some(granule) => offset / CELL * CELL + u64::from(granule) * GRANULE,
            None => cell.last_start.into(),
        };
        let within = (address - area.start - start).checked_sub(self.skew(number))?;
        (within == 0 || within < self.size(number) + u64::from(within == 8)).then_some(number)
    }

    /// Visits them in the order of their numbers.
    #[inline(always)]
    pub fn each(&self, mut visit: impl FnMut(u32, Range<u64>)) {
        for area in &self.areas {
            for (index, &Cell { mut starts, before: mut number, .. }) in (0..).zip(&area.cells) {
                while starts != 0 {
                    let start = area.start
                        + index * CELL
                        + u64::from(starts.trailing_zeros()) * GRANULE
                        + self.skew(number);
                    visit(number, start..start + self.size(number));
                    (starts, number) = (starts & (starts - 1), number + 1);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_leads_to_the_block_that_has_it_and_to_no_other() {
        let sizes_and_gaps = [(10, 6), (0, 16), (8, 8), (16, 0), (5000, 8), (3, 3 << 20)];
        let far = [(24, 8), (2 << 20, 0), (1024, 1024), (5 << 30, 64), (7, 0)];
        let (mut blocks, mut all, mut next) = (Blocks::new(0), Vec::new(), 0x5000_0010);
        for (size, gap) in sizes_and_gaps.into_iter().chain(far) {
            assert!(blocks.push(next..next + size));
            all.push(next..next + size);
            next = (next + size + gap).next_multiple_of(GRANULE);
        }
        assert!(!blocks.push(all[3].clone()));
        assert_finds(&blocks, &all);
        all.push(next + 3..next + 16);
        assert!(blocks.push(next + 3..next + 16));
        assert_finds(&blocks, &all);
    }

    fn assert_finds(blocks: &Blocks, all: &[Range<u64>]) {
        let holds = |block: &Range<u64>, address| match block.end - block.start {
            0 | 8 => (block.start..=block.end).contains(&address),
            _ => block.contains(&address),
        };
        for edge in all.iter().flat_map(|it| [it.start, it.start.midpoint(it.end), it.end]) {
            for address in edge - 40..edge + 40 {
                let expected = all.iter().position(|it| holds(it, address));
                assert_eq!(blocks.find(address), expected.map(|it| it as u32), "{address:#x}");
            }
        }
        let mut listed = Vec::new();
        blocks.each(|number, block| listed.push((number, block)));
        assert_eq!(listed, (0..).zip(all.to_vec()).collect::<Vec<_>>());
    }
}
