//! The real `free`, which looks a slab up with no lock, against changes to the page map.

use crate::arena::{self, directory};
use crate::checker::race;
use crate::class::Class;
use crate::heap::GRANULE;
use crate::policy::sweep::{Cause, Effort};
use crate::process::local;
use crate::program::{Object, cached, dissolve, explore, give_back, registered, usage};
use crate::slab::{self, State, page_map};
use crate::stand_ins::thread::Thread;

/// Arenas whose slabs want the entries of the first one's in the small table, and in both.
const NEIGHBOUR: usize = 1;
const ALIAS: usize = 2;

fn is_direct(object: Object) -> bool {
    page_map::guess(object.address).slab() == Some(object.slab())
}

/// Dissolves a sparse slab of the first pool that has one.
fn dissolve_one() -> bool {
    let mut effort = Effort::UNLIMITED;
    slab::dissolve(Cause::Shortage, &mut 1, &mut effort);
    effort.left() != Effort::UNLIMITED.left()
}

/// A thread of pool 0 whose stack has room.
fn thread_that_freed(object: Object) -> Thread {
    let thread = Thread::start();
    thread.run(|| object.call_free());
    thread
}

pub fn thread_without_cache() -> Thread {
    let thread = Thread::start();
    thread.run(local::retire);
    thread
}

/// Makes the page map move to its large table. The first unit of the first arena must be a slab.
fn enlarge() {
    let [b] = Object::from_new_slab_in(NEIGHBOUR, 2);
    assert!(is_direct(b));
    give_back(&[b]);
}

/// The slab moves from the direct table to the tree, and must at all times be in one of them.
#[test]
fn free_against_demotion() {
    explore(|| {
        let [a, b] = Object::from_new_slab(0);
        let thread = thread_that_freed(a);
        let (is_fast, _) = race(|| thread.run(|| b.call_free()), || assert!(dissolve()));
        assert_eq!(registered().into_iter().map(cached).sum::<usize>(), 2);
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

/// A block that the directory misses is looked for in the tree, where the descriptor can be freed.
/// `change` then makes the block seem to be a live object.
fn slow_free_against(change: fn(&mut arena::Arena, &State)) {
    explore(move || {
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
            change(&mut arena::lock(0), state);
        };
        let user = || {
            thread.run(|| block.call_free());
            usage(0).slabs == 0
        };
        race(user, end).0
    });
}

#[test]
fn slow_free_against_reuse_of_the_descriptor() {
    slow_free_against(|_, state| state.set(State::LIVE));
}

/// Zero is the state of a live object.
#[test]
fn slow_free_against_a_purge_of_the_descriptor() {
    slow_free_against(|arena, _| arena.purge());
}

/// Either table has the entry.
#[test]
fn free_against_enlargement() {
    explore(|| {
        let [a, b] = Object::from_new_slab_in(NEIGHBOUR, 0);
        let thread = thread_that_freed(a);
        let user = || {
            assert!(thread.run(|| b.call_free()));
            usage(1).slabs == 0
        };
        let (is_early, [c]) = race(user, || Object::from_new_slab(1));
        assert!(is_direct(c) && is_direct(a));
        assert_eq!(registered().into_iter().map(cached).sum::<usize>(), 2);
        is_early
    });
}

/// The reader may still be in the small table when the slab leaves the large one.
#[test]
fn find_against_enlargement_and_demotion() {
    explore(|| {
        let [a] = Object::from_new_slab(0);
        let (slab, change) = (a.slab(), || (enlarge(), assert!(dissolve())));
        let reader = || {
            assert!(page_map::find(a.address) == Some(slab));
            page_map::guess(a.address).slab() == Some(slab)
        };
        let (was_direct, _) = race(reader, change);
        assert!(!is_direct(a));
        was_direct
    });
}

/// An entry must not be copied and then cleared in the table that is no longer used.
#[test]
fn removal_and_demotion_against_enlargement() {
    for is_removed in [true, false] {
        explore(move || {
            let [_, ..] = Object::from_new_slab::<9>(1);
            let [a] = Object::from_new_slab(0);
            let slab = a.slab();
            let change = || {
                if is_removed {
                    give_back(&[a])
                } else {
                    assert!(dissolve_one())
                }
                usage(2).slabs == 0
            };
            let (is_early, [b]) = race(change, || Object::from_new_slab_in(NEIGHBOUR, 2));
            assert!(is_direct(b) && page_map::guess(a.address).slab() != Some(slab));
            assert_eq!(page_map::find(a.address).is_none(), is_removed);
            is_early
        });
    }
}

/// Each arena has a lock of its own, and the large table none, so nothing but the entry decides.
#[test]
fn two_slabs_claim_one_direct_entry() {
    for is_large in [false, true] {
        explore(move || {
            if is_large {
                let first = Object::from_new_slab::<1>(0);
                enlarge();
                give_back(&first);
            }
            let ([a], [b]) =
                race(|| Object::from_new_slab(0), || Object::from_new_slab_in(ALIAS, 1));
            assert_ne!(is_direct(a), is_direct(b));
            is_direct(a)
        });
    }
}

/// The loser must not replace a node that has an entry by then.
#[test]
fn two_slabs_add_one_leaf() {
    explore(|| {
        let [_, ..] = Object::from_new_slab::<9>(0);
        enlarge();
        let [a] = Object::from_new_slab(0);
        let first = || dissolve_one() && usage(1).slabs == 0;
        let (is_early, [b]) = race(first, || Object::from_new_slab_in(ALIAS, 1));
        assert!(!is_direct(a) && !is_direct(b));
        is_early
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
        assert_eq!(registered().into_iter().map(cached).sum::<usize>(), 2);
        is_early
    });
}
