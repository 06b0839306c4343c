//! How each part of a process's memory changed while it was watched.

use super::{
    footprint::Footprint,
    procfs::Usage,
    watch::{Look, Observation},
};
use crate::units::Bytes;

/// Any process moves by a few pages.
const NOTABLE: u64 = 256 << 10;

pub struct Change {
    pub seconds: f64,
    pub live: Part,
    /// These are resident bytes.
    pub heap: Part,
    pub tables: Part,
    pub outside: [Part; 4],
    pub rss: Part,
}

#[derive(Clone, Copy)]
pub struct Part {
    pub name: &'static str,
    pub before: u64,
    pub after: u64,
}

impl Part {
    /// 0 unless it is worth a word.
    pub fn growth(&self) -> u64 {
        Some(self.after.saturating_sub(self.before)).filter(|&it| it >= NOTABLE).unwrap_or(0)
    }

    pub fn signed(&self) -> String {
        let sign = if self.after < self.before { '-' } else { '+' };
        format!("{sign}{}", Bytes(self.after.abs_diff(self.before)))
    }
}

impl Change {
    /// `None` unless there were two looks.
    pub fn of(observation: &Observation) -> Option<Self> {
        let [first, .., last] = &observation.looks[..] else { return None };
        let (before, after) = (first.account.memory.as_ref()?, last.account.memory.as_ref()?);
        let part = |name, of: fn(&Footprint) -> Usage| Part {
            name,
            before: of(before).rss_bytes,
            after: of(after).rss_bytes,
        };
        let live = |look: &Look| look.account.live_bytes();
        Some(Self {
            seconds: last.time - first.time,
            live: Part { name: "live bytes", before: live(first), after: live(last) },
            heap: part("malloc's heap", |it| it.heap),
            tables: part("malloc's tables", |it| it.metadata),
            outside: [
                part("stacks", |it| it.stacks),
                part("code and files", |it| it.files),
                part("shared memory", |it| it.shared),
                part("anonymous mappings", |it| it.anonymous),
            ],
            rss: part("= RSS", |it| it.total),
        })
    }

    pub fn all(&self) -> impl Iterator<Item = Part> {
        [self.live, self.heap, self.tables].into_iter().chain(self.outside).chain([self.rss])
    }

    /// Of what is the process's own, so that none comes first by touching a shared buffer.
    pub fn notable_growth(&self) -> u64 {
        let [stacks, _, _, anonymous] = self.outside;
        self.live.growth() + stacks.growth() + anonymous.growth()
    }
}
