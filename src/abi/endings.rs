//! Wrappers that let reports be written when a program ends without `exit`.

use super::wrapper::Wrapped;
use crate::inspect;
use core::ffi::c_int;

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
