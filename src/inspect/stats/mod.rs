//! `MYMALLOC_STATS`: the figures, for people or for machines.

mod history;
mod json;
mod prometheus;
mod table;

pub use history::History;

use super::encode::Gathered;
use super::files::{self, Kind, Target};
use super::{Ending, Moment, family};
use crate::class::Class;
use crate::heap::Policy;
use crate::options::{At, Check, HugePages, OnError, Options, Stats};
use crate::os::procfs::{self, Rss};
use crate::os::{self, Errno, clock, task};
use crate::output::PathTemplate;
use crate::process::{self, Census};
use crate::{arena, backing, destination};
use core::fmt::{self, Write};

/// The slabs of one size class.
#[derive(Clone, Copy, Default)]
struct ClassUse {
    slabs: usize,
    bytes: usize,
    capacity: usize,
    live: usize,
}

pub struct Figures {
    moment: Moment,
    pub ending: Option<Ending>,
    time_ns: u64,
    start_time_ns: u64,
    pid: u32,
    /// `None` without /proc.
    rss: Option<Rss>,
    census: Census,
    resident_bytes: usize,
    /// Free pages that are kept for reuse.
    idle_bytes: usize,
    system_calls: usize,
    limit_hit_ns: Option<u64>,
}

impl Figures {
    pub fn gather(moment: Moment) -> Self {
        let census = process::census();
        let (resident_bytes, system_calls) = (process::resident_bytes(), os::calls_made());
        Self {
            moment,
            ending: None,
            time_ns: clock::unix_ns(),
            start_time_ns: family::start_time_ns(),
            pid: task::process_id(),
            rss: procfs::rss(),
            census,
            resident_bytes,
            idle_bytes: arena::all().map(|arena| arena.heap.idle_bytes()).sum(),
            system_calls,
            limit_hit_ns: backing::limit_hit_ns(),
        }
    }

    pub fn at_end(ending: Ending) -> Self {
        Self { ending: Some(ending), ..Self::gather(Moment::Exit) }
    }

    /// How large the process is, as far as can be told.
    pub fn size(&self) -> usize {
        self.rss.map_or(self.resident_bytes, |rss| rss.now)
    }

    /// What is in memory but holds nothing of the program's: free objects, and holes whose pages
    /// have not been returned. Live pages that were never touched can hide only the holes.
    fn wasted_bytes(&self) -> usize {
        let needed = self.census.live_bytes + self.census.overhead_bytes;
        let cached = self.census.cached_bytes.min(self.resident_bytes);
        self.resident_bytes.saturating_sub(needed).max(cached)
    }

    /// The part of that which lies among live blocks, and so cannot be returned.
    fn scattered_bytes(&self) -> usize {
        let cached = self.census.cached_bytes.min(self.resident_bytes);
        self.wasted_bytes().saturating_sub(self.idle_bytes).max(cached)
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
    Milliseconds(u64),
    Path(&'a [u8]),
}

/// The options in force, by the names of their variables.
fn settings(options: &Options) -> [(&'static str, Setting<'_>); 16] {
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
    let check = match options.check {
        Check::Basic => "basic",
        Check::Sampled => "sampled",
        Check::Full => "full",
        Check::Strict => "strict",
    };
    let huge_pages = match options.huge_pages {
        HugePages::Auto => "auto",
        HugePages::Never => "0",
        HugePages::Always => "1",
    };
    let at = |at| Word(if at == At::Peak { "peak" } else { "exit" });
    let if_set = |path: &PathTemplate, setting| if path.is_set() { setting } else { Unset };
    [
        ("policy", Word(policy)),
        ("slabs", Number(options.slabs.into())),
        ("on_error", Word(on_error)),
        ("check", Word(check)),
        ("huge_pages", Word(huge_pages)),
        ("background_purge", Number(options.background_purge.into())),
        ("limit", options.limit.map_or(Unset, Size)),
        ("output", path(&options.output)),
        ("snapshot", path(&options.snapshot)),
        ("snapshot_at", if_set(&options.snapshot, at(options.snapshot_at))),
        ("snapshot_signal", options.snapshot_signal.map_or(Unset, |it| Number(it as usize))),
        ("profile", path(&options.profile)),
        ("profile_at", if_set(&options.profile, at(options.profile_at))),
        (
            "profile_interval",
            if options.profiles() { Size(options.profile_interval) } else { Unset },
        ),
        ("report_every", options.report_every_ms.map_or(Unset, Milliseconds)),
        ("report_dir", path(&options.report_dir)),
    ]
}

fn format(out: &mut dyn Write, style: Stats, figures: &Figures, history: &History) -> fmt::Result {
    match style {
        Stats::Off => Ok(()),
        Stats::Table => table::write(out, figures),
        Stats::Json => json::write(out, figures, history),
        Stats::Prometheus => prometheus::write(out, figures),
    }
}

/// The figures of this moment, for the program itself.
pub fn describe(out: &mut dyn Write, style: Stats) -> fmt::Result {
    family::start_late();
    format(out, style, &Figures::gather(Moment::Request), &History::new())
}

/// Replaces a file.
pub fn write(
    target: Target,
    style: Stats,
    figures: &Figures,
    history: &History,
) -> Result<(), Errno> {
    files::write(target, Kind::Statistics, |out| format(out, style, figures, history).ok())
}

/// Adds to a log or a stream.
pub fn print(style: Stats, figures: &Figures, history: &History) -> Result<(), Errno> {
    // The earlier lines are the history.
    let history = if figures.moment == Moment::Exit { history } else { &History::new() };
    let write = |out: &mut dyn Write| format(out, style, figures, history);
    let mut sink = destination::for_exit_report();
    // One write keeps the reports of processes that share a destination apart.
    match Gathered::from(|whole| write(whole).ok()) {
        Some(whole) => sink.write_bytes(&whole),
        None => write(&mut sink).unwrap_or(()),
    }
    sink.finish()
}
