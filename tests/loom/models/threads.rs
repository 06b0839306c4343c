//! Caches that pass from one thread to another through the real registry. Two owners of one cache
//! show as a race on its cells, or as an object in two places.

use crate::cache::{self, Cache};
use crate::checker::{race, shadow};
use crate::class::Class;
use crate::process::{local, threads};
use crate::program::{Object, cached, explore};
use crate::stand_ins::thread::Thread;
use std::ptr;

/// As many as keep their objects.
const WARM_CACHES: usize = 4;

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
        assert_eq!(threads::records().count(), 2);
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

/// The exit clears the coldest cache after it has left the registry's lock, when it may have an heir.
#[test]
fn clearing_of_a_cold_cache_against_its_heir() {
    explore(|| {
        let [oldest, warm @ .., last] = [(); WARM_CACHES + 1].map(|()| Thread::start());
        let cache = work(oldest);
        warm.iter().chain([&last]).for_each(|&thread| _ = attach(thread));
        oldest.exit();
        warm.into_iter().for_each(Thread::exit);
        let heirs = move || {
            let inherits = || ptr::eq(attach(Thread::start()), cache);
            assert!((0..=WARM_CACHES).any(|_| inherits()));
            Object::pop(cache, Class::OBJECT).is_some()
        };
        let ((), was_warm) = race(|| last.exit(), heirs);
        assert_eq!(cached(cache) != 0, was_warm, "a cache was cleared under its owner");
        was_warm
    });
}

/// The taker walks the records with no lock, and may find more of them after its barrier.
#[test]
fn start_against_reclaim() {
    explore(|| {
        let [old, new] = [(); 2].map(|()| Thread::start());
        work(old);
        let reclaim = || {
            let mut seen = 0;
            let read = |record: &threads::Record| {
                shadow::access_cell(ptr::from_ref(record) as usize, false);
                seen += 1;
                true
            };
            // SAFETY: no other thread does this.
            unsafe { cache::reclaim(threads::records(), None, read) };
            seen
        };
        race(|| work(new), reclaim).1 == 2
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
            threads::caches().for_each(Cache::clear_if_vacant);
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
