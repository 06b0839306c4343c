//! The futex lock: one holder at a time, each ordered before the next, and no lost wake-up.

use crate::cell::Cell;
use crate::checker::per_run::PerRun;
use crate::checker::{explore, race, race_of_three};
use crate::sync::{Guard, Lock};

static COUNTER: PerRun<Lock<Cell<usize>>> = PerRun(|| Lock::new(Cell::new(0)));

/// Returns how many holders came before.
fn count(guard: Guard<Cell<usize>>) -> usize {
    guard.replace(guard.get() + 1)
}

fn take_turn() -> usize {
    count(COUNTER.lock())
}

#[test]
fn three_threads_take_turns() {
    explore(|| {
        let (first, ..) = race_of_three(take_turn, take_turn, take_turn);
        assert_eq!(take_turn(), 3);
        first == 0
    });
}

#[test]
fn try_lock_against_a_holder_and_a_sleeper() {
    explore(|| {
        let (.., tried) = race_of_three(take_turn, take_turn, || COUNTER.try_lock().map(count));
        assert_eq!(take_turn(), 2 + usize::from(tried.is_some()));
        tried.is_some()
    });
}

#[test]
fn only_the_forking_thread_passes_its_hold() {
    explore(|| {
        let fork = || {
            COUNTER.hold_for_fork();
            let turns = [take_turn(), take_turn()];
            COUNTER.release_after_fork();
            assert_eq!(turns[1], turns[0] + 1);
            take_turn();
            turns[0]
        };
        let (first, _) = race(fork, || {
            COUNTER.release_after_fork();
            take_turn()
        });
        assert_eq!(take_turn(), 4);
        first == 0
    });
}
