//! musl, from 1.2.2, which keeps its own allocator for its loader and its internal needs.

use super::{Rendezvous, SetAction};
use crate::os::elf::{Name, Object, weak_symbol};
use core::ffi::{c_int, c_void};
use core::mem;

/// The loader and libc are one file.
pub const ONLY_IN_LIBC: Name = Name::new("__dls3");

/// Whether `dlclose` can unmap a library.
pub const UNLOADS: bool = false;

/// Always refuses. musl's allocator keeps its records on the break, remembers where it left it, and
/// later sets it one page above that. This would unmap whatever we had gained by the system call.
///
/// # Safety
/// None is needed; glibc's has the same type.
pub unsafe fn sbrk(_: isize) -> *mut c_void {
    usize::MAX as _
}

/// A weak use of a name does not link its member of `libc.a`, so these do. libgcc's unwinder calls
/// the first three weakly. `posix_spawn` needs `__sigaction`, and defines nothing that we wrap.
#[used]
static mut LINKED: [*const (); 4] = [
    libc::pthread_once as _,
    libc::pthread_mutex_lock as _,
    libc::pthread_mutex_unlock as _,
    libc::posix_spawn as _,
];

/// musl's own function, past our wrapper. Only `libc.a` has a second name for it.
///
/// # Safety
/// As for `sigaction`.
pub unsafe extern "C" fn sigaction(
    signal: c_int,
    new: *const libc::sigaction,
    old: *mut libc::sigaction,
) -> c_int {
    // SAFETY: it is the function of this name, and the arguments are the caller's.
    unsafe {
        let exported = || object()?.find(const { Name::new("sigaction") });
        weak_symbol!(__sigaction: SetAction)
            .or_else(|| exported().map(|address| mem::transmute::<usize, SetAction>(address)))
            .map_or(-1, |call| call(signal, new, old))
    }
}

/// musl's `signal` does nothing but call `sigaction`.
pub const STATIC_SIGNAL: Option<super::SetHandler> = None;

/// musl does not tell.
#[inline]
pub fn is_single_threaded() -> Option<bool> {
    None
}

/// The head of the loader's list. A static program has none.
pub fn first_object() -> Option<&'static Object> {
    // SAFETY: the loader sets the head before any code of ours runs.
    unsafe { weak_symbol!(_dl_debug_addr: &'static &'static Rendezvous)?.first.as_ref() }
}

/// The one libc of a dynamic program.
pub fn object() -> Option<&'static Object> {
    super::first_libc()
}

/// All of musl is in libc.
pub fn find_outside_libc(_: Name) -> Option<usize> {
    None
}

/// musl's `dlclose` unloads nothing.
pub fn stay_loaded() -> bool {
    true
}
