//! Adds a snapshot up, and says in words where its memory is.

use std::collections::BTreeMap;

use crate::{
    files::snapshot::{Extent, Kind},
    units::{Bytes, Count},
};

/// The bytes of a block and of a mapping that the program cannot use.
const BLOCK_HEADER: u64 = 8;
const MAPPING_HEADER: u64 = 16;
/// The smallest that any system has.
pub const PAGE: u64 = 4096;

/// What a byte of the heap is doing, in the statistics' terms. Every byte has exactly one state.
#[derive(Clone, Copy)]
pub enum State {
    Block,
    Mapping,
    SlabLive,
    Header,
    Cached,
    Hole,
    Returned,
}

impl State {
    pub const COUNT: usize = Self::Returned as usize + 1;
}

/// Bytes by [`State`].
#[derive(Clone, Copy, Default)]
pub struct Mix(pub [u64; State::COUNT]);

impl Mix {
    pub fn add(&mut self, extent: &Extent) {
        let mut rest = extent.size;
        let mut count = |state: State, bytes| {
            self.0[state as usize] += bytes;
            rest -= bytes;
        };
        match extent.kind {
            Kind::Used => count(State::Block, extent.size.saturating_sub(BLOCK_HEADER)),
            Kind::Mapping => count(State::Mapping, extent.size.saturating_sub(MAPPING_HEADER)),
            Kind::Hole { returned } => {
                count(State::Hole, extent.size - returned);
                count(State::Returned, returned);
            }
            Kind::Slab { .. } if is_cached_block(extent) => {
                count(State::Cached, extent.size - BLOCK_HEADER);
            }
            Kind::Slab { object_size, capacity, live } => {
                count(State::SlabLive, object_size * live);
                count(State::Cached, object_size * (capacity - live));
            }
        }
        self.0[State::Header as usize] += rest;
    }

    pub fn live(&self) -> u64 {
        self.get(State::Block) + self.get(State::Mapping) + self.get(State::SlabLive)
    }

    pub fn free(&self) -> u64 {
        self.get(State::Hole) + self.get(State::Returned)
    }

    pub fn held(&self) -> u64 {
        self.total() - self.get(State::Returned)
    }

    pub fn get(&self, state: State) -> u64 {
        self.0[state as usize]
    }

    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }
}

/// A block in a thread's cache is recorded as a slab of one free object.
fn is_cached_block(extent: &Extent) -> bool {
    matches!(extent.kind, Kind::Slab { object_size, capacity: 1, live: 0 }
        if object_size + 2 * BLOCK_HEADER == extent.size)
}

/// The slabs of one size class, or the blocks of one range of sizes.
#[derive(Clone, Copy, Default)]
pub struct Use {
    pub bytes: u64,
    pub live_bytes: u64,
    pub live_blocks: u64,
}

impl Use {
    fn add(&mut self, bytes: u64, live_blocks: u64, size: u64) {
        self.bytes += bytes;
        self.live_bytes += live_blocks * size;
        self.live_blocks += live_blocks;
    }
}

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub count: u64,
    pub bytes: u64,
    /// The part that has not been returned.
    pub held: u64,
}

#[derive(Default)]
pub struct Summary {
    pub mix: Mix,
    /// By the base-2 logarithm of their size.
    pub holes: BTreeMap<u32, Tally>,
    largest_hole: u64,
    /// The bytes of holes that share a page with a block, and so cannot be returned.
    pub pinned: u64,
    /// The bytes of blocks in threads' caches.
    cached_blocks: u64,
    /// By object size.
    pub slabs: BTreeMap<u64, Use>,
    /// Live and cached blocks and mappings, by the base-2 logarithm of their size.
    pub blocks: BTreeMap<u32, Use>,
}

impl Summary {
    pub fn of(extents: impl Iterator<Item = Extent>) -> Self {
        let mut summary = Self::default();
        for extent in extents {
            summary.mix.add(&extent);
            match extent.kind {
                Kind::Hole { returned } => {
                    let tally = summary.holes.entry(extent.size.ilog2()).or_default();
                    tally.count += 1;
                    tally.bytes += extent.size;
                    tally.held += extent.size - returned;
                    let pages = ((extent.start + extent.size) / PAGE)
                        .saturating_sub(extent.start.div_ceil(PAGE));
                    summary.pinned += (extent.size - pages * PAGE).min(extent.size - returned);
                    summary.largest_hole = summary.largest_hole.max(extent.size);
                }
                Kind::Slab { object_size, live, .. } if !is_cached_block(&extent) => {
                    summary.slabs.entry(object_size).or_default().add(
                        extent.size,
                        live,
                        object_size,
                    );
                }
                kind => {
                    let (live, header) = match kind {
                        Kind::Used => (1, BLOCK_HEADER),
                        Kind::Mapping => (1, MAPPING_HEADER),
                        _ => (0, 0),
                    };
                    summary.cached_blocks += (1 - live) * extent.size;
                    let blocks = summary.blocks.entry(extent.size.ilog2()).or_default();
                    blocks.add(extent.size, live, extent.size.saturating_sub(header));
                }
            }
        }
        summary
    }

    /// One sentence on how much is in use, and one on where the largest part is.
    pub fn verdict(&self) -> String {
        let held = self.mix.held();
        if held == 0 {
            return "The heap holds no memory.".into();
        }
        let (holes, spare) = (self.mix.get(State::Hole), self.spare_in_slabs());
        let cached = self.cached_blocks;
        let used = held - holes - spare - cached;
        let detail = if used >= holes + spare + cached {
            self.largest_use()
        } else if holes >= spare.max(cached) {
            self.waste_in_holes()
        } else if spare >= cached {
            self.waste_in_slabs()
        } else {
            format!("{} is freed blocks in threads' caches.", Bytes(cached))
        };
        let percent = 100.0 * used as f64 / held as f64;
        format!(
            "The heap holds {}, of which {} ({percent:.0}%) is in use. {detail}",
            Bytes(held),
            Bytes(used)
        )
    }

    fn spare_in_slabs(&self) -> u64 {
        self.slabs.values().map(|slabs| slabs.bytes - slabs.live_bytes).sum()
    }

    fn largest_use(&self) -> String {
        let (bytes, place) = [
            (State::Block, "blocks"),
            (State::Mapping, "large blocks with their own mappings"),
            (State::SlabLive, "small objects"),
        ]
        .map(|(state, place)| (self.mix.get(state), place))
        .into_iter()
        .fold((0, ""), Ord::max);
        format!("The largest part, {}, is in {place}.", Bytes(bytes))
    }

    fn waste_in_holes(&self) -> String {
        let free = Bytes(self.mix.get(State::Hole));
        match self.holes.values().map(|tally| tally.count).sum() {
            1 => format!("{free} is free in a single hole."),
            count => format!(
                "{free} is free but split over {} holes, the largest {}.",
                Count(count),
                Bytes(self.largest_hole)
            ),
        }
    }

    fn waste_in_slabs(&self) -> String {
        let spare = self.slabs.iter().map(|(&size, slabs)| (slabs.bytes - slabs.live_bytes, size));
        let (_, object_size) = spare.fold((0, 0), Ord::max);
        format!(
            "{} is unused room in slabs, above all those of {object_size}-byte objects.",
            Bytes(self.spare_in_slabs())
        )
    }
}
