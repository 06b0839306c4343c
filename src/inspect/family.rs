//! Which process this is, among those that were given the same names for their reports.

use crate::options::{environment, options};
use crate::os::{clock, loaded, procfs, task};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

static PROCESS: AtomicU32 = AtomicU32::new(0);
static PARENT: AtomicU32 = AtomicU32::new(0);
static START_NS: AtomicU64 = AtomicU64::new(0);
/// The id and the start of the process that loaded the program, and how many forks lie since.
static FOUNDER: (AtomicU32, AtomicU64) = (AtomicU32::new(0), AtomicU64::new(0));
static GENERATION: AtomicU32 = AtomicU32::new(0);
static IS_CHILD: AtomicBool = AtomicBool::new(false);
static IS_SECOND_COPY: AtomicBool = AtomicBool::new(false);
/// When the first of the processes began, on the clock of files.
static RUN_START_NS: AtomicU64 = AtomicU64::new(0);
static FIRST_SESSION: AtomicU32 = AtomicU32::new(0);

pub fn start() {
    let options = options();
    found_family(clock::unix_ns());
    RUN_START_NS.store(clock::file_time_ns(), Relaxed);
    FIRST_SESSION.store(task::session_id(), Relaxed);
    let is_plugin = || !loaded::is_in_the_program() && loaded::own_ahead_of_libc().is_none();
    IS_SECOND_COPY.store(loaded::program_has_another_copy() || is_plugin(), Relaxed);
    let names = [
        Some(&options.snapshot),
        Some(&options.profile),
        options.replaces_output().then_some(&options.output),
    ];
    if names.into_iter().flatten().any(|name| name.is_set() && !name.has_process_id())
        || options.exports_metrics()
    {
        find_first_ancestor();
    }
}

/// For a process that was asked for no report at its start.
pub fn start_late() {
    if !is_started() {
        found_family(clock::unix_ns().saturating_sub(age_ns().unwrap_or(0)));
    }
}

pub fn is_started() -> bool {
    PROCESS.load(Relaxed) != 0
}

fn found_family(start_ns: u64) {
    begin(task::parent_id(), start_ns);
    FOUNDER.0.store(task::process_id(), Relaxed);
    FOUNDER.1.store(start_ns, Relaxed);
}

/// How long ago this process was forked, whichever programs it has run since. It is rounded up.
pub fn age_ns() -> Option<u64> {
    procfs::parent_and_age(task::process_id()).map(|(_, age)| age.as_nanos() as u64)
}

fn begin(parent: u32, start_ns: u64) {
    PROCESS.store(task::process_id(), Relaxed);
    PARENT.store(parent, Relaxed);
    START_NS.store(start_ns, Relaxed);
}

pub fn forget_parent() {
    begin(PROCESS.load(Relaxed), clock::unix_ns());
    GENERATION.fetch_add(1, Relaxed);
    IS_CHILD.store(true, Relaxed);
}

/// After `exec`, only an ancestor's environment shows that it writes the same files.
fn find_first_ancestor() {
    let own = fingerprint(|visit| environment::for_each(visit));
    let mut ancestor = parent_id();
    while let Some(path) = procfs::path(&mut [0; _], format_args!("/proc/{ancestor}/environ"))
        && fingerprint(|visit| environment::for_each_in(path, visit)) == own
        && let Some((parent, age)) = procfs::parent_and_age(ancestor)
    {
        IS_CHILD.store(true, Relaxed);
        RUN_START_NS.store(clock::file_time_ns().saturating_sub(age.as_nanos() as u64), Relaxed);
        ancestor = parent;
    }
}

/// Sums up, in any order, the variables that say whether a process writes reports and where.
fn fingerprint(for_each: impl FnOnce(&mut dyn FnMut(&[u8]))) -> u64 {
    const NAMES: [&[u8]; 4] =
        [b"LD_PRELOAD=", b"MYMALLOC_OUTPUT=", b"MYMALLOC_PROFILE=", b"MYMALLOC_SNAPSHOT="];
    let mut sum = 0u64;
    for_each(&mut |entry| {
        if NAMES.iter().any(|name| entry.starts_with(name)) {
            let mix = |hash: u64, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
            sum = sum.wrapping_add(entry.iter().fold(0xcbf2_9ce4_8422_2325, mix));
        }
    });
    sum
}

/// When this process began or was forked, in nanoseconds since 1970.
pub fn start_time_ns() -> u64 {
    START_NS.load(Relaxed)
}

/// The id and the start of the process whose memory this one's descends from.
pub fn founder() -> (u32, u64) {
    (FOUNDER.0.load(Relaxed), FOUNDER.1.load(Relaxed))
}

/// How many forks lie between that one and this.
pub fn generation() -> u32 {
    GENERATION.load(Relaxed)
}

/// The process that started this one, even if it has ended.
pub fn parent_id() -> u32 {
    PARENT.load(Relaxed)
}

/// False after `vfork` or a raw `clone`, where our state is the parent's.
pub fn is_known() -> bool {
    PROCESS.load(Relaxed) == task::process_id()
}

pub fn is_child() -> bool {
    IS_CHILD.load(Relaxed)
}

/// Whether another copy of mymalloc in this process may have the better claim to the names.
pub fn is_second_copy() -> bool {
    IS_SECOND_COPY.load(Relaxed)
}

/// Whether this process has left its parent's session, and outlived the parent.
pub fn is_daemon() -> bool {
    task::parent_id() != parent_id() && task::session_id() != FIRST_SESSION.load(Relaxed)
}

/// Whether a file of this date is from before the first of the processes.
pub fn is_from_earlier_run(modified_ns: u64) -> bool {
    modified_ns < RUN_START_NS.load(Relaxed)
}
