//! Some emulators and sandboxes report success for `MADV_DONTNEED` and do nothing, perhaps only for
//! some ranges, some threads, or from some moment on. So every call is checked.

use super::syscall::syscall;

/// Runs `purge`, and tells whether it both succeeded and cleared `page`.
///
/// # Safety
/// The page must be writable, and its contents unwanted.
pub unsafe fn clears(page: usize, purge: impl FnOnce() -> bool) -> bool {
    let mark = page as *mut u8;
    // SAFETY: passed on to the caller.
    unsafe { mark.write_volatile(1) };
    // Reading the mark would fault the page back in, so the kernel is asked first.
    // SAFETY: as above.
    let cleared = purge() && (is_absent(page) || unsafe { mark.read_volatile() } == 0);
    if !cleared {
        // SAFETY: as above. A page that was all zeroes is so again.
        unsafe { mark.write_volatile(0) };
    }
    cleared
}

fn is_absent(page: usize) -> bool {
    // An emulator answers for each of its host's pages, of which ours can hold 16.
    let mut flags = [1u8; 16];
    // SAFETY: the kernel writes one byte a page.
    let asked = unsafe { syscall(libc::SYS_mincore, [page, 1, flags.as_mut_ptr() as usize]) };
    asked.is_ok() && flags[0] & 1 == 0
}
