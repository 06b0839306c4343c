//! Caches that pass from one thread to another through the real registry. Two owners of one cache
//! show as a race on its cells, or as an object in two places.

use crate::cache::Cache;
use crate::checker::race;
use crate::class::Class;
use crate::policy::limits::WARM_CACHES;
use crate::policy::sweep::{Cause, Effort};
use crate::process::{local, threads};
use crate::program::{Object, cached, explore, registered};
use crate::stand_ins::thread::Thread;
use std::ptr;

/// Leaves objects in the thread's cache.
fn work(thread: Thread) -> &'static Cache {
    thread.run(|| {
        let cache = threads::cache(None).unwrap();
        Object::new(cache, Class::OBJECT).call_free();
        cache
    })
}

fn attach(thread: Thread) -> &'static Cache {
    thread.run(|| threads::cache(None).unwrap())
}

fn assert_counts(running: usize, ever: usize) {
    let counts = threads::counts();
    assert_eq!((counts.running, counts.ever), (running, ever));
}

#[test]
fn two_threads_start() {
    explore(|| {
        let [a, b] = [(); 2].map(|()| Thread::start());
        let (first, second) = race(|| attach(a), move || attach(b));
        assert_ne!(first.pool(), second.pool());
        assert_eq!(registered().len(), 2);
        assert_counts(2, 2);
        first.pool() == 0
    });
}

/// A later destructor may still free, and must leave the cache to its heir.
#[test]
fn exit_against_a_start() {
    explore(|| {
        let [old, new] = [(); 2].map(|()| Thread::start());
        let cache = work(old);
        let [a, b] = [(); 2].map(|()| Object::new(cache, Class::OBJECT));
        let exit = || {
            assert!(old.run(|| a.call_free()));
            old.run_destructor();
            assert!(!old.run(|| b.call_free()));
            assert!(old.run(local::own_cache).is_none());
            old.end();
        };
        let ((), heir) = race(exit, move || work(new));
        assert_counts(1, 2);
        ptr::eq(cache, heir)
    });
}

/// The thread got its cache too late for the destructor.
#[test]
fn silent_end_against_a_start() {
    explore(|| {
        let [old, new] = [(); 2].map(|()| Thread::start());
        let cache = work(old);
        let end = || {
            work(old);
            old.end();
        };
        let ((), heir) = race(end, move || work(new));
        assert_counts(2 - usize::from(ptr::eq(cache, heir)), 2);
        ptr::eq(cache, heir)
    });
}

#[test]
fn two_threads_want_the_cache_of_a_dead_one() {
    explore(|| {
        let [old, a, b] = [(); 3].map(|()| Thread::start());
        let cache = work(old);
        old.end();
        let (first, second) = race(|| attach(a), move || attach(b));
        assert_ne!(ptr::eq(cache, first), ptr::eq(cache, second));
        assert_counts(2, 3);
        ptr::eq(cache, first)
    });
}

/// The oldest record, and the thread whose exit frees it.
fn cold_record() -> (*const Cache, Thread) {
    let [oldest, warm @ .., last] = [(); WARM_CACHES + 1].map(|()| Thread::start());
    let cache = work(oldest);
    warm.iter().chain([&last]).for_each(|&thread| _ = attach(thread));
    oldest.exit();
    warm.into_iter().for_each(Thread::exit);
    (cache, last)
}

/// Visits one record, or all. True if it came to the last.
fn sweep(thread: Thread, cause: Cause) -> bool {
    let mut effort = Effort::UNLIMITED;
    if cause == Cause::Tick {
        effort.spend(effort.left() - 1);
    }
    thread.run(|| threads::reclaim(cause, &mut effort))
}

#[test]
fn freeing_of_a_cold_record_against_its_heir() {
    explore(|| {
        let (cache, last) = cold_record();
        let heirs = move || {
            let mut caches = (0..=WARM_CACHES).map(|_| attach(Thread::start()));
            let inherited = caches.find(|&it| ptr::eq(it, cache));
            inherited.inspect(|it| assert_ne!(cached(it), 0, "a cache was cleared under its owner"))
        };
        race(|| last.exit(), heirs).1.is_some()
    });
}

/// An unfinished sweep is to go on at that very record.
#[test]
fn freeing_of_a_cold_record_against_a_sweep() {
    explore(|| {
        let ((_, last), sweeper) = (cold_record(), Thread::start());
        (0..WARM_CACHES).for_each(|_| assert!(!sweep(sweeper, Cause::Tick)));
        let ((), is_finished) = race(|| last.exit(), move || sweep(sweeper, Cause::Tick));
        assert_eq!(registered().len(), WARM_CACHES);
        is_finished
    });
}

#[test]
fn freeing_of_a_cold_record_against_a_census() {
    explore(|| {
        let (cache, last) = cold_record();
        let census = move || {
            let (mut objects, mut is_seen) = (0, false);
            threads::each_cache(|it| {
                (objects, is_seen) = (objects + cached(it), is_seen || ptr::eq(it, cache))
            });
            assert_eq!(objects != 0, is_seen);
            is_seen
        };
        race(|| last.exit(), census).1
    });
}

/// Each lock that is held has to be released, and none that has been freed.
#[test]
fn freeing_of_a_cold_record_against_a_fork() {
    explore(|| {
        let (_, last) = cold_record();
        let fork = || {
            threads::hold_for_fork();
            let (records, running) = (registered().len(), threads::counts().running);
            threads::release_after_fork();
            assert_eq!(records, WARM_CACHES + running, "the child has half of an exit");
            running == 0
        };
        race(|| last.exit(), fork).1
    });
}

#[test]
fn start_against_reclaim() {
    explore(|| {
        let [old, new, sweeper] = [(); 3].map(|()| Thread::start());
        let first = work(old);
        let (second, is_finished) = race(|| work(new), move || sweep(sweeper, Cause::Trim));
        assert!(is_finished && cached(first) == 0);
        cached(second) == 0
    });
}

/// A child must find each thread either running, with its cache, or gone.
#[test]
fn fork_against_a_change_of_owner() {
    explore(|| {
        let [old, new] = [(); 2].map(|()| Thread::start());
        attach(old);
        let fork = || {
            threads::hold_for_fork();
            let seen = [(); 2].map(|()| (threads::counts().running, threads::counts().ever));
            threads::each_cache(Cache::clear_if_vacant);
            threads::release_after_fork();
            assert_eq!(seen[0], seen[1], "a thread came or went during a fork");
            seen[0].0 == 0
        };
        let change = move || {
            old.exit();
            attach(new);
        };
        let (is_between, ()) = race(fork, change);
        assert_counts(1, 2);
        is_between
    });
}
