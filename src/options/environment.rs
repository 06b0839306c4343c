//! Finding the environment, even before libc has set `environ`.

use crate::os::file;
use core::ffi::{CStr, c_char};
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

unsafe extern "C" {
    static mut environ: *mut *const c_char;
}

static FROM_LOADER: AtomicPtr<*const c_char> = AtomicPtr::new(core::ptr::null_mut());

/// Notes the environment that the loader passes to constructors.
///
/// # Safety
/// `variables` must be a NULL-terminated array of C strings that outlives the next `options()`.
#[allow(dead_code, reason = "musl has set `environ` by then")]
pub unsafe fn offer(variables: *mut *const c_char) {
    FROM_LOADER.store(variables, Relaxed);
}

/// Calls `visit` with each `NAME=value`.
pub fn for_each(visit: impl FnMut(&[u8])) {
    let known = [current(), FROM_LOADER.load(Relaxed)];
    match known.into_iter().find(|variables| !variables.is_null()) {
        // SAFETY: it is an environment.
        Some(variables) => unsafe { for_each_of(variables, visit) },
        None => for_each_in_proc(visit),
    }
}

pub fn current() -> *const *const c_char {
    // SAFETY: reads the pointer as getenv does.
    unsafe { environ }
}

/// # Safety
/// `cursor` must be null, or lead to a NULL-terminated array of C strings.
pub unsafe fn for_each_of(mut cursor: *const *const c_char, mut visit: impl FnMut(&[u8])) {
    // SAFETY: passed on to the caller.
    unsafe {
        while !cursor.is_null() && !(*cursor).is_null() {
            visit(CStr::from_ptr(*cursor).to_bytes());
            cursor = cursor.add(1);
        }
    }
}

/// For a first call from `.preinit_array` in a program that has us linked in statically.
fn for_each_in_proc(visit: impl FnMut(&[u8])) {
    for_each_in(c"/proc/self/environ", visit);
}

/// The same for a process's `environ` in /proc.
#[inline(never)]
pub fn for_each_in(path: &CStr, visit: impl FnMut(&[u8])) {
    // An entry that is cut short here is still too long for a path, and is refused as one.
    file::for_each_record(path, 0, &mut [0; libc::PATH_MAX as usize + 64], visit);
}
