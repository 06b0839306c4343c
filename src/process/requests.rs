//! Requests that the command writes into the process, with a debugger's permission.
//!
//! A thread that allocates notices one when it looks at the clock. If none does, the command makes a
//! sleeping thread answer: see `interrupted.rs`. One for samples needs no answer, and waits for the next
//! call that no cache serves, before which there is nothing to miss.

use super::observer;
use super::sweep::Sweeper;
use crate::arena::totals;
use crate::fact::Fact;
use crate::policy::sweep::Cause;
use core::mem::offset_of;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU8, AtomicU64, AtomicUsize};

const NONE: u8 = 0;
/// Returns all free pages but as many bytes as its argument says. The result is the bytes returned.
const TRIM: u8 = 1;

/// The command writes `kind` last, and waits until `answered` is its `ticket`.
struct Mailbox {
    kind: AtomicU8,
    argument: AtomicUsize,
    ticket: AtomicUsize,
    result: AtomicUsize,
    answered: AtomicUsize,
}

// SAFETY: all zeroes is no request.
static MAILBOX: Mailbox = unsafe { core::mem::zeroed() };

/// Is given the bytes between samples, and the date of the last in nanoseconds since 1970. It is
/// called inside `malloc`, with no lock held.
type StartSampling = fn(interval: usize, until_ns: u64);

/// The command writes `is_waiting` last. With a date in it, the request ends even if that is killed.
struct Sampling {
    is_waiting: AtomicU8,
    interval: AtomicUsize,
    until_ns: AtomicU64,
    start: AtomicPtr<()>,
}

// SAFETY: all zeroes is no request.
static SAMPLING: Sampling = unsafe { core::mem::zeroed() };

pub const FACTS: &[Fact] = &[
    Fact::place("request_samples", &SAMPLING, offset_of!(Sampling, is_waiting)),
    Fact::place("request_interval", &SAMPLING, offset_of!(Sampling, interval)),
    Fact::place("request_until_ns", &SAMPLING, offset_of!(Sampling, until_ns)),
    Fact::place("request_kind", &MAILBOX, offset_of!(Mailbox, kind)),
    Fact::place("request_argument", &MAILBOX, offset_of!(Mailbox, argument)),
    Fact::place("request_ticket", &MAILBOX, offset_of!(Mailbox, ticket)),
    Fact::place("request_result", &MAILBOX, offset_of!(Mailbox, result)),
    Fact::place("request_answered", &MAILBOX, offset_of!(Mailbox, answered)),
    Fact::number("request_trim", TRIM as usize),
];

#[inline(always)]
pub fn is_waiting() -> bool {
    MAILBOX.kind.load(Relaxed) != NONE
}

#[cold]
#[inline(never)]
pub fn answer(sweeper: &mut Sweeper) {
    let kind = MAILBOX.kind.swap(NONE, Acquire);
    let (ticket, argument) = (MAILBOX.ticket.load(Relaxed), MAILBOX.argument.load(Relaxed));
    let result = match kind {
        TRIM => {
            let before = totals::RETURNED.load(Relaxed);
            sweeper.all(Cause::Trim, argument);
            totals::RETURNED.load(Relaxed).wrapping_sub(before)
        }
        _ => return,
    };
    MAILBOX.result.store(result, Relaxed);
    MAILBOX.answered.store(ticket, Release);
}

#[inline(always)]
pub fn on_sampling_request(start: StartSampling) {
    SAMPLING.start.store(start as *mut (), Relaxed);
}

#[inline(always)]
pub fn notice_sampling() {
    if SAMPLING.is_waiting.load(Relaxed) != 0 {
        start_sampling();
    }
}

#[cold]
#[inline(never)]
fn start_sampling() {
    // SAFETY: it is null, or a function of this type.
    let start: Option<StartSampling> =
        unsafe { core::mem::transmute(SAMPLING.start.load(Relaxed)) };
    if let Some(start) = start.filter(|_| !observer::is_suspended())
        && SAMPLING.is_waiting.swap(0, Acquire) != 0
    {
        start(SAMPLING.interval.load(Relaxed).max(1), SAMPLING.until_ns.load(Relaxed));
    }
}
