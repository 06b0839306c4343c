//! The thread that writes reports while the program runs: for `MYMALLOC_REPORT_EVERY`, and on
//! `MYMALLOC_SNAPSHOT_SIGNAL`.
//!
//! The signal may interrupt the allocator, so its handler only wakes the thread. That waits for
//! locks like any other, and works while the program idles.

use super::fatal;
use super::reports::{self, HAS_GROWN, REQUESTS};
use super::schedule::Schedule;
use crate::destination;
use crate::options::options;
use crate::os::lock::Lock;
use crate::os::{clock, helper, signal};
use core::ffi::{c_int, c_void};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::time::Duration;

/// How often the thread looks whether the program has ended, or has blocked the signal.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

/// The handler that ours displaced, which is most likely another copy's.
static PREVIOUS: AtomicUsize = AtomicUsize::new(libc::SIG_DFL);

/// When the process began, and what is due next. It waits here while the thread is paused.
static SCHEDULE: Lock<Option<(Duration, Schedule)>> = Lock::new(None);

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

/// The signal that asks for reports, unless it asks the program to stop as well.
fn dump_signal() -> Option<c_int> {
    options().snapshot_signal.filter(|signal| !fatal::STOPS.contains(signal))
}

pub fn listen() {
    if let Some(number) = dump_signal() {
        let previous = signal::set_handler(number, request as Handler as usize);
        PREVIOUS.store(previous, Relaxed);
    }
}

extern "C" fn request(number: c_int, details: *mut libc::siginfo_t, context: *mut c_void) {
    REQUESTS.fetch_add(1, Relaxed);
    helper::wake();
    let previous = PREVIOUS.load(Relaxed);
    if ![libc::SIG_DFL, libc::SIG_IGN].contains(&previous) {
        // SAFETY: the kernel passes every handler these arguments.
        unsafe { core::mem::transmute::<usize, Handler>(previous)(number, details, context) };
    }
}

/// False if the thread is needed and cannot be started.
pub fn start() -> bool {
    let schedule = options().interval_ms().map(Duration::from_millis).map(Schedule::new);
    if schedule.is_none() && dump_signal().is_none() {
        return true;
    }
    *SCHEDULE.lock() = schedule.map(|it| (clock::since_boot(), it));
    helper::start(serve)
}

fn serve() {
    let (start, mut schedule) = SCHEDULE.lock().take().unzip();
    let now = || clock::since_boot().saturating_sub(start.unwrap_or_default());
    while !helper::must_end() {
        let wait = schedule.as_ref().map_or(LONGEST_SLEEP, |it| it.next().saturating_sub(now()));
        let is_wanted = || REQUESTS.load(Relaxed) != 0 || HAS_GROWN.load(Relaxed);
        helper::sleep(wait.min(LONGEST_SLEEP), is_wanted);
        let has_grown = HAS_GROWN.swap(false, Relaxed);
        if reports::is_peak_delegated() {
            helper::run_apart(&destination::descriptors(), &mut reports::take_over_peak);
        }
        dump_signal().into_iter().for_each(take_if_pending);
        if REQUESTS.load(Relaxed) != 0 {
            helper::run_apart(&destination::descriptors(), &mut reports::answer_signals);
        }
        if let Some(schedule) = schedule.as_mut().filter(|it| has_grown || it.next() <= now()) {
            helper::run_apart(&destination::descriptors(), &mut || follow(schedule, now));
        }
    }
    *SCHEDULE.lock() = start.zip(schedule);
}

pub fn hold_for_fork() {
    SCHEDULE.hold_for_fork();
}

pub fn release_after_fork() {
    SCHEDULE.release_after_fork();
}

fn follow(schedule: &mut Schedule, now: impl Fn() -> Duration) {
    let began = now();
    // By processor time, or one wait on a busy machine would leave seconds without a reading.
    let used = clock::of_thread();
    let (mut job, mut size, mut measured) = (schedule.job(began, 0), 0, used);
    reports::periodically(|bytes| {
        (job, size, measured) = (schedule.job(began, bytes), bytes, clock::of_thread());
        job
    });
    schedule.done(job, size, began, measured - used, now());
}

/// Serves a program that blocks the signal in all its threads, unless it has since installed a
/// handler of its own for it.
fn take_if_pending(number: c_int) {
    if signal::handler(number) == request as Handler as usize {
        signal::set_blocked(number, false);
        signal::set_blocked(number, true);
    }
}
