//! Writes the reports that the options name, as each moment calls for.

use super::earlier::Earlier;
use super::files::{self, Edition, NOT_A_REPORT, Target};
use super::schedule::Job;
use super::stats::{self, Figures, History};
use super::{Ending, Moment, family, metrics, peak, profile, snapshot};
use crate::options::{At, Stats, options};
use crate::os::lock::Lock;
use crate::os::{Errno, clock, helper, is_process_malloc, stack};
use crate::output::Text;
use crate::{backing, destination, process};
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

struct Reports {
    history: History,
    earlier_files: Earlier,
    earlier_in_folder: Earlier,
    /// How many signals have been answered.
    dumps: u32,
    /// A bit for each error that has been reported, and that is not reported again while it lasts.
    known_errors: u128,
    has_failed: bool,
    /// The folder was written for an `exec`, and nothing has been measured since.
    has_tried_exec: bool,
    /// Nothing may replace the last reports.
    has_ended: bool,
}

static REPORTS: Lock<Reports> = Lock::new(Reports::new());
/// The signals that have yet to be answered.
pub static REQUESTS: AtomicU32 = AtomicU32::new(0);
/// Our thread has yet to take a snapshot that is due.
static IS_PEAK_DELEGATED: AtomicBool = AtomicBool::new(false);
/// Our thread should measure now, as a process that grows fast may be killed before the next time.
pub static HAS_GROWN: AtomicBool = AtomicBool::new(false);
static HAS_TOLD_OF_LIMIT: AtomicBool = AtomicBool::new(false);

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

/// Called whenever the heap may have grown, or has failed to.
pub fn consider_growth() {
    if backing::limit_hit_ns().is_some() && !HAS_TOLD_OF_LIMIT.swap(true, Relaxed) {
        at_limit();
    }
    if peak::is_due() && !(is_peak_delegated() && helper::are_running()) {
        at_peak();
    }
}

/// Few programs go on for long after this, so it cannot wait for the next periodic report.
#[cold]
#[inline(never)]
fn at_limit() {
    stack::with_room(|| {
        with_reports(|reports| {
            let figures = Figures::gather(Moment::Periodic);
            if options().replaces_output() {
                reports.write_statistics(&figures);
            }
            reports.write_folder(&figures, Moment::Periodic);
        });
    });
}

/// Work: a call waits for no other report, and leaves a slow snapshot to our thread if there is one.
#[cold]
#[inline(never)]
fn at_peak() {
    let has_thread = options().interval_ms().is_some() && helper::are_running();
    let reports = match has_thread {
        true => REPORTS.try_lock().filter(|_| !peak::is_slow_to_draw()),
        false => Some(REPORTS.lock()),
    };
    match reports {
        Some(mut reports) if !reports.has_ended && !is_idle() => reports.follow_peak(),
        Some(_) => return,
        None => IS_PEAK_DELEGATED.store(true, Relaxed),
    }
    if has_thread {
        HAS_GROWN.store(true, Relaxed);
        helper::wake();
    }
}

pub fn is_peak_delegated() -> bool {
    IS_PEAK_DELEGATED.load(Relaxed)
}

/// For our thread.
pub fn take_over_peak() {
    with_reports(
        |reports| if peak::is_near() { reports.follow_peak() } else { peak::note_missed() },
    );
    IS_PEAK_DELEGATED.store(false, Relaxed);
}

/// Whether the folder is out of date enough to be written before `exec`. Launchers and newly
/// forked children have no past, and a search of `PATH` calls `exec` many times in a row.
#[cfg(feature = "replace-operator-new")]
pub fn has_news() -> bool {
    options().report_dir.is_set()
        && REPORTS.try_lock().is_none_or(|it| it.history.len() > 1 && !it.has_tried_exec)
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
        (reports.has_failed, reports.has_tried_exec) = (false, false);
        if job == Job::Report && options().report_every_ms.is_some() {
            reports.write_files(&figures, Moment::Periodic);
            metrics::remove_orphans();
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
        let figures = Figures::at_end(ending);
        match ending {
            Ending::Exec => {}
            Ending::Immediate if options().report_every_ms.is_none() => reports.write_modestly(),
            _ => reports.write_files(&figures, Moment::Exit),
        }
        if ending != Ending::Exec && options().exports_metrics() && family::is_child() {
            // A collector would go on serving them.
            let output = &options().output;
            reports.note(Target::File(output, Edition::Newest), files::withdraw(output));
        }
        reports.write_folder(&figures, Moment::Exit);
        let is_silent = ending == Ending::Immediate && options().interval_ms().is_none();
        if peak::is_watched() && !is_silent && peak::is_beaten() {
            reports.write_peak_snapshots(Moment::Exit);
        } else {
            let last = Target::Folder(&options().report_dir, Edition::Last);
            reports.write(last, |it| snapshot::of_process(it, Moment::Exit));
        }
        reports.has_tried_exec = ending == Ending::Exec;
        reports.has_ended = ending != Ending::Exec;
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
            has_tried_exec: false,
            has_ended: false,
        }
    }

    fn follow_peak(&mut self) {
        if peak::is_due() {
            peak::note_step(self.write_peak_snapshots(Moment::Peak));
            self.has_tried_exec = false;
            if options().interval_ms().is_some() && !peak::is_slow_to_measure() {
                measure(&mut self.history);
            }
        }
    }

    /// The profile of a process that ends by `_exit`. A shell does, and its program's matters more.
    fn write_modestly(&mut self) {
        if family::is_child() || profile::is_substantial() {
            let moment = if options().profile_at == At::Peak { Moment::Peak } else { Moment::Exit };
            let target = Target::File(&options().profile, Edition::Modest);
            self.write(target, |it| profile::write(it, moment, Some(Ending::Immediate)));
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
            self.write(Target::File(&options.profile, edition), |it| {
                profile::write(it, moment, None)
            });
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
        self.write(Target::File(&options.profile, Edition::Newest), |it| {
            profile::write(it, shown, figures.ending)
        });
        if moment == Moment::Periodic
            && let Some(slot) = self.earlier_files.next_slot(clock::since_boot())
        {
            let target = Target::File(&options.profile, Edition::Earlier(slot));
            self.write(target, |it| profile::write(it, moment, None));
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
        self.write(newest, |it| profile::write(it, moment, figures.ending));
        if moment == Moment::Periodic
            && let Some(slot) = self.earlier_in_folder.next_slot(clock::since_boot())
        {
            self.write(Target::Folder(folder, Edition::Earlier(slot)), |it| {
                profile::write(it, moment, None)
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
    IS_PEAK_DELEGATED.store(false, Relaxed);
    HAS_TOLD_OF_LIMIT.store(false, Relaxed);
    backing::forget_limit_hit();
    peak::forget_parent();
    if let Some(mut reports) = REPORTS.try_lock() {
        *reports = Reports { known_errors: reports.known_errors, ..Reports::new() };
    }
}
