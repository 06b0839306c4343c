//! A wrapper of `madvise`, so that our advice against huge pages does not overrule the program.

use super::wrapper::Wrapped;
use crate::os::huge_pages;
use crate::process;
use core::ffi::{c_int, c_void};

const MADV_COLLAPSE: c_int = 25;

#[unsafe(no_mangle)]
unsafe extern "C" fn madvise(start: *mut c_void, len: usize, advice: c_int) -> c_int {
    static NEXT: Wrapped = Wrapped::new("madvise");
    type Madvise = unsafe extern "C" fn(*mut c_void, usize, c_int) -> c_int;
    // SAFETY: it is the function that this one stands in for, with the caller's arguments.
    let pass_on =
        || unsafe { core::mem::transmute::<usize, Madvise>(NEXT.required())(start, len, advice) };
    let status = pass_on();
    let pages = start as usize..(start as usize).saturating_add(len);
    // The kernel collapses nothing that was advised against, and only the opposite advice lifts that.
    if status != 0
        && advice == MADV_COLLAPSE
        && std::io::Error::last_os_error().raw_os_error() == Some(libc::EINVAL)
        && process::owns(pages.start + pages.len() / 2)
    {
        huge_pages::request(pages.clone());
        let status = pass_on();
        // The huge pages stay, and once the block is freed no others come.
        huge_pages::refuse(pages);
        return status;
    }
    status
}
