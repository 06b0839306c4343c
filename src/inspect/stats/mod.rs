//! `MYMALLOC_STATS`: the figures at exit, for people or for machines.

mod json;
mod table;

use super::pages::{List, Pages, append};
use crate::class::Class;
use crate::destination;
use crate::heap::Policy;
use crate::options::{HugePages, OnError, Options, SnapshotAt, Stats, options};
use crate::os::{self, task};
use crate::output::PathTemplate;
use crate::process::{self, Census};
use core::fmt::{self, Write};

/// The slabs of one size class.
#[derive(Clone, Copy, Default)]
struct ClassUse {
    slabs: usize,
    bytes: usize,
    capacity: usize,
    live: usize,
}

struct Figures {
    pid: u32,
    census: Census,
    resident_bytes: usize,
    system_calls: usize,
}

impl Figures {
    fn gather() -> Self {
        let census = process::census();
        let (resident_bytes, system_calls) = (process::resident_bytes(), os::calls_made());
        Self { pid: task::process_id(), census, resident_bytes, system_calls }
    }

    /// The object size and the use of each class that has slabs.
    fn classes(&self) -> impl Iterator<Item = (usize, ClassUse)> {
        let all = Class::in_slabs().zip(self.census.slabs.0).filter(|(_, usage)| usage.slabs != 0);
        all.map(|(class, crate::slab::ClassUse { slabs, bytes, capacity, free, .. })| {
            (class.size(), ClassUse { slabs, bytes, capacity, live: capacity - free })
        })
    }

    /// The share of the heap below its highest used block that is free, in thousandths.
    fn fragmentation(&self) -> usize {
        let heap = self.census.heap;
        let holes = heap.free_bytes - heap.top_bytes;
        holes * 1000 / (holes + heap.used_bytes).max(1)
    }
}

enum Setting<'a> {
    Unset,
    Word(&'static str),
    Number(usize),
    Size(usize),
    Path(&'a [u8]),
}

/// The options in force, by the names of their variables.
fn settings(options: &Options) -> [(&'static str, Setting<'_>); 12] {
    use Setting::*;
    fn path(path: &PathTemplate) -> Setting<'_> {
        if path.is_set() { Path(path.as_bytes()) } else { Unset }
    }
    let policy = match options.policy {
        Policy::FirstFit => "first-fit",
        Policy::BestFit => "best-fit",
    };
    let on_error = match options.on_error {
        OnError::Abort => "abort",
        OnError::Warn => "warn",
    };
    let huge_pages = match options.huge_pages {
        HugePages::Auto => "auto",
        HugePages::Never => "0",
        HugePages::Always => "1",
    };
    let snapshot_at = match options.snapshot_at {
        SnapshotAt::Exit => "exit",
        SnapshotAt::Peak => "peak",
    };
    let if_set = |path: &PathTemplate, setting| if path.is_set() { setting } else { Unset };
    [
        ("policy", Word(policy)),
        ("slabs", Number(options.slabs.into())),
        ("on_error", Word(on_error)),
        ("huge_pages", Word(huge_pages)),
        ("background_purge", Number(options.background_purge.into())),
        ("limit", options.limit.map_or(Unset, Size)),
        ("output", path(&options.output)),
        ("snapshot", path(&options.snapshot)),
        ("snapshot_at", if_set(&options.snapshot, Word(snapshot_at))),
        ("snapshot_signal", options.snapshot_signal.map_or(Unset, |it| Number(it as usize))),
        ("profile", path(&options.profile)),
        ("profile_interval", if_set(&options.profile, Size(options.profile_interval))),
    ]
}

struct Buffer(List<u8>);

impl Write for Buffer {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        append(&mut self.0, text.as_bytes()).map(drop).ok_or(fmt::Error)
    }
}

pub fn report() {
    let write = match options().stats {
        Stats::Off => return,
        Stats::Table => table::write,
        Stats::Json => json::write,
    };
    let figures = Figures::gather();
    let mut sink = destination::for_exit_report();
    // One write keeps the reports of processes that share a destination apart.
    let mut whole = Buffer(List::new_in(Pages));
    match whole.0.try_reserve(16 << 10).ok().and_then(|()| write(&mut whole, &figures).ok()) {
        Some(()) => sink.write_bytes(&whole.0),
        None => write(&mut sink, &figures).unwrap_or(()),
    }
    // There is nobody else to tell.
    let _ = sink.finish();
}
