//! Finding the environment, even before libc has set `environ`.

use crate::os::file::Fd;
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
pub unsafe fn offer(variables: *mut *const c_char) {
    FROM_LOADER.store(variables, Relaxed);
}

/// Calls `visit` with each `NAME=value`.
pub fn for_each(mut visit: impl FnMut(&[u8])) {
    // SAFETY: reads the pointer as getenv does.
    let known = [unsafe { environ }, FROM_LOADER.load(Relaxed)];
    let Some(mut cursor) = known.into_iter().find(|variables| !variables.is_null()) else {
        return for_each_in_proc(visit);
    };
    // SAFETY: an environment is a NULL-terminated array of C strings.
    unsafe {
        while !(*cursor).is_null() {
            visit(CStr::from_ptr(*cursor).to_bytes());
            cursor = cursor.add(1);
        }
    }
}

/// For a first call from `.preinit_array` in a program that has us linked in statically.
#[inline(never)]
fn for_each_in_proc(mut visit: impl FnMut(&[u8])) {
    let Ok(file) = Fd::open(c"/proc/self/environ", libc::O_RDONLY) else { return };
    // An entry that is cut short here is still too long for a path, and is refused as one.
    let (mut chunk, mut entry, mut len) = ([0; 256], [0; libc::PATH_MAX as usize + 64], 0);
    while let Ok(count @ 1..) = file.read(&mut chunk) {
        for &byte in chunk.iter().take(count) {
            if byte == 0 {
                visit(entry.get(..core::mem::take(&mut len)).unwrap_or_default());
            } else if let Some(slot) = entry.get_mut(len) {
                (*slot, len) = (byte, len + 1);
            }
        }
    }
    // Nothing was written, so nothing can be lost.
    let _ = file.close();
}
