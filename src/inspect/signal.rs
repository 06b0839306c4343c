//! `MYMALLOC_SNAPSHOT_SIGNAL`: numbered files while the program runs.
//!
//! The signal may interrupt the allocator, so its handler only wakes a thread. That thread waits
//! for locks like any other, and works while the program idles.

use super::{Moment, profile, snapshot, write_file};
use crate::options::options;
use crate::os::lock::{sleep_while, wake_one};
use crate::os::{preserving_errno, task};
use crate::process::program_has_ended;
use core::ffi::{c_int, c_void};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32};
use core::{mem, ptr};

static REQUESTED: AtomicU32 = AtomicU32::new(0);

/// Call at start-up and in each forked child. False if the thread cannot be started.
pub fn listen_for_signal() -> bool {
    static INSTALLED: AtomicBool = AtomicBool::new(false);
    let Some(signal) = options().snapshot_signal else { return true };
    REQUESTED.store(0, Relaxed);
    // A child keeps whatever handler the program has put in our place.
    if !INSTALLED.swap(true, Relaxed) {
        // SAFETY: the handler only stores a word and makes a system call. glibc's `signal`
        // restarts the calls that it interrupts.
        preserving_errno(|| unsafe { libc::signal(signal, request as *const () as usize) });
    }
    task::start_thread(serve)
}

extern "C" fn request(_: c_int) {
    REQUESTED.store(1, Relaxed);
    wake_one(&REQUESTED);
}

extern "C" fn serve(_: *mut c_void) -> *mut c_void {
    let options = options();
    options.snapshot_signal.into_iter().for_each(unblock);
    let mut number = 0;
    while !program_has_ended() {
        sleep_while(&REQUESTED, 0, Some(1));
        if REQUESTED.swap(0, Relaxed) != 0 {
            number += 1;
            write_file(&options.snapshot, Some(number), Moment::Signal, snapshot::of_process);
            write_file(&options.profile, Some(number), Moment::Signal, profile::write);
        }
    }
    ptr::null_mut()
}

/// Lets this thread take the signal, in case the program blocks it in all of its own.
fn unblock(signal: c_int) {
    // SAFETY: the set is plain data, and is emptied before it is used.
    unsafe {
        let mut only = mem::zeroed();
        libc::sigemptyset(&mut only);
        libc::sigaddset(&mut only, signal);
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &only, ptr::null_mut());
    }
}
