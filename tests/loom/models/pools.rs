//! Objects that come back to a slab while it moves, dissolves or ends. `program::finish` checks
//! that the pools' counts add up, and the arena that no descriptor is used once it is freed.

use crate::checker::{self, race, race_of_three};
use crate::class::Class;
use crate::policy::sweep::{Cause, Effort};
use crate::program::{self, Object, dissolve, explore, give_back, new_cache, usage};
use crate::slab;

const PER_SLAB: usize = 9;

fn steal(pool: usize) -> bool {
    slab::lock(pool).steal(Class::OBJECT)
}

/// The last `N` objects that a dissolved slab has.
fn of_dissolved_slab<const N: usize>() -> [Object; N] {
    let objects = Object::from_new_slab(0);
    assert!(dissolve());
    objects
}

/// Periods are the process's, so only here does a test have them to itself.
#[test]
fn growth_spares_a_slab_for_a_whole_period_after_its_use() {
    checker::check(|| {
        program::start();
        let is_dissolved = || {
            assert!(slab::dissolve(Cause::Growth, &mut { usize::MAX }, &mut Effort::slice(0)));
            usage(0).free == 0
        };
        let [_] = Object::from_new_slab(0);
        assert_eq!(slab::start_period(), (PER_SLAB - 1) * Class::OBJECT.size());
        assert_eq!(Object::from_pool(0, 1).len(), 1);
        assert!(!is_dissolved());
        assert!([(); 2].map(|()| (slab::start_period(), is_dissolved()).1) == [false, true]);
        program::finish();
    });
}

#[test]
fn a_miss_takes_over_a_slab_only_if_a_sweep_found_it_in_surplus() {
    for is_swept in [false, true] {
        checker::check(move || {
            program::start();
            let [_] = Object::from_new_slab(0);
            is_swept.then(slab::start_period);
            Object::miss(new_cache(1), Class::OBJECT);
            assert_eq!([usage(0).slabs, usage(1).slabs], [usize::from(!is_swept), 1]);
            program::finish();
        });
    }
}

#[test]
fn give_back_against_steal_of_a_surplus() {
    explore(|| {
        let [a, _] = Object::from_new_slab(0);
        slab::start_period();
        let thief = || slab::lock(1).steal_surplus(Class::OBJECT);
        let ((), stolen) = race(|| give_back(&[a]), thief);
        // A pool that was only busy is asked again.
        assert_eq!(thief(), !stolen);
        assert_eq!([usage(0).slabs, usage(1).slabs], [0, 1]);
        stolen
    });
}

#[test]
fn give_back_against_steal() {
    explore(|| {
        let [a, _] = Object::from_new_slab(0);
        let thief = || steal(1) && !Object::from_pool(1, 1).is_empty();
        let ((), stolen) = race(|| give_back(&[a]), thief);
        assert_eq!([usage(0).slabs, usage(1).slabs], [usize::from(!stolen), usize::from(stolen)]);
        stolen
    });
}

#[test]
fn last_object_against_steal() {
    explore(|| {
        let [a] = Object::from_new_slab(0);
        let ((), stolen) = race(|| give_back(&[a]), || steal(1));
        assert_eq!(usage(0).slabs + usage(1).slabs, 0);
        stolen
    });
}

/// By the time the lock is taken, the slab may have left the pool and come back.
#[test]
fn give_back_against_steal_and_steal_back() {
    explore(|| {
        let [a, _] = Object::from_new_slab(0);
        race(|| give_back(&[a]), || steal(1) && steal(0)).1
    });
}

/// The lock that is held for the first slab must not be trusted for the second.
#[test]
fn batch_of_two_slabs_against_steal() {
    explore(|| {
        let [a, ..] = Object::from_new_slab::<PER_SLAB>(0);
        let [b, c] = Object::from_new_slab(0);
        race(|| give_back(&[a, b]), || steal(1));
        c.slab().pool() == 1
    });
}

#[test]
fn two_pools_steal_from_each_other() {
    explore(|| {
        let [_] = Object::from_new_slab(0);
        let [_] = Object::from_new_slab(1);
        let stolen = race(|| steal(0), || steal(1));
        assert_eq!(usage(0).slabs + usize::from(stolen.1), 1 + usize::from(stolen.0));
        stolen == (false, false)
    });
}

/// The fast path reads the slab's pool with no lock.
#[test]
fn cached_free_against_steal() {
    explore(|| {
        let cache = new_cache(0);
        let a = Object::new(cache, Class::OBJECT);
        let (is_fast, stolen) = race(|| a.free(cache), || steal(1));
        assert!(stolen || is_fast);
        is_fast
    });
}

#[test]
fn give_back_against_take() {
    explore(|| {
        let [a, ..] = Object::from_new_slab::<PER_SLAB>(0);
        let ((), taken) = race(|| give_back(&[a]), || Object::from_pool(0, 2));
        assert!(taken.is_empty() || taken == [a]);
        taken.is_empty()
    });
}

#[test]
fn last_object_against_take() {
    explore(|| {
        let [a] = Object::from_new_slab(0);
        let ((), taken) = race(|| give_back(&[a]), || Object::from_pool(0, 1));
        assert_eq!(usage(0).slabs, taken.len());
        taken.is_empty()
    });
}

/// The slab moves from one entry of the page map to another while it is looked up.
#[test]
fn give_back_against_dissolve() {
    explore(|| {
        let [_, a, _] = Object::from_new_slab(0);
        let dissolver = || {
            assert!(dissolve());
            usage(0).capacity
        };
        let ((), left) = race(|| give_back(&[a]), dissolver);
        assert_eq!((usage(0).capacity, usage(0).blocks), (2, 2));
        left == 3
    });
}

#[test]
fn last_object_against_dissolve() {
    explore(|| {
        let [a] = Object::from_new_slab(0);
        let ((), dissolved) = race(|| give_back(&[a]), dissolve);
        assert_eq!(usage(0).slabs, 0);
        dissolved
    });
}

#[test]
fn give_back_against_steal_and_dissolve() {
    explore(|| {
        let [a] = Object::from_new_slab(0);
        let ((), stolen, _) = race_of_three(|| give_back(&[a]), || steal(1), dissolve);
        assert_eq!(usage(0).slabs + usage(1).slabs, 0);
        stolen
    });
}

fn last_two_come_back([a, b]: [Object; 2]) -> bool {
    let is_last = |object| {
        give_back(&[object]);
        usage(0).slabs == 0
    };
    let (first, second) = race(|| is_last(a), move || is_last(b));
    assert!(first || second);
    first
}

#[test]
fn two_threads_give_back_the_last_objects() {
    explore(|| last_two_come_back(Object::from_new_slab(0)));
}

#[test]
fn two_threads_give_back_the_last_objects_of_a_dissolved_slab() {
    explore(|| last_two_come_back(of_dissolved_slab()));
}

/// The new slab may get the old one's place in the heap and in the page map.
#[test]
fn end_of_a_dissolved_slab_against_a_new_slab() {
    explore(|| {
        let [a] = of_dissolved_slab();
        let ((), [b]) = race(|| give_back(&[a]), || Object::from_new_slab(1));
        assert_eq!((usage(0).slabs, b.slab().pool()), (0, 1));
        b == a
    });
}

/// Whoever gets a block among the remains has no object there, so the descriptor may go at any time.
#[test]
fn block_among_the_remains_against_the_end_of_the_slab() {
    explore(|| {
        let cache = new_cache(1);
        let [a] = Object::from_new_slab(0);
        let end = || {
            dissolve();
            give_back(&[a]);
        };
        let user = || {
            let block = Object::from_heap(Class::BLOCK);
            assert!(!block.free(cache));
            block.address
        };
        race(end, user).1 == a.address + Class::OBJECT.size() + crate::heap::GRANULE
    });
}
