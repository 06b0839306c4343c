//! `MYMALLOC_SNAPSHOT_SIGNAL`: numbered files while the program runs.
//!
//! The signal may interrupt the allocator, so its handler only wakes a thread. That thread waits
//! for locks like any other, and works while the program idles.

use super::{Moment, profile, snapshot, write_file};
use crate::destination;
use crate::options::options;
use crate::os::lock::{sleep_while, wake_one};
use crate::os::{helper, preserving_errno};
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
        // SAFETY: all zeroes is a valid action. The handler only stores a word and makes a call.
        preserving_errno(|| unsafe {
            let mut action = mem::zeroed::<libc::sigaction>();
            (action.sa_sigaction, action.sa_flags) =
                (request as *const () as usize, libc::SA_RESTART);
            libc::sigaction(signal, &action, ptr::null_mut())
        });
    }
    helper::start(serve)
}

extern "C" fn request(_: c_int) {
    REQUESTED.store(1, Relaxed);
    wake_one(&REQUESTED);
}

extern "C" fn serve(_: *mut c_void) -> *mut c_void {
    let options = options();
    let mut number = 0;
    while !program_has_ended() {
        sleep_while(&REQUESTED, 0, Some(1));
        options.snapshot_signal.into_iter().for_each(take_if_pending);
        if REQUESTED.swap(0, Relaxed) != 0 {
            number += 1;
            helper::run_apart(&destination::descriptors(), &mut || {
                write_file(&options.snapshot, Some(number), Moment::Signal, snapshot::of_process);
                write_file(&options.profile, Some(number), Moment::Signal, profile::write);
            });
        }
    }
    ptr::null_mut()
}

/// Serves a program that blocks the signal in all its threads, unless it has since installed a
/// handler of its own for it.
fn take_if_pending(signal: c_int) {
    // SAFETY: both values are plain data, and are filled before they are used.
    unsafe {
        let (mut only, mut action) = (mem::zeroed(), mem::zeroed::<libc::sigaction>());
        libc::sigaction(signal, ptr::null(), &mut action);
        if action.sa_sigaction == request as *const () as usize {
            libc::sigemptyset(&mut only);
            libc::sigaddset(&mut only, signal);
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &only, ptr::null_mut());
            libc::pthread_sigmask(libc::SIG_BLOCK, &only, ptr::null_mut());
        }
    }
}
