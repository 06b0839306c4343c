//! `sigaction` and its relatives, which keep our handlers out of the program's sight. Python raises
//! `KeyboardInterrupt`, and Rust reports a stack overflow, only if it finds the default action.
//!
//! The checker keeps the program's actions for crashes. While reports are due, a handler of ours
//! stands in for the default action of a few signals. In all else the calls are only passed on.

use super::wrapper::{Wrapped, weak_definition};
use crate::check;
use crate::inspect::fatal;
use crate::os::c_library::{self, SetAction, SetHandler};
use crate::os::set_errno;
use core::ffi::c_int;
use core::mem::{transmute, zeroed};
use libc::{SA_NODEFER, SA_RESETHAND, SA_RESTART, SIG_DFL, SIG_ERR, sighandler_t};

const SIG_HOLD: sighandler_t = 2;

/// # Safety
/// As for `sigaction`, of which `wrapped` must be a name.
unsafe fn set_action(
    wrapped: &Wrapped,
    signal: c_int,
    new: *const libc::sigaction,
    old: *mut libc::sigaction,
) -> c_int {
    // SAFETY: passed on to the caller.
    unsafe {
        if check::keeps_action(signal) {
            let former = check::exchange_action(signal, new.as_ref().copied());
            old.as_mut().into_iter().for_each(|old| *old = former);
            return 0;
        }
        let next = wrapped.address().map(|next| transmute::<usize, SetAction>(next));
        let next = next.unwrap_or(c_library::sigaction);
        if !fatal::is_guarded(signal) {
            return next(signal, new, old);
        }
        let handler = new.as_ref().map(|new| new.sa_sigaction);
        if handler.is_some() {
            fatal::finish_if_under_way();
        }
        let status = next(signal, new, old);
        if status == 0 && !old.is_null() && fatal::is_handler((*old).sa_sigaction) {
            old.write_bytes(0, 1);
        }
        if status == 0 && handler == Some(SIG_DFL) {
            fatal::guard(signal);
        }
        status
    }
}

/// # Safety
/// As for `signal`. `wrapped` and `by_sigaction` must do the same; the second serves the checker and
/// static programs.
unsafe fn set_handler(
    wrapped: &Wrapped,
    by_sigaction: SetHandler,
    signal: c_int,
    handler: sighandler_t,
) -> sighandler_t {
    let next = wrapped.address().filter(|_| !check::keeps_action(signal));
    let is_guarded = fatal::is_guarded(signal);
    if is_guarded {
        fatal::finish_if_under_way();
    }
    // SAFETY: passed on to the caller.
    let old = unsafe {
        next.map_or(by_sigaction, |next| transmute::<usize, SetHandler>(next))(signal, handler)
    };
    if is_guarded && old != SIG_ERR && handler == SIG_DFL {
        fatal::guard(signal);
    }
    if fatal::is_handler(old) { SIG_DFL } else { old }
}

/// # Safety
/// As for `signal`.
unsafe fn exchange(signal: c_int, handler: Option<sighandler_t>, flags: c_int) -> sighandler_t {
    if handler == Some(SIG_ERR) {
        set_errno(libc::EINVAL);
        return SIG_ERR;
    }
    // SAFETY: all zeroes is an action that blocks no further signal.
    let (mut new, mut old) = unsafe { zeroed::<(libc::sigaction, libc::sigaction)>() };
    (new.sa_sigaction, new.sa_flags) = (handler.unwrap_or(SIG_DFL), flags);
    let new = if handler.is_some() { &raw const new } else { core::ptr::null() };
    // SAFETY: passed on to the caller.
    if unsafe { sigaction(signal, new, &mut old) } == 0 { old.sa_sigaction } else { SIG_ERR }
}

/// The handler stays.
unsafe extern "C" fn as_in_bsd(signal: c_int, handler: sighandler_t) -> sighandler_t {
    // SAFETY: the arguments are the caller's.
    unsafe {
        match c_library::STATIC_SIGNAL.filter(|_| !check::keeps_action(signal)) {
            Some(in_libc) => in_libc(signal, handler),
            None => exchange(signal, Some(handler), SA_RESTART),
        }
    }
}

/// The handler runs once. musl has the name, but only the other behaviour.
unsafe extern "C" fn as_in_system_v(signal: c_int, handler: sighandler_t) -> sighandler_t {
    let flags = if cfg!(target_env = "gnu") { SA_RESETHAND | SA_NODEFER } else { SA_RESTART };
    // SAFETY: the arguments are the caller's.
    unsafe { exchange(signal, Some(handler), flags) }
}

/// It blocks or unblocks the signal too.
unsafe extern "C" fn as_sigset(signal: c_int, handler: sighandler_t) -> sighandler_t {
    // SAFETY: the arguments are the caller's.
    let old = unsafe { exchange(signal, Some(handler).filter(|&it| it != SIG_HOLD), 0) };
    let was_blocked = old != SIG_ERR && crate::os::signal::set_blocked(signal, handler == SIG_HOLD);
    if was_blocked { SIG_HOLD } else { old }
}

macro_rules! names_of_sigaction {
    ($($name:ident),*) => {$(
        #[cfg_attr(feature = "replace-operator-new", unsafe(no_mangle))]
        unsafe extern "C" fn $name(
            number: c_int,
            new: *const libc::sigaction,
            old: *mut libc::sigaction,
        ) -> c_int {
            static NEXT: Wrapped = Wrapped::new(stringify!($name));
            // SAFETY: the arguments are the caller's.
            unsafe { set_action(&NEXT, number, new, old) }
        }
        weak_definition!($name);
    )*};
}

macro_rules! names_of_signal {
    ($($name:ident),*: $by_sigaction:ident) => {$(
        #[cfg_attr(feature = "replace-operator-new", unsafe(no_mangle))]
        unsafe extern "C" fn $name(number: c_int, handler: sighandler_t) -> sighandler_t {
            static NEXT: Wrapped = Wrapped::new(stringify!($name));
            // SAFETY: the arguments are the caller's.
            unsafe { set_handler(&NEXT, $by_sigaction, number, handler) }
        }
        weak_definition!($name);
    )*};
}

names_of_sigaction!(sigaction);
names_of_signal!(signal, bsd_signal: as_in_bsd);
// Strict ISO C's `signal`.
names_of_signal!(__sysv_signal: as_in_system_v);
names_of_signal!(sigset: as_sigset);
#[cfg(target_env = "gnu")]
names_of_signal!(sysv_signal: as_in_system_v);
// The other builds reach libc's own functions by these two.
#[cfg(all(target_env = "gnu", feature = "replace-operator-new"))]
names_of_sigaction!(__sigaction);
#[cfg(all(target_env = "gnu", feature = "replace-operator-new"))]
names_of_signal!(ssignal: as_in_bsd);
