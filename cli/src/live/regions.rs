//! Lists the blocks of one of the target's heaps, which may be changing or damaged.
//!
//! The block map is copied first, which takes a moment, and is taken as the truth. Headers are read
//! later. Where one disagrees, the map is asked again whether the block has changed meanwhile.

use std::ops::Range;

use anyhow::{Context, Result, ensure};

use super::{
    layout::Layout,
    target::{self, ADDRESS_LIMIT, Target, Window},
};

pub const GRANULE: u64 = 16;
pub const HEADER: u64 = 8;
const MOST_GRANULES: u64 = 1 << 31;
const LENGTH_BITS: u64 = (MOST_GRANULES - 1) * GRANULE;
const SHORTEST_BLOCK: u64 = 2 * GRANULE;
/// The granules at the start of a hole that may hold links.
const LINK_GRANULES: u64 = 2;
/// Set in the seal of a hole, and in no header.
const SEAL_BIT: u64 = 8;
/// The pair of bits in the map for a hole that starts at either of their granules.
const HOLE: u64 = 0b11;
/// A region moves to a new table each time that it has grown by a good part, which is seldom.
const ATTEMPTS: usize = 20;
const DAMAGED: &str = "the allocator's tables are damaged";

/// A block of the heap, from its header to the next.
pub struct Block {
    pub extent: Range<u64>,
    pub kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Used,
    /// A slab, a part of one, or a block that a thread's cache holds.
    Cached,
    /// With the bytes of its whole pages that cost no memory, and of those that could be returned.
    Hole {
        returned: u64,
        idle: u64,
    },
}

struct Region {
    address: u64,
    headers: u64,
    granules: Range<u64>,
    map: u64,
    page: u64,
    idle: u64,
    table: Range<u64>,
}

/// A region, with copies of its block map and of its bits for idle pages.
struct Copied {
    region: Region,
    map: Vec<u8>,
    idle: Vec<u64>,
}

pub struct Walker<'a> {
    target: &'a dyn Target,
    layout: &'a Layout,
    window: Window<'a>,
    /// How many more bytes the target can have, in tables and in blocks of the least length.
    allowance: u64,
    /// The side tables of the heaps that have been walked.
    pub tables: Vec<Range<u64>>,
}

impl<'a> Walker<'a> {
    pub fn new(target: &'a dyn Target, layout: &'a Layout) -> Self {
        let (window, allowance) = (Window::new(target), target.size());
        Self { target, layout, window, allowance, tables: Vec::new() }
    }

    /// Adds the blocks of the heap at `address` to `blocks`. Returns the bytes of the holes at the ends
    /// of its regions.
    pub fn walk(&mut self, address: u64, blocks: &mut Vec<Block>) -> Result<u64> {
        let (allowance, mut copies) = (self.allowance, self.copy(address));
        for _ in 1..ATTEMPTS {
            if copies.is_err() {
                std::thread::yield_now();
                self.allowance = allowance;
                copies = self.copy(address);
            }
        }
        self.window = Window::new(self.target);
        let mut top_bytes = 0;
        for copied in copies? {
            self.walk_region(&copied, blocks)?;
            let end = copied.region.header(copied.region.granules.end);
            let is_top = |it: &&Block| matches!(it.kind, Kind::Hole { .. }) && it.extent.end == end;
            top_bytes += blocks.last().filter(is_top).map_or(0, |it| target::length(&it.extent));
            self.tables.push(copied.region.table);
        }
        Ok(top_bytes)
    }

    fn spend(&mut self, bytes: u64) -> Result<()> {
        self.allowance = self.allowance.checked_sub(bytes).context(DAMAGED)?;
        Ok(())
    }

    fn field(&self, structure: u64, offset: u16) -> Result<u64> {
        let word = self.target.word(structure + u64::from(offset)).context(DAMAGED)?;
        Some(word).filter(|&it| it < ADDRESS_LIMIT).context(DAMAGED)
    }

    fn regions(&mut self, heap: u64) -> Result<Vec<Region>> {
        let (layout, mut regions) = (self.layout, Vec::<Region>::new());
        let mut address = self.field(heap, layout.heap_regions)?;
        while address != 0 {
            self.spend(target::PAGE / 2)?;
            let field = |offset| self.field(address, offset);
            let region = Region {
                address,
                headers: field(layout.region_headers)?,
                granules: field(layout.region_first)?..field(layout.region_end)?,
                map: field(layout.region_map)?,
                page: field(layout.region_page)?,
                idle: field(layout.region_idle)?,
                table: field(layout.region_table_start)?..field(layout.region_table_end)?,
            };
            let is_higher = regions.last().is_none_or(|last| last.headers < region.headers);
            let fits =
                region.granules.end <= MOST_GRANULES && region.page >= target::PAGE / GRANULE;
            ensure!(is_higher && fits && region.table.contains(&region.map), DAMAGED);
            address = field(layout.region_next)?;
            regions.push(region);
        }
        Ok(regions)
    }

    /// Fails if a table was replaced meanwhile, as the old one is then wiped.
    fn copy(&mut self, heap: u64) -> Result<Vec<Copied>> {
        let mut copies = Vec::new();
        for region in self.regions(heap)? {
            let map = self.table_bytes(region.map, (region.granules.end / 64 + 1) * 8)?;
            let stride = u64::from(self.layout.idle_stride).max(1);
            let rows = region.granules.end / region.page / 64 + 1;
            let idle = self.table_bytes(region.idle, rows * stride)?;
            let bits =
                |row| target::field(row, self.layout.idle_bits.into()).map(u64::from_ne_bytes);
            let idle =
                idle.chunks(stride as usize).map(bits).collect::<Option<_>>().context(DAMAGED)?;
            copies.push(Copied { region, map, idle });
        }
        let now = self.regions(heap)?;
        let is_there = |copied: &Copied| {
            let found = now.binary_search_by_key(&copied.region.headers, |it| it.headers);
            found.is_ok_and(|index| now[index].address == copied.region.address)
        };
        ensure!(copies.iter().all(is_there), "its heap changes too fast to be read; try again");
        Ok(copies)
    }

    fn table_bytes(&mut self, address: u64, length: u64) -> Result<Vec<u8>> {
        self.spend(length)?;
        let mut bytes = vec![0; length as usize];
        self.target.read(address, &mut bytes).context(DAMAGED)?;
        Ok(bytes)
    }

    fn walk_region(&mut self, copied: &Copied, blocks: &mut Vec<Block>) -> Result<()> {
        let region = &copied.region;
        let inside = starts(&copied.map).take_while(|start| start.0 < region.granules.end);
        let mut starts = inside.skip_while(|start| start.0 | 1 < region.granules.start).peekable();
        let mut at = region.granules.start;
        while let Some((_, is_hole)) = starts.next() {
            self.spend(SHORTEST_BLOCK)?;
            let header = if is_hole { None } else { self.window.word(region.header(at)) };
            let stated_end = header.map(|header| at + (header & LENGTH_BITS) / GRANULE);
            let end = match starts.peek() {
                None => region.granules.end,
                Some(&(next, false)) => next,
                Some(&(even, true)) => match stated_end.filter(|end| end & !1 == even) {
                    Some(end) => end,
                    None => self.hole_start(region, even),
                },
            };
            ensure!(at <= end, DAMAGED);
            let taken_end = match is_hole {
                true => at,
                false if stated_end == Some(end) => end,
                false => self.end_if_changed(region, at..end, stated_end)?,
            };
            if taken_end > at
                && let Some(kind) = self.kind(header.unwrap_or(0))
            {
                blocks.push(Block { extent: region.header(at)..region.header(taken_end), kind });
            }
            if taken_end < end {
                let kind = copied.hole(taken_end..end);
                blocks.push(Block { extent: region.header(taken_end)..region.header(end), kind });
            }
            at = end;
        }
        ensure!(at >= region.granules.end, DAMAGED);
        Ok(())
    }

    /// None for a fence. A block whose header the program has overwritten is still the program's.
    fn kind(&self, header: u64) -> Option<Kind> {
        match header & !LENGTH_BITS {
            flags if flags == self.layout.header_used => Some(Kind::Used),
            flags if flags == self.layout.header_cached => Some(Kind::Cached),
            flags => (flags != self.layout.header_fence).then_some(Kind::Used),
        }
    }

    /// The word there is the seal of a hole at the `even` granule, or the header of one at the next.
    fn hole_start(&mut self, region: &Region, even: u64) -> u64 {
        let word = self.window.word(region.header(even + 1));
        even + u64::from(word.is_some_and(|word| word & SEAL_BIT == 0))
    }

    /// Where the block ends now whose header disagrees with the copy of the map: at its start if it has
    /// been freed.
    fn end_if_changed(
        &self,
        region: &Region,
        block: Range<u64>,
        stated: Option<u64>,
    ) -> Result<u64> {
        let region_end = self.field(region.address, self.layout.region_end)?;
        let pair = |at: u64| {
            let word = self.target.word(region.map + at / 64 * 8).unwrap_or(0);
            word >> ((at % 64) & !1) & HOLE
        };
        if block.start >= region_end || pair(block.start) != 1 + block.start % 2 {
            return Ok(block.start);
        }
        let header = region.header(block.start);
        let stated = match stated {
            Some(end) => end,
            // It may have been unmapped and mapped again. A core file lacks it for good.
            None => self
                .target
                .word(header)
                .map(|_| block.end)
                .context("part of the heap is missing")?,
        };
        let has_shrunk = stated > block.start + 1 && stated < block.end && pair(stated) != 0;
        Ok(if has_shrunk { stated } else { block.end })
    }
}

impl Region {
    fn header(&self, granule: u64) -> u64 {
        self.headers + granule * GRANULE
    }
}

impl Copied {
    fn hole(&self, hole: Range<u64>) -> Kind {
        let page = self.region.page;
        let pages = (hole.start + LINK_GRANULES).div_ceil(page)..(hole.end - 1) / page;
        let word = |page: u64| self.idle.get(page as usize / 64).copied().unwrap_or(0);
        let idle = pages.clone().map(|page| word(page) >> (page % 64) & 1).sum::<u64>();
        let returned = pages.end.saturating_sub(pages.start) - idle;
        Kind::Hole { returned: returned * page * GRANULE, idle: idle * page * GRANULE }
    }
}

/// The granule of each start in a block map, and whether it is a hole's, which may be at the next.
fn starts(map: &[u8]) -> impl Iterator<Item = (u64, bool)> {
    (0..).zip(target::words(map)).flat_map(|(index, mut word): (u64, u64)| {
        std::iter::from_fn(move || {
            let bit = (word != 0).then(|| word.trailing_zeros())?;
            let is_hole = word >> (bit & !1) & HOLE == HOLE;
            word &= !(HOLE << (bit & !1));
            Some((index * 64 + u64::from(bit), is_hole))
        })
    })
}
