//! Some emulators and sandboxes report success for `MADV_DONTNEED` and do nothing, perhaps only for
//! some ranges, some threads, or from some moment on. So every call is checked.

/// Runs `purge`, and tells whether it both succeeded and cleared `page`.
///
/// # Safety
/// The page must be writable, and its contents unwanted.
pub unsafe fn clears(page: usize, purge: impl FnOnce() -> bool) -> bool {
    let mark = page as *mut u8;
    // SAFETY: passed on to the caller.
    unsafe { mark.write_volatile(1) };
    // SAFETY: as above. The read maps the kernel's page of zeroes, which costs no memory.
    let cleared = purge() && unsafe { mark.read_volatile() } == 0;
    if !cleared {
        // SAFETY: as above. A page that was all zeroes is so again.
        unsafe { mark.write_volatile(0) };
    }
    cleared
}
