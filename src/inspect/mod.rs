//! Statistics, heap snapshots and profiles. None of it takes memory from the heap.
//!
//! Locks nest in this order: an explicit heap's, the peak's, the one for files, the profile's,
//! then those of the process allocator.

mod encode;
mod files;
mod pages;
mod peak;
pub mod profile;
mod signal;
pub mod snapshot;
mod stats;

pub use files::Target;
pub use signal::listen_for_signal;

use crate::destination;
use crate::options::{SnapshotAt, Stats, options};
use crate::os::Errno;
use crate::output::{PathTemplate, Text};
use crate::process;
use crate::process::observer::{self, Observer};
use std::sync::OnceLock;

/// Why a file is written. The numbers are those of the snapshot format.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Moment {
    Request = 0,
    Exit = 1,
    Peak = 2,
    Signal = 3,
}

fn watches_peak() -> bool {
    options().snapshot.is_set() && options().snapshot_at == SnapshotAt::Peak
}

/// Starts what the options ask for. True if [`report_at_exit`] has anything to do.
pub fn start() -> bool {
    static OBSERVER: OnceLock<Observer> = OnceLock::new();
    let options = options();
    let sampler = options.profile.is_set().then(profile::start);
    if sampler.is_some() || watches_peak() {
        let grew = watches_peak().then_some(peak::consider as fn());
        observer::install(OBSERVER.get_or_init(|| Observer { sampler, grew }));
    }
    let writes_files = options.snapshot.is_set() || options.profile.is_set();
    let reports = writes_files || options.stats != Stats::Off;
    if reports {
        destination::remember_stderr();
    }
    if options.snapshot_signal.is_some() && !writes_files {
        let problem = "MYMALLOC_SNAPSHOT_SIGNAL needs MYMALLOC_SNAPSHOT or MYMALLOC_PROFILE";
        destination::for_diagnostics().complain(problem);
    }
    reports
}

pub fn report_at_exit() {
    if process::is_stuck() || profile::is_stuck() || files::is_stuck() {
        let problem = "no report: exit was called while the allocator was interrupted";
        return destination::for_exit_report().complain(problem);
    }
    stats::report();
    let wanted = !watches_peak() || peak::is_beaten_at_exit();
    if wanted {
        write_file(&options().snapshot, None, Moment::Exit, snapshot::of_process);
    }
    write_file(&options().profile, None, Moment::Exit, profile::write);
}

/// Writes the file that an option names, if it names one, and reports a failure.
fn write_file(
    name: &PathTemplate,
    number: Option<u32>,
    moment: Moment,
    write: fn(Target, Moment) -> Result<(), Errno>,
) -> bool {
    let result = if name.is_set() { write(Target::Option(name, number), moment) } else { Ok(()) };
    if let Err(errno) = result {
        let (name, reason) = (Text(name.as_bytes()), files::Reason(errno));
        destination::for_exit_report().complain(format_args!("cannot write {name}: {reason}"));
    }
    result.is_ok()
}

/// The program's `argv[0]`.
fn program_name() -> &'static [u8] {
    unsafe extern "C" {
        static program_invocation_name: *const core::ffi::c_char;
    }
    // SAFETY: libc starts it as an empty string, and then points it at `argv[0]`.
    let name = unsafe { program_invocation_name.as_ref().map(|at| core::ffi::CStr::from_ptr(at)) };
    name.unwrap_or_default().to_bytes()
}

pub fn before_fork() {
    peak::hold_for_fork();
    files::hold_for_fork();
    profile::hold_for_fork();
}

pub fn after_fork_in_parent() {
    profile::release_after_fork();
    files::release_after_fork();
    peak::release_after_fork();
}

/// Undoes [`before_fork`] in the child.
pub fn after_fork_in_child() {
    profile::forget_other_threads();
    after_fork_in_parent();
}

/// For every forked child. It waits for no lock.
pub fn forget_parent() {
    destination::close_stderr_copy();
    peak::forget_parent();
}
