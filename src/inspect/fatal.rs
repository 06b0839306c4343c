//! Reports for a program that is stopped by a signal for which it has no handler.
//!
//! Our handler stands in for the default action: it writes the reports, and then lets the signal
//! end the process. If it has interrupted the allocator, it returns and has the signal sent again.

use super::family;
use super::reports::{self, Ending};
use crate::destination;
use crate::options::options;
use crate::os::lock::{self, sleep_briefly_while};
use crate::os::{clock, signal, task};
use core::ffi::c_int;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64};
use core::time::Duration;

/// These end the program even as `MYMALLOC_SNAPSHOT_SIGNAL`, or nothing could stop it.
pub const STOPS: [c_int; 2] = [libc::SIGTERM, libc::SIGINT];
const GUARDED: [c_int; 3] = [libc::SIGTERM, libc::SIGINT, libc::SIGHUP];

const RETRY_AFTER: Duration = Duration::from_millis(1);
const GIVE_UP_AFTER_MS: u64 = 8000;
/// For a report that never ends, as one to a full pipe does.
const KILL_AFTER: Duration = Duration::from_secs(10);

static IS_ON: AtomicBool = AtomicBool::new(false);
/// The signal that is ending the process, or 0.
static SIGNAL: AtomicI32 = AtomicI32::new(0);
static DEADLINE_MS: AtomicU64 = AtomicU64::new(u64::MAX);
/// Whether a thread is attempting the reports.
static IS_BUSY: AtomicBool = AtomicBool::new(false);

pub fn is_handler(handler: usize) -> bool {
    handler == handle as *const () as usize
}

#[inline]
pub fn is_guarded(number: c_int) -> bool {
    IS_ON.load(Relaxed)
        && GUARDED.contains(&number)
        && (STOPS.contains(&number) || options().snapshot_signal != Some(number))
}

/// Call for a guarded signal whose action is the default.
pub fn guard(number: c_int) {
    signal::set_handler(number, handle as *const () as usize, 0);
}

pub(super) fn guard_all() {
    // The first process of a container is not ended by a signal that it does not handle.
    if task::process_id() != 1 && !IS_ON.swap(true, Relaxed) {
        let is_default = |&it: &c_int| is_guarded(it) && signal::handler(it) == libc::SIG_DFL;
        GUARDED.into_iter().filter(is_default).for_each(guard);
    }
}

pub(super) fn forget_parent() {
    DEADLINE_MS.store(u64::MAX, Relaxed);
    IS_BUSY.store(false, Relaxed);
    SIGNAL.store(0, Relaxed);
    guard_all();
}

extern "C" fn handle(number: c_int) {
    // A handler of the program's may call the one that it displaced, and means to carry on.
    if !is_handler(signal::handler(number)) {
        return;
    }
    if !family::is_known() {
        return signal::take_default_action(number);
    }
    if SIGNAL.compare_exchange(0, number, SeqCst, SeqCst).is_ok() {
        DEADLINE_MS.store(clock::now_ms() + GIVE_UP_AFTER_MS, Relaxed);
        signal::send_after(libc::SIGKILL, KILL_AFTER);
        lock::lose_patience();
    }
    attempt(|| signal::send_after(number, RETRY_AFTER));
}

/// Ends the process, unless the allocator is busy and `retry` has arranged another attempt.
fn attempt(retry: impl FnOnce() -> bool) {
    if IS_BUSY.swap(true, SeqCst) {
        return;
    }
    let number = SIGNAL.load(SeqCst);
    let is_written = reports::write_last(Ending::Signal(number));
    IS_BUSY.store(false, SeqCst);
    if !is_written {
        if clock::now_ms() < DEADLINE_MS.load(Relaxed) && retry() {
            return;
        }
        destination::for_exit_report().complain("no report: the allocator was busy at the signal");
    }
    signal::take_default_action(number);
}

/// A program that goes on to exit between two attempts must still end by the signal.
pub(super) fn finish_if_under_way() {
    while SIGNAL.load(SeqCst) != 0 {
        attempt(|| true);
        sleep_briefly_while(&AtomicU32::new(0), 0, Some(RETRY_AFTER));
    }
}
