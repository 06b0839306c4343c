//! Adds a snapshot up, and says in words where its memory is.

use std::collections::BTreeMap;

use super::snapshot::{Extent, Kind};
use crate::units::{Bytes, Count};

/// What a byte of the heap is doing. Every byte has exactly one state.
#[derive(Clone, Copy)]
pub enum State {
    Block,
    Mapping,
    SlabLive,
    SlabSpare,
    Hole,
    Returned,
}

/// Bytes by [`State`].
#[derive(Clone, Copy, Default)]
pub struct Mix(pub [u64; 6]);

impl Mix {
    pub fn add(&mut self, extent: &Extent) {
        let mut count = |state: State, bytes| self.0[state as usize] += bytes;
        match extent.kind {
            Kind::Used => count(State::Block, extent.size),
            Kind::Mapping => count(State::Mapping, extent.size),
            Kind::Hole { returned } => {
                count(State::Hole, extent.size - returned);
                count(State::Returned, returned);
            }
            Kind::Slab { object_size, live, .. } => {
                count(State::SlabLive, object_size * live);
                count(State::SlabSpare, extent.size - object_size * live);
            }
        }
    }

    pub fn get(&self, state: State) -> u64 {
        self.0[state as usize]
    }

    pub fn total(&self) -> u64 {
        self.0.iter().sum()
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
    /// Unused slab bytes by object size.
    spare: BTreeMap<u64, u64>,
}

impl Summary {
    pub fn of(extents: &[Extent]) -> Self {
        let mut summary = Self::default();
        for extent in extents {
            summary.mix.add(extent);
            match extent.kind {
                Kind::Hole { returned } => {
                    let tally = summary.holes.entry(extent.size.ilog2()).or_default();
                    tally.count += 1;
                    tally.bytes += extent.size;
                    tally.held += extent.size - returned;
                    summary.largest_hole = summary.largest_hole.max(extent.size);
                }
                Kind::Slab { object_size, live, .. } => {
                    *summary.spare.entry(object_size).or_default() +=
                        extent.size - object_size * live;
                }
                Kind::Used | Kind::Mapping => {}
            }
        }
        summary
    }

    /// One sentence on how much is in use, and one on where the largest part is.
    pub fn verdict(&self) -> String {
        let held = self.mix.total() - self.mix.get(State::Returned);
        if held == 0 {
            return "The heap holds no memory.".into();
        }
        let (holes, spare) = (self.mix.get(State::Hole), self.mix.get(State::SlabSpare));
        let used = held - holes - spare;
        let detail = if used >= holes + spare {
            self.largest_use()
        } else if holes >= spare {
            self.waste_in_holes()
        } else {
            self.waste_in_slabs()
        };
        let percent = 100.0 * used as f64 / held as f64;
        format!(
            "The heap holds {}, of which {} ({percent:.0}%) is in use. {detail}",
            Bytes(held),
            Bytes(used)
        )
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
        let (_, object_size) =
            self.spare.iter().map(|(&size, &spare)| (spare, size)).fold((0, 0), Ord::max);
        format!(
            "{} is unused room in slabs, above all those of {object_size}-byte objects.",
            Bytes(self.mix.get(State::SlabSpare))
        )
    }
}
