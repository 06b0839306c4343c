//! A cache's owner against a thread that reclaims its objects. `program::finish` checks that each
//! object ends in exactly one place.

use crate::cache::Cache;
use crate::checker::{self, race, race_of_three, shadow};
use crate::class::Class;
use crate::heap::GRANULE;
use crate::os::barrier;
use crate::policy::sweep::Cause;
use crate::program::{self, Object, cached, explore, new_cache, reclaim, reclaim_for};
use crate::slab;

/// A cache whose stack for `class` has room and holds `count` objects, and `N` more objects.
fn cache_with<const N: usize>(
    pool: usize,
    class: Class,
    count: usize,
) -> (&'static Cache, [Object; N]) {
    let cache = new_cache(pool);
    // A class may need some misses before it is cached.
    while cached(cache) == 0 {
        Object::new(cache, class).free(cache);
    }
    let spare = std::array::from_fn(|_| Object::new(cache, class));
    let wanted: Vec<_> = (0..count).map(|_| Object::new(cache, class)).collect();
    while Object::pop(cache, class).is_some() {}
    // So that a miss brings a whole batch.
    while !Object::from_pool(pool, 1).is_empty() {}
    wanted.into_iter().for_each(|object| _ = object.free(cache));
    assert_eq!(cached(cache), count);
    (cache, spare)
}

fn pop(cache: &Cache) -> Option<Object> {
    Object::pop(cache, Class::OBJECT)
}

#[test]
fn pops_against_reclaim() {
    explore(|| {
        let (cache, []) = cache_with(0, Class::OBJECT, 2);
        let (popped, _) = race(|| [pop(cache), pop(cache), pop(cache)], || reclaim(None));
        assert!(popped[2].is_none());
        popped[0].is_some() && popped[1].is_none()
    });
}

#[test]
fn push_and_pop_against_reclaim() {
    explore(|| {
        let (cache, [a]) = cache_with(0, Class::OBJECT, 1);
        let (is_torn, _) = race(|| a.free(cache) && pop(cache).is_none(), || reclaim(None));
        is_torn
    });
}

/// The place of the popped entry is written again while the taker may be reading the array.
#[test]
fn pop_and_push_against_reclaim() {
    explore(|| {
        let (cache, [a]) = cache_with(0, Class::OBJECT, 2);
        let (is_fast, _) = race(|| pop(cache).is_some() && a.free(cache), || reclaim(None));
        is_fast
    });
}

#[test]
fn heap_blocks_against_reclaim() {
    explore(|| {
        let (cache, [a]) = cache_with(0, Class::BLOCK, 1);
        let owner = || {
            a.free(cache);
            Object::pop(cache, Class::BLOCK)
        };
        race(owner, || reclaim(None)).0 == Some(a)
    });
}

#[test]
fn foreign_frees_against_reclaim() {
    explore(|| {
        let cache = new_cache(0);
        let [a, b] = Object::from_new_slab(1);
        a.free(cache);
        race(|| b.free(cache), || reclaim(None));
        assert!(pop(cache).is_none(), "a foreign object was handed out");
        cached(cache) == 0
    });
}

#[test]
fn without_a_heavy_barrier_the_owner_gives_up_its_objects() {
    explore(|| {
        barrier::IS_AVAILABLE.set(false);
        let (cache, [a]) = cache_with(0, Class::OBJECT, 2);
        let (popped, _) = race(|| pop(cache).is_some(), || reclaim(None));
        assert_eq!(cached(cache), 2 - usize::from(popped));
        assert!(!a.free(cache));
        assert_eq!(cached(cache), 1);
        popped
    });
}

/// The first call closes the stacks, and has to leave the objects to the second.
#[test]
fn pops_against_reclaim_that_gets_its_barrier_late() {
    explore(|| {
        barrier::IS_AVAILABLE.set(false);
        let (cache, []) = cache_with(0, Class::OBJECT, 2);
        let twice = || {
            reclaim(None);
            barrier::IS_AVAILABLE.set(true);
            reclaim(None);
        };
        let (popped, _) = race(|| pop(cache).is_some(), twice);
        assert!(cached(cache) <= usize::from(!popped));
        popped
    });
}

/// The miss may reopen the cache between the closing and the draining.
#[test]
fn miss_against_reclaim() {
    explore(|| {
        let (cache, []) = cache_with(0, Class::OBJECT, 0);
        let owner = || {
            Object::new(cache, Class::OBJECT);
            pop(cache).is_some()
        };
        race(owner, || reclaim(None)).0
    });
}

#[test]
fn overflow_against_reclaim() {
    explore(|| {
        let (cache, []) = cache_with(0, Class::OBJECT, 0);
        let one_more =
            || Object::from_pool(0, 1).pop().unwrap_or_else(|| Object::from_new_slab::<1>(0)[0]);
        let last = loop {
            let object = one_more();
            if !object.push(cache) {
                break object;
            }
        };
        race(|| last.free(cache), || reclaim(None));
        cached(cache) == 0
    });
}

/// The entry is out of the stack for a moment, and then in it again.
#[test]
fn pop_that_rejects_its_entry_against_reclaim() {
    explore(|| {
        let (cache, []) = cache_with(0, Class::OBJECT, 2);
        let owner = || {
            assert!(pop_if_aligned(cache, 1 << 60).is_none());
            pop(cache).is_some()
        };
        race(owner, || reclaim(None)).0
    });
}

#[test]
fn aligned_pops_against_reclaim() {
    explore(|| {
        let (cache, []) = cache_with(0, Class::OBJECT, 2);
        let pop = || {
            let object = pop_if_aligned(cache, GRANULE)?;
            Some(Object::hold(object, Class::OBJECT))
        };
        let (popped, ()) = race(|| [pop(), pop()], || reclaim(None));
        assert!(popped[0].is_some() || popped[1].is_none());
        popped[0].is_some() && popped[1].is_none()
    });
}

/// The owner gives the entry to the pool, as the taker does with the others.
#[test]
fn pop_that_gives_back_its_entry_against_reclaim() {
    explore(|| {
        let (cache, []) = cache_with(0, Class::OBJECT, 2);
        let owner = || {
            assert!(cache.pop_aligned(Class::OBJECT, 1 << 60).is_none());
            pop(cache).is_some()
        };
        race(owner, || reclaim(None)).0
    });
}

/// The larger stack is chosen by its length, with no lock, and may be closed or drained by then.
#[test]
fn pop_of_a_larger_block_against_reclaim() {
    explore(|| {
        let (cache, []) = cache_with(0, Class::LARGE_BLOCK, 1);
        let (block, _) = race(|| Object::miss(cache, Class::BLOCK), || reclaim(None));
        block.class == Class::LARGE_BLOCK
    });
}

/// The owner decides on a longer array before it has the lock, and the stack may be closed by then.
#[test]
fn growth_of_a_stack_of_blocks_against_reclaim() {
    explore(|| {
        let (cache, []) = cache_with(0, Class::BLOCK, 0);
        // An overflow, after which a miss makes the stack grow.
        let mut before = None;
        while before < Some(cached(cache)) {
            before = Some(cached(cache));
            Object::from_heap(Class::BLOCK).free(cache);
        }
        while Object::pop(cache, Class::BLOCK).is_some() {}
        let owner = || {
            Object::miss(cache, Class::BLOCK).free(cache);
            Object::pop(cache, Class::BLOCK).is_some()
        };
        race(owner, || reclaim(None)).0
    });
}

/// The owner empties an unused stack and frees its array, which the taker may be after.
#[test]
fn the_owners_sweep_against_reclaim() {
    explore(|| {
        let (cache, [a]) = cache_with(0, Class::OBJECT, 2);
        crate::cache::count_tick();
        slab::start_period();
        cache.sweep();
        crate::cache::count_tick();
        slab::start_period();
        let owner = || {
            cache.sweep();
            assert!(pop(cache).is_none(), "an unused stack kept its objects");
            a.free(cache);
            pop(cache).is_some()
        };
        race(owner, || reclaim(None)).0
    });
}

/// The taker reads with no lock whether the owner has kept up.
#[test]
fn a_late_sweep_against_a_tick() {
    explore(|| {
        let (cache, []) = cache_with(0, Class::OBJECT, 2);
        crate::cache::count_tick();
        slab::start_period();
        slab::start_period();
        race(|| cache.sweep(), || reclaim_for(Cause::Tick, None));
        assert!([0, 2].contains(&cached(cache)));
        cached(cache) == 0
    });
}

/// One barrier serves both of the other caches, and the caller's needs none.
#[test]
fn two_owners_against_an_owner_that_reclaims() {
    explore(|| {
        let [own, first, second] = [0, 1, 2].map(|pool| cache_with::<0>(pool, Class::OBJECT, 1).0);
        let (_, a, b) = race_of_three(|| reclaim(Some(own)), || pop(first), || pop(second));
        assert_eq!(cached(own), 0);
        a.is_some() == b.is_some()
    });
}

#[test]
fn counting_against_the_owner() {
    explore(|| {
        let (cache, [a]) = cache_with(0, Class::OBJECT, 0);
        let (_, count) = race(|| (pop(cache), a.free(cache)), || cached(cache));
        assert!(count <= 1);
        count == 1
    });
}

#[test]
fn exit_against_reclaim() {
    explore(|| {
        let (cache, [a]) = cache_with(0, Class::OBJECT, 1);
        let owner = || {
            let is_fast = a.free(cache);
            cache.set_owned(false);
            cache.clear_if_vacant();
            is_fast
        };
        let (is_fast, _) = race(owner, || reclaim(None));
        assert_eq!(cached(cache), 0);
        is_fast
    });
}

#[test]
fn new_owner_against_clearing_and_reclaim() {
    explore(|| {
        let (cache, []) = cache_with(0, Class::OBJECT, 2);
        cache.set_owned(false);
        let heir = || {
            cache.set_owned(true);
            pop(cache).is_some()
        };
        race_of_three(heir, || cache.clear_if_vacant(), || reclaim(None)).0
    });
}

/// The stacks may be closed under one owner and drained under the next.
#[test]
fn change_of_owner_against_reclaim() {
    explore(|| {
        let (cache, [a]) = cache_with(0, Class::OBJECT, 1);
        let owners = || {
            cache.set_owned(false);
            cache.set_owned(true);
            a.free(cache);
            pop(cache).is_some()
        };
        race(owners, || reclaim(None)).0
    });
}

/// A pop from an empty stack leaves `top` below `bottom` for a moment, and a fork may keep it so.
#[test]
fn fork_during_a_pop_that_fails() {
    const STEPS: usize = 8;
    for (steps, has_room) in (0..=STEPS).flat_map(|steps| [(steps, true), (steps, false)]) {
        checker::check(move || {
            program::start();
            let [a] = Object::from_new_slab(0);
            let cache =
                if has_room { cache_with::<0>(0, Class::OBJECT, 0).0 } else { new_cache(0) };
            assert!(shadow::completes_within(steps, || _ = pop(cache)) || steps < STEPS);
            cache.mend_after_fork();
            cache.set_owned(false);
            cache.set_owned(true);
            a.free(cache);
            assert!(pop(cache) == Some(a));
            program::finish();
        });
    }
}

/// As the fast path does: an object that will not do stays.
fn pop_if_aligned(cache: &Cache, align: usize) -> Option<std::ptr::NonNull<u8>> {
    let place = std::ptr::from_ref(cache) as usize + Class::OBJECT.scaled();
    // SAFETY: the place is that of a stack, and the caller is its owner.
    unsafe { Cache::pop_at(place, |address| address.is_multiple_of(align)) }
}
