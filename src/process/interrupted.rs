//! Answering a request in a thread that the command has taken out of a system call. It may have gone
//! to sleep inside the allocator, or in a signal handler that has interrupted it anywhere.

use super::{census, local, requests, upkeep};
use crate::arena::huge_pages;
use crate::fact::Fact;
use crate::os::{self, detour, lock};

/// How long the thread waits to learn that a lock is not its own.
const PATIENCE_MS: u32 = 100;

pub const FACTS: &[Fact] =
    &[Fact::place("detour", detour::ENTRY, 0), Fact::place("detour_task", answer as *const (), 0)];

extern "C" fn answer() {
    // This comes first, so that no fork can begin to gather the other locks.
    let Some(mut sweeper) = upkeep::UPKEEP.try_lock() else { return };
    os::preserving_errno(|| {
        let patience = lock::set_patience(PATIENCE_MS);
        let is_stuck = census::is_stuck() || huge_pages::is_stuck();
        lock::set_patience(patience);
        if !is_stuck {
            local::as_another_thread(|| requests::answer(&mut sweeper));
        }
    });
}
