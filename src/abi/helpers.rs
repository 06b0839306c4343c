//! Starts the threads that the options ask for.

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod privileges;

use crate::options::options;
use crate::os::helper;
use crate::{destination, inspect, process};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

static STARTED: AtomicBool = AtomicBool::new(false);

pub fn start() {
    let complain = |problem| destination::for_diagnostics().complain(problem);
    STARTED.store(true, Relaxed);
    if !inspect::start_reporter() {
        complain("cannot start the thread for MYMALLOC_REPORT_EVERY and MYMALLOC_SNAPSHOT_SIGNAL");
    }
    if options().background_purge && !process::start_background_purge() {
        complain("cannot start the thread for MYMALLOC_BACKGROUND_PURGE");
    }
}

/// A child that was forked before our constructor ran leaves it to the constructor.
pub fn restart_in_child() {
    if STARTED.load(Relaxed) {
        helper::forget_threads();
        start();
    }
}
