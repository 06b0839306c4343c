//! Writes the reports that the options name, as each moment calls for.

use super::earlier::Earlier;
use super::files::{self, Edition, NOT_A_REPORT, Target};
use super::schedule::Job;
use super::stats::{self, Figures, History};
use super::{Moment, peak, profile, snapshot};
use crate::options::{At, Stats, options};
use crate::os::lock::Lock;
use crate::os::{Errno, clock, is_process_malloc};
use crate::output::Text;
use crate::{destination, process};
use core::ffi::c_int;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

struct Reports {
    history: History,
    earlier_files: Earlier,
    earlier_in_folder: Earlier,
    /// How many signals have been answered.
    dumps: u32,
    /// A bit for each error that has been reported, and that is not reported again while it lasts.
    known_errors: u128,
    has_failed: bool,
    /// Nothing may replace the last reports.
    has_ended: bool,
}

static REPORTS: Lock<Reports> = Lock::new(Reports::new());
/// The signals that have yet to be answered.
pub static REQUESTS: AtomicU32 = AtomicU32::new(0);

/// A copy of mymalloc that another one hides has nothing to say.
fn is_idle() -> bool {
    process::peak_bytes() == 0 && !is_process_malloc()
}

fn with_reports(work: impl FnOnce(&mut Reports)) {
    let mut reports = REPORTS.lock();
    if !reports.has_ended && !is_idle() {
        work(&mut reports);
    }
}

/// Leaves a trace of a process that is killed before its first periodic report.
pub fn write_first() {
    let folder = Target::Folder(&options().report_dir, Edition::Newest);
    with_reports(|reports| {
        let figures = Figures::gather(Moment::Periodic);
        reports.note(folder, stats::write(folder, Stats::Json, &figures, &reports.history));
        reports.history.add(&figures);
    });
}

/// Called whenever the heap may have grown.
pub fn consider_peak() {
    if peak::is_due() {
        at_peak();
    }
}

#[cold]
#[inline(never)]
fn at_peak() {
    with_reports(|reports| {
        if peak::is_due() {
            peak::note_step(reports.write_peak_snapshots(Moment::Peak));
            if options().interval_ms().is_some() {
                measure(&mut reports.history);
            }
        }
    });
}

/// A spike may fall between two periodic rows. Apart, as the figures would crowd a small stack.
#[inline(never)]
fn measure(history: &mut History) {
    history.add(&Figures::gather(Moment::Peak));
}

pub fn answer_signals() {
    let mut reports = REPORTS.lock();
    if reports.has_ended || is_idle() {
        REQUESTS.store(0, Relaxed);
    } else {
        reports.answer_signals();
    }
}

/// Adds to the history, and does the job that `choose` picks for a process of that size.
pub fn periodically(choose: impl FnOnce(usize) -> Job) {
    with_reports(|reports| {
        let figures = Figures::gather(Moment::Periodic);
        let job = choose(figures.size());
        reports.has_failed = false;
        if job == Job::Report && options().report_every_ms.is_some() {
            reports.write_files(&figures, Moment::Periodic);
        }
        if job != Job::Measure {
            reports.write_folder(&figures, Moment::Periodic);
        }
        if job == Job::Report
            && peak::is_watched()
            && peak::is_missing()
            && reports.write_peak_snapshots(Moment::Periodic)
        {
            peak::note_first();
        }
        if job == Job::Report && !reports.has_failed {
            reports.known_errors = 0;
        }
        reports.history.add(&figures);
    });
}

/// How the process ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Exit,
    /// By `_exit`. Only what is written periodically follows it, or the last would be out of date.
    Immediate,
    Signal(c_int),
}

/// Whether a report would never end, because a signal handler has interrupted another.
pub fn is_stuck() -> bool {
    REPORTS.is_stuck() || profile::is_stuck() || files::is_stuck()
}

/// Neither this layer nor the allocator may be stuck.
pub fn write_last(ending: Ending) {
    with_reports(|reports| {
        let dumps = options().snapshot_signal.map(Ending::Signal) == Some(ending);
        REQUESTS.fetch_add(dumps.into(), Relaxed);
        reports.answer_signals();
        let figures = Figures::gather(Moment::Exit);
        if ending != Ending::Immediate || options().report_every_ms.is_some() {
            reports.write_files(&figures, Moment::Exit);
        }
        reports.write_folder(&figures, Moment::Exit);
        if peak::is_watched() && peak::is_beaten() {
            reports.write_peak_snapshots(Moment::Exit);
        }
        let last = Target::Folder(&options().report_dir, Edition::Last);
        reports.write(last, |it| snapshot::of_process(it, Moment::Exit));
        reports.has_ended = true;
    });
}

impl Reports {
    const fn new() -> Self {
        Self {
            history: History::new(),
            earlier_files: Earlier::new(),
            earlier_in_folder: Earlier::new(),
            dumps: 0,
            known_errors: 0,
            has_failed: false,
            has_ended: false,
        }
    }

    fn answer_signals(&mut self) {
        let options = options();
        for _ in 0..REQUESTS.swap(0, Relaxed) {
            self.dumps += 1;
            let (edition, moment) = (Edition::Numbered(self.dumps), Moment::Signal);
            let figures = Figures::gather(moment);
            self.write_statistics(&figures);
            self.write_folder(&figures, moment);
            self.write(Target::File(&options.snapshot, edition), |it| {
                snapshot::of_process(it, moment)
            });
            self.write(Target::File(&options.profile, edition), |it| profile::write(it, moment));
        }
    }

    /// What `MYMALLOC_STATS`, `MYMALLOC_SNAPSHOT` and `MYMALLOC_PROFILE` ask for.
    fn write_files(&mut self, figures: &Figures, moment: Moment) {
        let options = options();
        self.write_statistics(figures);
        if options.snapshot_at == At::Exit {
            let target = Target::File(&options.snapshot, Edition::Newest);
            self.write(target, |it| snapshot::of_process(it, moment));
        }
        let shown = if options.profile_at == At::Peak { Moment::Peak } else { moment };
        self.write(Target::File(&options.profile, Edition::Newest), |it| profile::write(it, shown));
        if moment == Moment::Periodic
            && let Some(slot) = self.earlier_files.next_slot(clock::since_boot())
        {
            let target = Target::File(&options.profile, Edition::Earlier(slot));
            self.write(target, |it| profile::write(it, moment));
        }
    }

    fn write_statistics(&mut self, figures: &Figures) {
        let options = options();
        let target = Target::File(&options.output, Edition::Newest);
        if options.replaces_output() {
            self.note(target, stats::write(target, options.stats, figures, &self.history));
        } else if options.stats != Stats::Off {
            // There is nobody else to tell.
            let _ = stats::print(options.stats, figures, &self.history);
        }
    }

    /// The statistics and the profile in `MYMALLOC_REPORT_DIR`.
    fn write_folder(&mut self, figures: &Figures, moment: Moment) {
        let folder = &options().report_dir;
        if !folder.is_set() {
            return;
        }
        let newest = Target::Folder(folder, Edition::Newest);
        self.note(newest, stats::write(newest, Stats::Json, figures, &self.history));
        self.write(newest, |it| profile::write(it, moment));
        if moment == Moment::Periodic
            && let Some(slot) = self.earlier_in_folder.next_slot(clock::since_boot())
        {
            self.write(Target::Folder(folder, Edition::Earlier(slot)), |it| {
                profile::write(it, moment)
            });
        }
    }

    /// False if any failed.
    fn write_peak_snapshots(&mut self, moment: Moment) -> bool {
        let (options, write) = (options(), |it: Target| snapshot::of_process(it, moment));
        let in_file = options.snapshot_at != At::Peak
            || self.write(Target::File(&options.snapshot, Edition::Newest), write);
        self.write(Target::Folder(&options.report_dir, Edition::Newest), write) && in_file
    }

    /// Writes the file if its option is set. False after a failure.
    fn write(&mut self, target: Target, write: impl FnOnce(Target) -> Result<(), Errno>) -> bool {
        name(target).is_empty() || self.note(target, write(target))
    }

    fn note(&mut self, target: Target, result: Result<(), Errno>) -> bool {
        let Err(error) = result else { return true };
        let bit = 1 << (error.0 % 128);
        if self.known_errors & bit == 0 {
            complain(Text(name(target)), error);
        }
        (self.known_errors, self.has_failed) = (self.known_errors | bit, true);
        false
    }
}

fn name(target: Target<'_>) -> &[u8] {
    match target {
        Target::Given(name) => name.to_bytes(),
        Target::File(name, _) | Target::Folder(name, _) => name.as_bytes(),
    }
}

#[inline(never)]
fn complain(name: Text, error: Errno) {
    let reason: &dyn core::fmt::Display =
        if error == NOT_A_REPORT { &"it holds something other than such a report" } else { &error };
    destination::for_exit_report().complain(format_args!("cannot write {name}: {reason}"));
}

pub fn hold_for_fork() {
    REPORTS.hold_for_fork();
}

pub fn release_after_fork() {
    REPORTS.release_after_fork();
}

pub fn forget_parent() {
    REQUESTS.store(0, Relaxed);
    peak::forget_parent();
    if let Some(mut reports) = REPORTS.try_lock() {
        *reports = Reports { known_errors: reports.known_errors, ..Reports::new() };
    }
}
