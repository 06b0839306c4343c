//! Holding every lock over a fork, so that the child finds no work half done.

use super::{threads, upkeep};
use crate::arena::{self, mappings};
use crate::options::options;
use crate::slab;

/// Takes them in the order in which they nest.
pub fn before_fork() {
    // A thread that is reading the options holds a lock too.
    options();
    upkeep::UPKEEP.hold_for_fork();
    threads::hold_for_fork();
    slab::hold_for_fork();
    arena::hold_for_fork();
    mappings::hold_for_fork();
}

pub fn after_fork_in_parent() {
    mappings::release_after_fork();
    arena::release_after_fork();
    slab::release_after_fork();
    threads::release_after_fork();
    upkeep::UPKEEP.release_after_fork();
}

pub fn after_fork_in_child() {
    after_fork_in_parent();
    threads::vacate_others();
}
