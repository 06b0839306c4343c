//! Divides a process's memory at one moment into parts that add up to it.

use crate::{
    files::statistics::{Reading, Statistics},
    map::summary::{PAGE, State, Summary},
};

/// With less than this live or wasted, a share says nothing about fragmentation. The library's
/// table of statistics goes by the same rule.
const NOTABLE: u64 = 256 << 10;
/// A heap that has been emptied may keep this much for a while, whatever few blocks are left.
const KEPT_WHEN_EMPTY: u64 = 16 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Live,
    Headers,
    Cached,
    Fragmented,
    Idle,
    Other,
}

impl Part {
    pub const ALL: [Self; 6] =
        [Self::Live, Self::Headers, Self::Cached, Self::Fragmented, Self::Idle, Self::Other];

    /// Its CSS class, its name and its meaning.
    pub fn terms(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Self::Live => ("live", "Live", "allocated and not yet freed"),
            Self::Headers => ("headers", "Headers", "malloc's bookkeeping"),
            Self::Cached => ("cached", "Cached", "freed, and kept for objects of the same size"),
            Self::Fragmented => ("fragmented", "Fragmented", "freed, on pages with live blocks"),
            Self::Idle => ("idle", "Idle", "whole free pages, kept for reuse"),
            Self::Other => ("other", "Not malloc's", "code, stacks and other mappings"),
        }
    }
}

/// The heap's figures, from whichever file has them.
#[derive(Clone, Copy)]
pub struct Figures {
    pub rss: Option<u64>,
    pub resident: u64,
    pub live: u64,
    pub headers: u64,
    cached: u64,
    /// The free pages that are in memory, where that is known.
    idle: Option<u64>,
    /// The most that can lie in holes on pages with blocks in use.
    pinned: u64,
}

impl Figures {
    pub fn of_statistics(record: &Statistics) -> Self {
        Self {
            rss: record.rss_bytes.filter(|&rss| rss > 0),
            resident: record.resident_bytes,
            live: record.live_bytes,
            headers: record.header_bytes,
            cached: record.cached_bytes,
            idle: record.idle_bytes,
            // A hole shares a page at each end, at most.
            pinned: record.free_blocks.map_or(u64::MAX, |holes| holes.saturating_mul(2 * PAGE)),
        }
    }

    /// The history lacks headers, so they are taken to be in proportion to those of `like`.
    pub fn of_reading(reading: &Reading, like: Option<&Self>) -> Self {
        let like = like.filter(|like| like.live >= reading.live / 2);
        let ratio = like.map_or(0.0, |like| like.headers as f64 / like.live.max(1) as f64);
        Self {
            rss: Some(reading.rss).filter(|&rss| rss > 0),
            resident: reading.resident,
            live: reading.live,
            headers: (reading.live as f64 * ratio) as u64,
            cached: reading.cached,
            idle: reading.idle,
            pinned: u64::MAX,
        }
    }

    pub fn of_map(Summary { mix, pinned, .. }: &Summary) -> Self {
        Self {
            rss: None,
            resident: mix.held(),
            live: mix.live(),
            headers: mix.get(State::Header),
            cached: mix.get(State::Cached),
            idle: Some(mix.get(State::Hole) - pinned),
            pinned: *pinned,
        }
    }
}

pub struct Breakdown {
    /// Such as "at the peak".
    pub when: &'static str,
    /// If not, the parts are the heap's alone.
    pub has_rss: bool,
    /// Live bytes that are not in memory, and so in no part.
    pub untouched: u64,
    is_empty: bool,
    parts: [u64; Part::ALL.len()],
}

impl Breakdown {
    /// The kernel says how much of the heap is resident, not which bytes. Cached objects have been
    /// touched, so they come first; what the live ones leave over lies in holes.
    pub fn new(when: &'static str, figures: &Figures) -> Self {
        let resident = figures.resident.min(figures.rss.unwrap_or(u64::MAX));
        let is_empty =
            figures.live < NOTABLE || (figures.live < resident / 8 && resident <= KEPT_WHEN_EMPTY);
        let idle = figures.idle.unwrap_or(if is_empty { u64::MAX } else { 0 });
        let (mut parts, mut rest) = ([0; Part::ALL.len()], resident);
        for (part, claim) in [
            (Part::Cached, figures.cached),
            (Part::Live, figures.live),
            (Part::Headers, figures.headers),
            (Part::Idle, idle),
            (Part::Fragmented, figures.pinned),
            (Part::Idle, u64::MAX),
        ] {
            parts[part as usize] += claim.min(rest);
            rest -= claim.min(rest);
        }
        parts[Part::Other as usize] = figures.rss.map_or(0, |rss| rss - resident);
        let untouched = figures.live - parts[Part::Live as usize];
        Self { when, has_rss: figures.rss.is_some(), untouched, is_empty, parts }
    }

    pub fn get(&self, part: Part) -> u64 {
        self.parts[part as usize]
    }

    /// In memory or not.
    pub fn live(&self) -> u64 {
        self.get(Part::Live) + self.untouched
    }

    pub fn total(&self) -> u64 {
        self.parts.iter().sum()
    }

    /// The heap's resident bytes.
    pub fn heap(&self) -> u64 {
        self.total() - self.get(Part::Other)
    }

    /// The free memory among live blocks, in slabs and in holes, if it is worth a word.
    pub fn waste(&self) -> Option<u64> {
        let waste = self.get(Part::Cached) + self.get(Part::Fragmented);
        (waste >= NOTABLE && !self.is_empty).then_some(waste)
    }

    pub fn is_mostly_untouched(&self) -> bool {
        self.untouched >= (4 * NOTABLE).max(self.get(Part::Live) / 10)
    }
}
