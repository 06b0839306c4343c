//! Small objects that are heap blocks, because they fill holes.

use super::page_map::thread_without_cache;
use crate::arena::FILLS_HOLES;
use crate::checker::race;
use crate::class::Class;
use crate::process::threads;
use crate::program::{Object, cached, dissolve, explore, give_back, new_cache, reclaim, usage};
use crate::stand_ins::thread::Thread;

#[test]
fn a_miss_that_fills_holes_against_reclaim() {
    explore(|| {
        FILLS_HOLES.set(true);
        let cache = new_cache(0);
        let owner = || {
            assert!(Object::miss(cache, Class::OBJECT).is_block);
            Object::pop(cache, Class::OBJECT).is_some()
        };
        race(owner, || reclaim(None)).0
    });
}

/// The taker sorts what it finds into pools and arenas.
#[test]
fn a_stack_of_objects_and_fragments_against_reclaim() {
    explore(|| {
        FILLS_HOLES.set(true);
        let cache = new_cache(0);
        let [a, ..] = Object::from_new_slab::<9>(0);
        let fragment = Object::miss(cache, Class::OBJECT);
        assert!(fragment.is_block && a.free(cache));
        let owner = || {
            fragment.free(cache);
            Object::pop(cache, Class::OBJECT) == Some(fragment)
        };
        race(owner, || reclaim(None)).0
    });
}

/// A census tells fragments from objects by the entries, which the owner may be replacing.
#[test]
fn counting_against_the_owner_of_fragments() {
    explore(|| {
        FILLS_HOLES.set(true);
        let cache = new_cache(0);
        let fragment = Object::miss(cache, Class::OBJECT);
        let before = cached(cache);
        let census = || {
            let mut seen = 0;
            cache.count(|_, _, blocks| seen += blocks);
            seen
        };
        let (_, seen) = race(|| fragment.free(cache), census);
        assert!([before, before + 1].contains(&seen));
        seen == before
    });
}

/// It lies where an object of its own class was, and its `free` must not read that descriptor.
#[test]
fn free_of_a_fragment_among_the_remains_against_the_end_of_the_slab() {
    explore(|| {
        let [gone @ .., last] = Object::from_new_slab::<9>(0);
        give_back(&gone);
        assert!(dissolve());
        FILLS_HOLES.set(true);
        let (thread, other) = (Thread::start(), thread_without_cache());
        let cache = thread.run(|| threads::cache(None)).unwrap();
        let fragment = Object::miss(cache, Class::OBJECT);
        assert!(fragment.is_block && fragment.address == gone[0].address);
        let user = || {
            assert!(!thread.run(|| fragment.call_free()));
            assert!(Object::pop(cache, Class::OBJECT) == Some(fragment));
            usage(0).slabs == 0
        };
        race(user, move || other.run(|| last.call_free())).0
    });
}
