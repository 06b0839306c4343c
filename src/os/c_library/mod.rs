//! What we call differently in glibc and in musl. Both modules define the same names. Where the
//! releases of one differ, the running one is asked.

#[cfg_attr(target_env = "gnu", path = "glibc.rs")]
#[cfg_attr(target_env = "musl", path = "musl.rs")]
mod this;

pub use this::*;

use super::elf::Object;
use core::ffi::c_int;

/// The start of the loader's `struct r_debug`.
#[repr(C)]
struct Rendezvous {
    version: c_int,
    first: *const Object,
}

pub type SetAction =
    unsafe extern "C" fn(c_int, *const libc::sigaction, *mut libc::sigaction) -> c_int;
pub type SetHandler = unsafe extern "C" fn(c_int, libc::sighandler_t) -> libc::sighandler_t;

/// The libc on the loader's first list. It takes no lock.
#[cfg(any(target_env = "musl", feature = "replace-operator-new"))]
fn first_libc() -> Option<&'static Object> {
    // SAFETY: this stops at libc, and what comes before that was loaded at start-up.
    core::iter::successors(first_object(), |object| unsafe { object.next() })
        .find(|object| object.find(ONLY_IN_LIBC).is_some())
}
