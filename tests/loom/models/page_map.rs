//! The real `free`, which looks a slab up with no lock, against changes to the page map.

use crate::arena::{self, directory};
use crate::checker::race;
use crate::class::Class;
use crate::heap::GRANULE;
use crate::process::{local, threads};
use crate::program::{Object, cached, dissolve, explore, give_back, usage};
use crate::slab::{self, Dissolve, State, page_map};
use crate::stand_ins::thread::Thread;

/// Arenas whose slabs share a leaf with those of the first, and their direct entries.
const NEIGHBOUR: usize = 1;
const ALIAS: usize = 2;

fn is_direct(object: Object) -> bool {
    page_map::guess(object.address) == object.slab()
}

/// A thread of pool 0 whose stack has room.
fn thread_that_freed(object: Object) -> Thread {
    let thread = Thread::start();
    thread.run(|| object.call_free());
    thread
}

fn thread_without_cache() -> Thread {
    let thread = Thread::start();
    thread.run(local::retire);
    thread
}

/// The slab moves from the direct table to the tree, and must at all times be in one of them.
#[test]
fn free_against_demotion() {
    explore(|| {
        let [a, b] = Object::from_new_slab(0);
        let thread = thread_that_freed(a);
        let (is_fast, _) = race(|| thread.run(|| b.call_free()), || assert!(dissolve()));
        assert_eq!(threads::caches().map(cached).sum::<usize>(), 2);
        assert_eq!(usage(0).capacity, 2);
        is_fast
    });
}

/// With no cache, the object goes straight to its slab, and may take the descriptor with it.
#[test]
fn last_free_against_demotion() {
    explore(|| {
        let [a] = Object::from_new_slab(0);
        let thread = thread_without_cache();
        let (_, dissolved) = race(|| thread.run(|| a.call_free()), dissolve);
        assert!(page_map::find(a.address).is_none());
        dissolved
    });
}

/// The block can be had as soon as the slab dissolves, and its `free` must not read the descriptor.
#[test]
fn free_of_a_block_among_the_remains_against_demotion_and_the_end() {
    explore(|| {
        let [a] = Object::from_new_slab(0);
        let thread = thread_without_cache();
        let end = || {
            dissolve();
            give_back(&[a]);
        };
        let user = move || {
            let block = Object::from_heap(Class::BLOCK);
            thread.run(|| block.call_free());
            block.address
        };
        race(end, user).1 == a.address + Class::OBJECT.size() + GRANULE
    });
}

/// A block that the directory misses is looked for in the tree, where the descriptor can be freed
/// and reused so that the block seems to be a live object.
#[test]
fn slow_free_against_reuse_of_the_descriptor() {
    explore(|| {
        arena::ALLOWS_STALE_READS.set(true);
        directory::MISSES.set(true);
        let [gone @ .., last] = Object::from_new_slab::<6>(0);
        let state = last.slab().object(gone[0].address).unwrap();
        give_back(&gone);
        assert!(dissolve());
        let block = Object::from_heap(Class::BLOCK);
        assert_eq!(block.address, gone[0].address);
        let thread = thread_without_cache();
        let end = move || {
            give_back(&[last]);
            let _arena = arena::lock(0);
            state.set(State::LIVE);
        };
        let user = || {
            thread.run(|| block.call_free());
            usage(0).slabs == 0
        };
        race(user, end).0
    });
}

/// Each arena has a lock of its own, so nothing but the entry decides.
#[test]
fn two_slabs_claim_one_direct_entry() {
    explore(|| {
        let ([a], [b]) = race(|| Object::from_new_slab(0), || Object::from_new_slab_in(ALIAS, 1));
        assert_ne!(is_direct(a), is_direct(b));
        is_direct(a)
    });
}

/// The loser must not replace a leaf that has an entry by then.
#[test]
fn two_slabs_add_one_leaf() {
    explore(|| {
        let first = || {
            let [a] = Object::from_new_slab(0);
            let own = Dissolve { only_cold: false, only_for_pages: false, bytes: 1, visits: 1 };
            slab::dissolve(own);
            (a, usage(1).slabs)
        };
        let ((a, others), [b]) = race(first, || Object::from_new_slab_in(NEIGHBOUR, 1));
        assert!(!is_direct(a) && is_direct(b));
        others == 0
    });
}

/// The direct entry leads to another slab of the same pool, or to its remains, or to a third.
#[test]
fn free_in_the_tree_against_a_change_of_the_direct_entry() {
    explore(|| {
        arena::ALLOWS_STALE_READS.set(true);
        let [a, others @ ..] = Object::from_new_slab::<9>(0);
        let [b, c] = Object::from_new_slab_in(ALIAS, 0);
        let thread = thread_that_freed(b);
        give_back(&others);
        let replace = move || {
            give_back(&[a]);
            assert!(is_direct(Object::from_new_slab::<2>(1)[1]));
        };
        let user = || {
            assert!(!thread.run(|| c.call_free()));
            usage(1).slabs == 0
        };
        let (is_early, ()) = race(user, replace);
        assert_eq!(threads::caches().map(cached).sum::<usize>(), 2);
        is_early
    });
}
