//! Statistics, heap snapshots and profiles. None of it takes memory from the heap.
//!
//! Locks nest in this order: an explicit heap's, the one for reports, the one for files, the
//! profile's, then those of the process allocator.

mod earlier;
mod encode;
mod family;
pub mod fatal;
mod files;
pub mod identity;
mod metrics;
pub mod pages;
mod peak;
pub mod profile;
mod reporter;
mod reports;
mod schedule;
pub mod snapshot;
mod stats;

pub use encode::Gathered;
pub use files::Target;
pub use stats::describe;

use crate::options::{Check, Stats, options};
use crate::os::{loaded, lock, random, task};
use crate::process::observer;
use crate::{destination, process};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Why a report is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Moment {
    Request,
    Exit,
    Peak,
    Signal,
    Periodic,
}

/// How the program ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Exit,
    /// By `_exit`, as shells and forked workers do.
    Immediate,
    /// It is about to call `exec`, which may yet fail.
    Exec,
    Signal(core::ffi::c_int),
}

/// Whether the options ask for any report.
static IS_ON: AtomicBool = AtomicBool::new(false);

/// Starts what the options ask for. True if [`report_at_exit`] has anything to do.
pub fn start() -> bool {
    process::on_sampling_request(profile::start_on_request);
    let options = options();
    let is_on = options.snapshot.is_set() || options.profiles() || options.stats != Stats::Off;
    if is_on && !is_hidden() {
        start_reports();
    } else if !is_on && (options.report_every_ms.is_some() || options.snapshot_signal.is_some()) {
        complain_of_nothing_to_write();
    }
    IS_ON.load(Relaxed)
}

/// Whether this copy was preloaded into a program that takes `malloc` from a copy of its own.
#[cold]
fn is_hidden() -> bool {
    loaded::program_has_another_copy()
        && !loaded::is_process_malloc()
        && loaded::own_ahead_of_libc().is_some()
}

#[cold]
#[inline(never)]
fn start_reports() {
    family::start();
    identity::start();
    files::start();
    if options().profiles() {
        profile::unwind::note_permanent_objects(true);
        profile::start(options().profile_interval);
    }
    if peak::is_watched() || (options().limit.is_some() && options().interval_ms().is_some()) {
        observer::watch_growth(reports::consider_growth);
    }
    destination::remember_stderr();
    if options().report_dir.is_set() {
        files::keep_former_program(&options().report_dir);
        reports::write_first();
    }
    reporter::listen();
    fatal::guard_all();
    IS_ON.store(true, Relaxed);
}

#[cold]
#[inline(never)]
fn complain_of_nothing_to_write() {
    if !loaded::program_has_another_copy() {
        let name =
            if options().report_every_ms.is_some() { "REPORT_EVERY" } else { "SNAPSHOT_SIGNAL" };
        destination::for_diagnostics().complain(format_args!(
            "MYMALLOC_{name} needs MYMALLOC_SNAPSHOT or MYMALLOC_PROFILE, MYMALLOC_STATS or \
             MYMALLOC_REPORT_DIR"
        ));
    }
}

/// Call at start-up and in each forked child. False if a thread is needed and cannot be started.
pub fn start_reporter() -> bool {
    !IS_ON.load(Relaxed) || reporter::start()
}

pub fn report_at_exit() {
    report_last(Ending::Exit);
}

#[cold]
#[inline(never)]
fn report_last(ending: Ending) {
    fn write(ending: Ending) {
        // A handler that exits should not wait long for the call that it has interrupted. A
        // periodic report that is under way is worth more.
        let patience = lock::set_patience(500);
        let is_stuck = process::is_stuck();
        lock::set_patience(patience);
        if is_stuck || reports::is_stuck() {
            let problem = "no report: exit was called while the allocator was interrupted";
            destination::for_exit_report().complain(problem);
        } else {
            reports::write_last(ending);
        }
    }
    fatal::write_before_exit(write, ending);
}

/// For `_exit`.
#[cfg(feature = "replace-operator-new")]
#[inline]
pub fn report_at_immediate_exit() {
    fatal::finish_if_under_way();
    let has_work = || options().interval_ms().is_some() || options().profile.is_set();
    if IS_ON.load(Relaxed) && has_work() && family::is_known() {
        report_last(Ending::Immediate);
    }
}

#[cfg(feature = "replace-operator-new")]
pub fn report_before_exec() {
    fatal::finish_if_under_way();
    if IS_ON.load(Relaxed) && family::is_known() && reports::has_news() {
        report_last(Ending::Exec);
    }
}

pub fn before_fork() {
    reporter::hold_for_fork();
    reports::hold_for_fork();
    files::hold_for_fork();
    profile::hold_for_fork();
}

pub fn after_fork_in_parent() {
    profile::release_after_fork();
    files::release_after_fork();
    reports::release_after_fork();
    reporter::release_after_fork();
}

/// Undoes [`before_fork`] in the child.
pub fn after_fork_in_child() {
    profile::forget_other_threads();
    after_fork_in_parent();
}

/// For every forked child. It waits for no lock.
pub fn forget_parent() {
    let has_samples = family::is_started() || profile::has_samples();
    if has_samples || options().check != Check::Basic {
        random::reseed(task::process_id());
    }
    if family::is_started() {
        family::forget_parent();
    }
    if has_samples {
        profile::forget_parent();
    }
    if IS_ON.load(Relaxed) {
        destination::close_stderr_copy();
        reports::forget_parent();
        fatal::forget_parent();
    }
}
