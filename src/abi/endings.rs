//! Wrappers that let reports be written when a program ends without `exit`.
//!
//! Our handler stands in for the default action of a few signals, and must look like it: Python,
//! for one, raises `KeyboardInterrupt` only if it finds `SIGINT` at its default.

use super::wrapper::Wrapped;
use crate::inspect::{self, fatal};
use core::ffi::c_int;
use libc::{SIG_DFL, SIG_ERR, sighandler_t};

#[unsafe(no_mangle)]
unsafe extern "C" fn sigaction(
    number: c_int,
    new: *const libc::sigaction,
    old: *mut libc::sigaction,
) -> c_int {
    type Call = unsafe extern "C" fn(c_int, *const libc::sigaction, *mut libc::sigaction) -> c_int;
    static NEXT: Wrapped = Wrapped::new("sigaction");
    // SAFETY: it is the function that this one stands in for, and the pointers are the caller's.
    unsafe {
        let next = core::mem::transmute::<usize, Call>(NEXT.required());
        if !fatal::is_guarded(number) {
            return next(number, new, old);
        }
        let resets = !new.is_null() && (*new).sa_sigaction == SIG_DFL;
        let status = next(number, new, old);
        if status == 0 && !old.is_null() && fatal::is_handler((*old).sa_sigaction) {
            old.write_bytes(0, 1);
        }
        if status == 0 && resets {
            fatal::guard(number);
        }
        status
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn signal(number: c_int, new: sighandler_t) -> sighandler_t {
    type Call = unsafe extern "C" fn(c_int, sighandler_t) -> sighandler_t;
    static NEXT: Wrapped = Wrapped::new("signal");
    // SAFETY: it is the function that this one stands in for.
    let old = unsafe { core::mem::transmute::<usize, Call>(NEXT.required())(number, new) };
    if old != SIG_ERR && new == SIG_DFL && fatal::is_guarded(number) {
        fatal::guard(number);
    }
    if fatal::is_handler(old) { SIG_DFL } else { old }
}

/// How forked workers and shells end.
#[unsafe(no_mangle)]
extern "C" fn _exit(status: c_int) -> ! {
    static NEXT: Wrapped = Wrapped::new("_exit");
    inspect::report_at_immediate_exit();
    // SAFETY: it is the function that this one stands in for.
    unsafe { core::mem::transmute::<usize, extern "C" fn(c_int) -> !>(NEXT.required())(status) }
}

#[unsafe(no_mangle)]
extern "C" fn _Exit(status: c_int) -> ! {
    _exit(status)
}
