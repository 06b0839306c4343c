//! Requests that the command writes into the process, with a debugger's permission.
//!
//! A thread that allocates notices one when it looks at the clock. If none does, the command makes a
//! sleeping thread answer: see `interrupted.rs`.

use super::sweep::Sweeper;
use crate::arena::totals;
use crate::fact::Fact;
use crate::policy::sweep::Cause;
use core::mem::offset_of;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU8, AtomicUsize};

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

pub const FACTS: &[Fact] = &[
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
