//! The thread that writes reports while the program runs: for `MYMALLOC_REPORT_EVERY`, and on
//! `MYMALLOC_SNAPSHOT_SIGNAL`.
//!
//! The signal may interrupt the allocator, so its handler only wakes the thread. That waits for
//! locks like any other, and works while the program idles.

use super::fatal;
use super::reports::{self, REQUESTS};
use super::schedule::Schedule;
use crate::destination;
use crate::options::options;
use crate::os::lock::{sleep_briefly_while, wake_one};
use crate::os::{clock, helper, signal};
use core::ffi::{c_int, c_void};
use core::ptr;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::time::Duration;

/// How often the thread looks whether the program has ended, or has blocked the signal.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

/// The handler that ours displaced, which is most likely another copy's.
static PREVIOUS: AtomicUsize = AtomicUsize::new(libc::SIG_DFL);

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

/// The signal that asks for reports, unless it asks the program to stop as well.
fn dump_signal() -> Option<c_int> {
    options().snapshot_signal.filter(|signal| !fatal::STOPS.contains(signal))
}

pub fn listen() {
    if let Some(number) = dump_signal() {
        let previous = signal::set_handler(number, request as Handler as usize, libc::SA_SIGINFO);
        PREVIOUS.store(previous, Relaxed);
    }
}

extern "C" fn request(number: c_int, details: *mut libc::siginfo_t, context: *mut c_void) {
    REQUESTS.fetch_add(1, Relaxed);
    wake_one(&REQUESTS);
    let previous = PREVIOUS.load(Relaxed);
    if ![libc::SIG_DFL, libc::SIG_IGN].contains(&previous) {
        // SAFETY: the kernel passes every handler these arguments.
        unsafe { core::mem::transmute::<usize, Handler>(previous)(number, details, context) };
    }
}

/// False if the thread is needed and cannot be started.
pub fn start() -> bool {
    (dump_signal().is_none() && options().interval_ms().is_none()) || helper::start(serve)
}

extern "C" fn serve(_: *mut c_void) -> *mut c_void {
    let start = clock::since_boot();
    let now = || clock::since_boot().saturating_sub(start);
    let mut schedule = options().interval_ms().map(Duration::from_millis).map(Schedule::new);
    while !helper::program_has_ended() {
        let wait = schedule.as_ref().map_or(LONGEST_SLEEP, |it| it.next().saturating_sub(now()));
        sleep_briefly_while(&REQUESTS, 0, Some(wait.min(LONGEST_SLEEP)));
        dump_signal().into_iter().for_each(take_if_pending);
        if REQUESTS.load(Relaxed) != 0 {
            helper::run_apart(&destination::descriptors(), &mut reports::answer_signals);
        }
        if let Some(schedule) = schedule.as_mut().filter(|it| it.next() <= now()) {
            helper::run_apart(&destination::descriptors(), &mut || follow(schedule, now));
        }
    }
    ptr::null_mut()
}

fn follow(schedule: &mut Schedule, now: impl Fn() -> Duration) {
    let began = now();
    let (mut job, mut size, mut measured) = (schedule.job(began, 0), 0, began);
    reports::periodically(|bytes| {
        (job, size, measured) = (schedule.job(began, bytes), bytes, now());
        job
    });
    schedule.done(job, size, began, measured - began, now());
}

/// Serves a program that blocks the signal in all its threads, unless it has since installed a
/// handler of its own for it.
fn take_if_pending(number: c_int) {
    if signal::handler(number) == request as Handler as usize {
        signal::set_blocked(number, false);
        signal::set_blocked(number, true);
    }
}
