//! Reports for a program that is stopped by a signal for which it has no handler.
//!
//! Our handler stands in for the default action: it writes the reports, and then lets the signal
//! end the process. It returns only if a signal from outside finds the allocator busy, and then has
//! it sent again, as if it had come a moment later. Whatever takes too long is given up.

use super::{Ending, family, reports};
use crate::options::options;
use crate::os::lock::{self, nap};
use crate::os::{clock, signal, stack, task};
use crate::{destination, process};
use core::ffi::{c_int, c_void};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64};
use core::time::Duration;
use libc::{SA_SIGINFO, SIG_DFL};

/// These end the program even as `MYMALLOC_SNAPSHOT_SIGNAL`, or nothing could stop it.
pub const STOPS: [c_int; 2] = [libc::SIGTERM, libc::SIGINT];
const GUARDED: [c_int; 3] = [libc::SIGTERM, libc::SIGINT, libc::SIGHUP];

const RETRY_AFTER: Duration = Duration::from_micros(250);
const RETRY_FOR_MS: u64 = 1000;
/// For a thread that cannot return. It may well hold the lock that it waits for.
const WAIT_FOR_MS: u64 = 100;
/// For a report that never ends, as one to a full pipe does.
const CUT_SHORT_AFTER_MS: u64 = 2000;
/// For a program that blocks the signal between two attempts.
const KILL_AFTER: Duration = Duration::from_secs(10);

static IS_ON: AtomicBool = AtomicBool::new(false);
/// The signal that is ending the process, or 0, and when it came.
static SIGNAL: AtomicI32 = AtomicI32::new(0);
static SINCE_MS: AtomicU64 = AtomicU64::new(u64::MAX);
/// The thread that writes the reports and ends the process, or 0.
static WRITER: AtomicU32 = AtomicU32::new(0);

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
    signal::set_handler(number, handle as *const () as usize);
}

pub(super) fn guard_all() {
    // The first process of a namespace is not ended by a signal that it does not handle.
    let is_wanted = task::process_id() != 1;
    if IS_ON.swap(is_wanted, Relaxed) == is_wanted {
        return;
    }
    for number in GUARDED {
        match signal::handler(number) {
            SIG_DFL if is_guarded(number) => guard(number),
            ours if is_handler(ours) && !is_wanted => _ = signal::set_handler(number, SIG_DFL),
            _ => {}
        }
    }
}

pub(super) fn forget_parent() {
    SINCE_MS.store(u64::MAX, Relaxed);
    WRITER.store(0, Relaxed);
    SIGNAL.store(0, Relaxed);
    guard_all();
}

extern "C" fn handle(number: c_int, details: *const libc::siginfo_t, _: *mut c_void) {
    stack::with_room(|| {
        let action = signal::action(number);
        let is_ours = is_handler(action.sa_sigaction);
        // A handler of the program's may call the one that it displaced, and means to carry on.
        if !is_ours && action.sa_sigaction != SIG_DFL {
            return;
        } else if !family::is_known() {
            return signal::take_default_action(number);
        }
        let has_details = is_ours && action.sa_flags & SA_SIGINFO != 0;
        // SAFETY: with that flag, the kernel passes them.
        let is_from_outside = has_details && !signal::is_from_this_process(unsafe { &*details });
        begin(number);
        end(is_from_outside);
    });
}

fn begin(number: c_int) {
    if SIGNAL.compare_exchange(0, number, SeqCst, SeqCst).is_ok() {
        SINCE_MS.store(clock::now_ms(), SeqCst);
        // The clock that we read may lag behind the timer's.
        signal::send_after(number, Duration::from_millis(CUT_SHORT_AFTER_MS + 50));
        signal::send_after(libc::SIGKILL, KILL_AFTER);
    }
}

/// Ends the process. If it `may_return`, it may leave that to another thread or a later signal.
#[inline(never)]
fn end(may_return: bool) {
    let (number, thread, called) = (SIGNAL.load(SeqCst), task::thread_id(), clock::now_ms());
    loop {
        let now = clock::now_ms();
        let (age, writer) = (now.saturating_sub(SINCE_MS.load(SeqCst)), WRITER.load(SeqCst));
        if age >= CUT_SHORT_AFTER_MS {
            die(number);
        } else if writer == thread || (writer != 0 && may_return) {
            return;
        } else if writer == 0 {
            lock::set_patience(0);
            let is_stuck = process::is_stuck() || reports::is_stuck();
            let has_time = if may_return { age < RETRY_FOR_MS } else { now < called + WAIT_FOR_MS };
            if is_stuck && has_time && may_return && signal::send_after(number, RETRY_AFTER) {
                return;
            } else if !(is_stuck && has_time)
                && WRITER.compare_exchange(0, thread, SeqCst, SeqCst).is_ok()
            {
                write_and_die(number, is_stuck);
            }
        }
        nap(RETRY_AFTER);
    }
}

fn write_and_die(number: c_int, is_stuck: bool) -> ! {
    // Lets the timer cut this short.
    signal::set_blocked(number, false);
    if is_stuck {
        destination::for_exit_report().complain("no report: the allocator was busy at the signal");
    } else {
        reports::write_last(Ending::Signal(number));
    }
    die(number)
}

fn die(number: c_int) -> ! {
    IS_ON.store(false, Relaxed);
    signal::take_default_action(number);
    // A debugger has withheld the signal.
    task::exit(128 + number)
}

/// A program that goes on between two attempts must still end by the signal.
#[inline]
pub fn finish_if_under_way() {
    if SIGNAL.load(SeqCst) != 0 && family::is_known() {
        stack::with_room(|| end(false));
    }
}

/// Call once the process has sent itself a signal. Another thread may get it, but if it ends the
/// process, the sender must not go on.
#[cfg(feature = "replace-operator-new")]
pub fn note_sent_to_self(number: c_int) {
    if would_end_the_process(number) && family::is_known() {
        begin(number);
        finish_if_under_way();
    }
}

fn would_end_the_process(number: c_int) -> bool {
    is_guarded(number) && is_handler(signal::handler(number)) && !signal::is_blocked(number)
}

/// Writes the last reports of a program that ends by itself, perhaps on a small stack. Signals that
/// would have ended it meanwhile still do, and none that the writing causes.
pub(super) fn write_before_exit(write: fn(Ending), ending: Ending) {
    // The arguments are copies: a handler may overwrite the stack that this was called on.
    #[inline(never)]
    fn run(write: fn(Ending), ending: Ending, open: u64) {
        let open = GUARDED.into_iter().filter(|number| open >> number & 1 != 0);
        open.clone().for_each(|number| _ = signal::set_blocked(number, false));
        write(ending);
        open.for_each(|number| _ = signal::set_blocked(number, true));
        finish_if_under_way();
        [libc::SIGPIPE, libc::SIGXFSZ].into_iter().for_each(signal::discard_pending);
    }
    finish_if_under_way();
    let open = GUARDED.into_iter().filter(|&it| would_end_the_process(it)).map(|it| 1 << it).sum();
    stack::with_room(|| run(write, ending, open));
}
