//! glibc, from 2.28.

use super::Rendezvous;
use crate::os::elf::{Name, Object, weak_symbol};
use core::ffi::{c_char, c_int, c_void};
use core::mem::{MaybeUninit, transmute};
use core::ptr;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

pub const ONLY_IN_LIBC: Name = Name::new("gnu_get_libc_version");

/// Whether `dlclose` can unmap a library.
pub const UNLOADS: bool = true;

// Names that wrappers, ours or another library's, leave alone.
unsafe extern "C" {
    #[link_name = "__sbrk"]
    pub fn sbrk(increment: isize) -> *mut c_void;
    #[cfg(not(feature = "replace-operator-new"))]
    #[link_name = "__sigaction"]
    pub fn sigaction(_: c_int, _: *const libc::sigaction, _: *mut libc::sigaction) -> c_int;
    #[cfg(not(feature = "replace-operator-new"))]
    fn ssignal(_: c_int, _: libc::sighandler_t) -> libc::sighandler_t;
}

/// libc's `signal` for a static program. It alone knows what `siginterrupt` was told.
#[cfg(not(feature = "replace-operator-new"))]
pub const STATIC_SIGNAL: Option<super::SetHandler> = Some(ssignal);
#[cfg(feature = "replace-operator-new")]
pub const STATIC_SIGNAL: Option<super::SetHandler> = None;

/// glibc's own function. The shared library wraps both of its names.
///
/// # Safety
/// As for `sigaction`.
#[cfg(feature = "replace-operator-new")]
pub unsafe extern "C" fn sigaction(
    signal: c_int,
    new: *const libc::sigaction,
    old: *mut libc::sigaction,
) -> c_int {
    let libc = super::first_libc().or_else(object);
    // SAFETY: it is the function of this name, and the arguments are the caller's.
    libc.and_then(|libc| libc.find(const { Name::new("sigaction") }))
        .map_or(-1, |at| unsafe { transmute::<usize, super::SetAction>(at)(signal, new, old) })
}

/// Whether the process has never had a second thread. None before 2.32.
#[inline]
pub fn is_single_threaded() -> Option<bool> {
    weak_symbol!(__libc_single_threaded: &'static AtomicU8).map(|flag| flag.load(Relaxed) != 0)
}

/// The head of the loader's list.
pub fn first_object() -> Option<&'static Object> {
    unsafe extern "C" {
        static _r_debug: Rendezvous;
    }
    // SAFETY: the loader sets the head before any code of ours runs.
    unsafe { _r_debug.first.as_ref() }
}

/// Takes the loader's lock.
fn object_at(address: *const c_void) -> Option<&'static Object> {
    const RTLD_DL_LINKMAP: c_int = 2;
    let (mut info, mut object) = (MaybeUninit::uninit(), ptr::null_mut());
    // SAFETY: both places are writable. The addresses asked about are glibc's or ours, and stay.
    unsafe {
        libc::dladdr1(address, info.as_mut_ptr(), &mut object, RTLD_DL_LINKMAP);
        object.cast::<Object>().as_ref()
    }
}

/// The libc that this copy calls: `dlmopen` gives an object one of its own, on another list. Takes
/// the loader's lock.
pub fn object() -> Option<&'static Object> {
    object_at(libc::gnu_get_libc_version as _)
}

/// A function that was in libdl, not libc, before 2.34. Takes the loader's lock.
pub fn find_outside_libc(name: Name) -> Option<usize> {
    object_at(libc::dladdr1 as _)?.find(name)
}

/// Makes `dlclose` leave this copy loaded. False if the loader refuses.
pub fn stay_loaded() -> bool {
    type Open = unsafe extern "C" fn(*const c_char, c_int) -> *mut c_void;
    // Naming `dlopen` would draw a warning from the linker into every static program.
    let open = find_outside_libc(const { Name::new("dlopen") });
    open.zip(object_at(stay_loaded as _)).is_some_and(|(open, own)| {
        let flags = libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE;
        // SAFETY: this is glibc's `dlopen`, given the path of an object that is loaded.
        unsafe { !transmute::<usize, Open>(open)(own.path, flags).is_null() }
    })
}
