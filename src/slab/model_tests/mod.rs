//! Models of the protocols between threads, run on the real code by `make test-loom`.
//!
//! In every run the mock checks that no memory has two holders, that each holder's writes are
//! ordered before the next one's, and that each slab is released once, empty, and then left alone.

mod mock;
pub mod primitives;

use super::{Cache, Class};
use loom::thread::{JoinHandle, spawn};
use mock::{Mock, Object, new_cache, slabs_in_use};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// An outbox is sent after one object of this size, or two of half of it.
const SIZE: usize = 32;
const PREEMPTIONS: usize = 2;

/// Explores `model` on slabs with `object_bytes` of room. It answers whether the case that it is
/// about came to pass, and both answers must occur, or it has stopped covering a race.
fn explore(object_bytes: usize, model: fn() -> bool) {
    let runs = std::sync::Arc::new([const { AtomicUsize::new(0) }; 2]);
    let tally = runs.clone();
    let mut checker = loom::model::Builder::new();
    checker.preemption_bound.get_or_insert(PREEMPTIONS);
    checker.max_branches = 10_000;
    checker.check(move || {
        mock::start(object_bytes);
        tally[usize::from(model())].fetch_add(1, Relaxed);
        mock::finish();
    });
    let runs = runs.each_ref().map(|count| count.load(Relaxed));
    println!("runs that answered no and yes: {runs:?}");
    assert!(!runs.contains(&0), "every run gave the same answer");
}

fn objects<const N: usize>(cache: &Cache, size: usize) -> [Object; N] {
    core::array::from_fn(|_| Object::new(cache, size))
}

fn join<T>(thread: JoinHandle<T>) -> T {
    thread.join().unwrap()
}

fn free_all<const N: usize>(objects: [Object; N], cache: &Cache) {
    objects.into_iter().for_each(|object| object.free(cache));
}

/// Closes the bin, so that local frees are counted back at once.
fn close_bins(cache: &Cache) {
    cache.flush::<Mock>();
}

#[test]
fn remote_free_against_refill() {
    explore(2 * SIZE, || {
        let (owner, other) = (new_cache(), new_cache());
        let [a, b] = objects(owner, SIZE);
        let remote = spawn(move || a.free(other));
        let c = Object::new(owner, SIZE);
        let reused = c.is_in_first_slab();
        free_all([b, c], owner);
        join(remote);
        reused
    });
}

/// The scan can take an object whose count is still in an outbox.
#[test]
fn batched_frees_against_scan_and_local_free() {
    explore(2 * SIZE, || {
        let (owner, other) = (new_cache(), new_cache());
        let [a, b, c, d] = objects(owner, SIZE / 2);
        close_bins(owner);
        d.free(owner);
        let remote = spawn(move || free_all([a, b], other));
        let [e, f] = objects(owner, SIZE / 2);
        let reused = f.is_in_first_slab();
        free_all([c, e, f], owner);
        join(remote);
        reused
    });
}

#[test]
fn outbox_eviction_against_flush() {
    explore(SIZE, || {
        let (owner, other) = (new_cache(), new_cache());
        let [a, b, c] = objects(owner, SIZE / 2);
        b.free(owner);
        let remote = spawn(move || free_all([a, c], other));
        owner.flush::<Mock>();
        let released = slabs_in_use() < 2;
        join(remote);
        released
    });
}

#[test]
fn last_local_and_last_remote_free_cross() {
    explore(4 * SIZE, || {
        let (owner, other) = (new_cache(), new_cache());
        let [a, b] = objects(owner, SIZE);
        close_bins(owner);
        let remote = spawn(move || {
            a.free(other);
            owner.tidy::<Mock>();
        });
        b.free(owner);
        join(remote);
        owner.tidy::<Mock>();
        // Neither saw the slab empty, so it is left for the owner's flush to find.
        slabs_in_use() == 1
    });
}

#[test]
fn refill_after_frees_that_cross() {
    explore(4 * SIZE, || {
        let (owner, other) = (new_cache(), new_cache());
        let [a, b] = objects(owner, SIZE);
        close_bins(owner);
        let remote = spawn(move || {
            a.free(other);
            owner.tidy::<Mock>();
        });
        b.free(owner);
        let c = Object::new(owner, SIZE);
        let reused = c.is_in_first_slab();
        join(remote);
        c.free(owner);
        reused
    });
}

#[test]
fn two_uncached_frees_against_tidy() {
    explore(2 * SIZE, || {
        let owner = new_cache();
        let threads = objects::<2>(owner, SIZE).map(|object| spawn(|| object.free_uncached()));
        owner.tidy::<Mock>();
        let released = slabs_in_use() == 0;
        threads.into_iter().for_each(join);
        released
    });
}

#[test]
fn two_slabs_enter_one_inbox() {
    explore(2 * SIZE, || {
        let owner = new_cache();
        let [a, b, c] = objects(owner, SIZE);
        let remote = spawn(|| [a, b].map(Object::free_uncached));
        c.free_uncached();
        owner.tidy::<Mock>();
        let released = slabs_in_use() == 0;
        join(remote);
        released
    });
}

#[test]
fn exit_against_uncached_free() {
    explore(2 * SIZE, || {
        let owner = new_cache();
        let [a, b] = objects(owner, SIZE);
        let remote = spawn(|| a.free_uncached());
        b.free(owner);
        owner.abandon::<Mock>();
        join(remote);
        slabs_in_use() == 0
    });
}

#[test]
fn two_exits_with_a_count_in_an_outbox() {
    explore(SIZE, || {
        let (owner, other) = (new_cache(), new_cache());
        let [a, b] = objects(owner, SIZE / 2);
        a.free(other);
        let remote = spawn(move || other.abandon::<Mock>());
        b.free(owner);
        owner.abandon::<Mock>();
        join(remote);
        slabs_in_use() == 0
    });
}

#[test]
fn exit_against_remote_free_and_take_over() {
    explore(4 * SIZE, || {
        let (owner, other) = (new_cache(), new_cache());
        let [a, b, c, d] = objects(owner, SIZE);
        let remote = spawn(move || free_all([a, b], other));
        c.free(owner);
        owner.abandon::<Mock>();
        join(remote);
        let taken_over = d.is_owned_by(other);
        d.free(other);
        taken_over
    });
}

#[test]
fn take_over_against_claim() {
    explore(2 * SIZE, || {
        let (orphan, other) = (new_cache(), new_cache());
        let [a, b] = objects(orphan, SIZE);
        orphan.abandon::<Mock>();
        let taker = spawn(move || a.free(other));
        orphan.claim();
        b.free(orphan);
        let c = Object::new(orphan, SIZE);
        join(taker);
        let d = Object::new(other, SIZE);
        let taken_over = d.is_in_first_slab() && d.is_owned_by(other);
        free_all([c, d], orphan);
        taken_over
    });
}

#[test]
fn two_threads_take_over_one_slab() {
    explore(4 * SIZE, || {
        let (orphan, first, second) = (new_cache(), new_cache(), new_cache());
        let [a, b, c] = objects(orphan, SIZE);
        orphan.abandon::<Mock>();
        let taker = spawn(move || a.free(second));
        b.free(first);
        join(taker);
        let first_won = c.is_owned_by(first);
        c.free(first);
        first_won
    });
}

/// The count may reach the inbox of the former owner, which has to pass it on.
#[test]
fn take_over_against_a_count_on_its_way() {
    explore(2 * SIZE, || {
        let (orphan, other) = (new_cache(), new_cache());
        let [a, b] = objects(orphan, SIZE);
        orphan.abandon::<Mock>();
        let remote = spawn(|| a.free_uncached());
        b.free(other);
        other.flush::<Mock>();
        join(remote);
        slabs_in_use() == 0
    });
}

#[test]
fn fill_from_against_exit_and_claim() {
    explore(2 * SIZE, || {
        let (owner, other) = (new_cache(), new_cache());
        let a = Object::new(owner, SIZE);
        let filler = spawn(move || Object::new(other, SIZE));
        owner.abandon::<Mock>();
        owner.claim();
        a.free(owner);
        let [b, c] = objects(owner, SIZE);
        let d = join(filler);
        let inherited = d.is_in_first_slab();
        free_all([b, c, d], owner);
        inherited
    });
}

#[test]
fn bequest_against_tidy() {
    explore(2 * SIZE, || {
        let owner = new_cache();
        owner.abandon::<Mock>();
        owner.claim();
        Object::new(owner, SIZE).free(owner);
        owner.abandon::<Mock>();
        assert_eq!(slabs_in_use(), 1, "nothing was left to the successor");
        let visitor = spawn(|| owner.tidy::<Mock>());
        owner.claim();
        let a = Object::new(owner, SIZE);
        join(visitor);
        let inherited = a.is_in_first_slab();
        a.free(owner);
        inherited
    });
}

/// A full slab of an owner that seems to sleep, in which one object was freed by `other`.
fn slab_to_lend_from(owner: &Cache, other: &Cache) -> [Object; 3] {
    let [a, b, c, d] = objects(owner, SIZE);
    d.free(other);
    [a, b, c]
}

#[test]
fn lending_against_local_free_and_refill() {
    explore(4 * SIZE, || {
        let (owner, other) = (new_cache(), new_cache());
        let [a, b, c] = slab_to_lend_from(owner, other);
        let borrower = spawn(move || Object::new(other, SIZE));
        a.free(owner);
        let [d, e] = objects(owner, SIZE);
        let f = join(borrower);
        let borrowed = f.is_in_first_slab();
        free_all([b, c, d, e, f], owner);
        borrowed
    });
}

#[test]
fn unused_loan_against_exit() {
    explore(4 * SIZE, || {
        let (owner, other) = (new_cache(), new_cache());
        let [a, b, c] = slab_to_lend_from(owner, other);
        let class = Class::of(SIZE).unwrap();
        assert_eq!(other.refill::<Mock>(class, 1), Some(class));
        assert_eq!(slabs_in_use(), 1, "nothing was lent");
        free_all([a, b], owner);
        let borrower = spawn(move || other.abandon::<Mock>());
        c.free(owner);
        owner.abandon::<Mock>();
        join(borrower);
        slabs_in_use() == 0
    });
}

/// Slabs are only divided anew if objects fill most of them, hence the larger sizes.
#[test]
fn slab_is_divided_anew_after_its_last_remote_free() {
    explore(640, || {
        let owner = new_cache();
        let [a, b] = objects(owner, 160);
        close_bins(owner);
        let other = new_cache();
        let remote = spawn(move || a.free(other));
        b.free(owner);
        let [c, d] = objects(owner, 320);
        let divided = c.is_in_first_slab();
        join(remote);
        c.free(other);
        d.free(owner);
        divided
    });
}
