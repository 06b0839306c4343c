//! What our fork handlers do. Each is given its step for the C library's own locks.

use super::{helpers, libc_symbols};
use crate::os::{helper, task};
use crate::{check, inspect, process};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Whether the fork under way holds the locks. A lone thread takes none, as in glibc, so that a
/// signal handler can fork while it has interrupted the allocator.
static HOLDS_LOCKS: AtomicBool = AtomicBool::new(false);

pub fn before(hold_libc: fn()) {
    let has_company = !task::is_alone();
    if has_company {
        helper::hold_for_fork();
        hold_libc();
        libc_symbols::hold_for_fork();
        check::before_fork();
        inspect::before_fork();
        process::before_fork();
        check::hold_action_for_fork();
    }
    HOLDS_LOCKS.store(has_company, Relaxed);
}

pub fn in_parent(release_libc: fn()) {
    if HOLDS_LOCKS.load(Relaxed) {
        check::release_action_after_fork();
        process::after_fork_in_parent();
        inspect::after_fork_in_parent();
        check::after_fork();
        libc_symbols::release_after_fork();
        release_libc();
        helper::release_after_fork();
    }
}

pub fn in_child(release_libc: fn()) {
    if HOLDS_LOCKS.load(Relaxed) {
        check::release_action_after_fork();
        process::after_fork_in_child();
        inspect::after_fork_in_child();
        check::after_fork();
        libc_symbols::release_after_fork();
        release_libc();
        helper::release_after_fork();
    }
    process::renew_thread_id();
    check::forget_parent();
    inspect::forget_parent();
    helpers::restart_in_child();
}
