//! Runs a model under every schedule, up to a number of preemptions.
//!
//! Loom runs all threads of a model on one real thread. So they share plain thread-locals, which
//! add no ordering that could hide a race.

pub mod per_run;
pub mod shadow;

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub const MAX_THREADS: usize = 3;
const PREEMPTIONS: usize = 3;

loom::thread_local!(static THREAD: Cell<usize> = Cell::new(0));

/// The calling thread's number, below [`MAX_THREADS`].
pub fn thread() -> usize {
    THREAD.with(Cell::get)
}

/// `model` answers whether the case that it is about came to pass. Both answers must occur, or it
/// has stopped covering a race.
pub fn explore(model: impl Fn() -> bool + Send + Sync + 'static) {
    let runs = Arc::new([const { AtomicUsize::new(0) }; 2]);
    let tally = runs.clone();
    check(move || _ = tally[usize::from(model())].fetch_add(1, Relaxed));
    let runs = runs.each_ref().map(|count| count.load(Relaxed));
    println!("runs that answered no and yes: {runs:?}");
    assert!(!runs.contains(&0), "every run gave the same answer");
}

/// The same for a model that has no answer.
pub fn check(model: impl Fn() + Send + Sync + 'static) {
    let mut checker = loom::model::Builder::new();
    checker.preemption_bound.get_or_insert(PREEMPTIONS);
    checker.max_branches = 10_000;
    checker.check(move || {
        shadow::reset();
        per_run::reset();
        model();
    });
}

fn spawn<T: 'static>(number: usize, work: impl FnOnce() -> T + 'static) -> impl FnOnce() -> T {
    let handle = loom::thread::spawn(move || {
        THREAD.with(|thread| thread.set(number));
        work()
    });
    || handle.join().unwrap()
}

/// Runs each on a thread of its own, and waits for both.
pub fn race<A, B: 'static>(a: impl FnOnce() -> A, b: impl FnOnce() -> B + 'static) -> (A, B) {
    shadow::tracking(|| {
        let join = spawn(1, b);
        (a(), join())
    })
}

pub fn race_of_three<A, B: 'static, C: 'static>(
    a: impl FnOnce() -> A,
    b: impl FnOnce() -> B + 'static,
    c: impl FnOnce() -> C + 'static,
) -> (A, B, C) {
    shadow::tracking(|| {
        let (join_b, join_c) = (spawn(1, b), spawn(2, c));
        (a(), join_b(), join_c())
    })
}
