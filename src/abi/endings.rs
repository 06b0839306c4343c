//! Wrappers for a program that ends without `exit` while reports are due.

use super::wrapper::Wrapped;
use crate::inspect::{self, fatal};
use crate::os::task;
use core::ffi::c_int;

/// How forked workers and shells end.
#[unsafe(no_mangle)]
extern "C" fn _exit(status: c_int) -> ! {
    static NEXT: Wrapped = Wrapped::new("_exit");
    inspect::report_at_immediate_exit();
    let status = if crate::check::leaks::wait_for_scan() { status } else { libc::EXIT_FAILURE };
    // SAFETY: it is the function that this one stands in for.
    unsafe { core::mem::transmute::<usize, extern "C" fn(c_int) -> !>(NEXT.required())(status) }
}

#[unsafe(no_mangle)]
extern "C" fn _Exit(status: c_int) -> ! {
    _exit(status)
}

#[unsafe(no_mangle)]
extern "C" fn kill(process: libc::pid_t, signal: c_int) -> c_int {
    type Kill = extern "C" fn(libc::pid_t, c_int) -> c_int;
    static NEXT: Wrapped = Wrapped::new("kill");
    // SAFETY: it is the function that this one stands in for.
    let status = unsafe { core::mem::transmute::<usize, Kill>(NEXT.required())(process, signal) };
    if status == 0 && fatal::is_guarded(signal) && [0, task::process_id() as _].contains(&process) {
        fatal::note_sent_to_self(signal);
    }
    status
}
