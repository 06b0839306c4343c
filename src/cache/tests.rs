//! Caches of the tests' own. They share pools and arenas with the process, whose sweeps may begin a
//! new period at any moment, so no test counts on an exact capacity.

use super::*;
use crate::heap::GRANULE;
use crate::policy::capacity::MAX_STACK_ENTRIES;
use crate::policy::limits::{EARNING_TRIPS, MAX_STACK_BYTES};
use crate::policy::sweep::{Cause, Effort};
use crate::slab::page_map;
use std::collections::BTreeSet;

struct Owned(Box<Cache>);

impl core::ops::Deref for Owned {
    type Target = Cache;
    fn deref(&self) -> &Cache {
        &self.0
    }
}

impl Drop for Owned {
    fn drop(&mut self) {
        self.set_owned(false);
        self.clear_if_vacant();
    }
}

impl Owned {
    fn new() -> Self {
        let mut cache = Box::new(Cache::new());
        cache.set_pool(0);
        cache.set_owned(true);
        Self(cache)
    }

    fn pop(&self, class: Class) -> Option<NonNull<u8>> {
        self.pop_aligned(class, GRANULE)
    }

    fn has(&self, class: Class) -> bool {
        self.stack(class).has_entry()
    }

    fn allocate(&self, class: Class) -> NonNull<u8> {
        let miss = || match class.is_in_slabs() {
            true => self.miss_object(class, GRANULE),
            false => {
                let plain =
                    || arena::lock(0).with_growth(|it| it.allocate(class.usable(), GRANULE, false));
                self.miss_block(class, class.usable(), GRANULE, false)
                    .or_else(plain)
                    .map(|it| it.block)
            }
        };
        self.pop(class).or_else(miss).unwrap()
    }

    fn free(&self, class: Class, is_foreign: bool, object: NonNull<u8>) {
        let address = object.addr().get();
        let in_slab = page_map::find(address).filter(|slab| slab.verify(address).is_some());
        let state = match in_slab {
            Some(slab) => slab.object(address).expect("an object is not live"),
            // SAFETY: what is in no slab is a block, and it is ours.
            None => unsafe { State::of_block(object) },
        };
        assert_eq!(state.get(), State::LIVE);
        self.put(class, is_foreign, Entry { object, state });
    }

    /// Leaves objects of `class` in the cache.
    fn cycle(&self, class: Class, count: usize) {
        let objects: Vec<_> = (0..count).map(|_| self.allocate(class)).collect();
        objects.into_iter().for_each(|object| self.free(class, false, object));
    }

    fn cached(&self) -> usize {
        let mut count = 0;
        self.count(|_, objects, blocks| count += objects + blocks);
        count
    }

    fn charged(&self) -> usize {
        self.shared.lock().charged.entries
    }

    fn room(&self) -> usize {
        self.all().map(|(_, stack)| stack.capacity()).sum()
    }

    /// As if so many sweeps had begun since its owner's last.
    fn fall_behind(&self, periods: u32) {
        self.swept.store(slab::period().wrapping_sub(periods), Relaxed);
    }
}

fn reclaim_all(caches: &[Owned], own: Option<&Cache>, cause: Cause, mut effort: Effort) -> usize {
    // SAFETY: no other thread knows these caches.
    unsafe { reclaim(caches.iter().map(|cache| &**cache), own, cause, &mut effort) }
}

fn small() -> Class {
    Class::of(200).unwrap()
}

#[test]
fn no_object_is_handed_out_twice_and_all_room_is_charged() {
    let (cache, mut random) = (Owned::new(), fastrand::Rng::with_seed(0));
    let classes = [16, 200, 1024, 1100, 9000].map(|size| Class::of(size).unwrap());
    let mut held = classes.map(|_| BTreeSet::new());
    for _ in 0..600 {
        let (index, count) = (random.usize(..classes.len()), 1 << random.u32(..8));
        let (class, held) = (classes[index], &mut held[index]);
        match random.u8(..9) {
            0 => cache.fall_behind(1),
            1..5 => (0..count).for_each(|_| assert!(held.insert(cache.allocate(class)))),
            kind => {
                let objects = core::iter::from_fn(|| held.pop_first()).take(count);
                objects.for_each(|object| cache.free(class, kind == 5, object));
            }
        }
        assert_eq!(cache.charged(), cache.room());
        for (class, stack) in cache.all() {
            assert!(stack.len() <= stack.capacity() && stack.capacity() <= MAX_STACK_ENTRIES);
            assert!(stack.capacity() * class.size() <= MAX_STACK_BYTES);
        }
    }
    for (class, held) in classes.into_iter().zip(held) {
        held.into_iter().for_each(|object| cache.free(class, false, object));
    }
}

#[test]
fn the_last_object_freed_comes_first_unless_it_is_foreign() {
    let cache = Owned::new();
    let [own, foreign] = [(); 2].map(|()| cache.allocate(small()));
    cache.free(small(), false, own);
    cache.free(small(), true, foreign);
    assert_eq!(cache.pop(small()), Some(own));
    cache.free(small(), false, own);
}

#[test]
fn a_stack_of_blocks_gets_room_only_once_it_is_in_use() {
    let (cache, class) = (Owned::new(), Class::of(5000).unwrap());
    cache.cycle(class, 2);
    assert_eq!(cache.room(), 0);
    cache.cycle(class, 2 * EARNING_TRIPS as usize);
    assert_ne!(cache.room(), 0);
}

#[test]
fn ticks_take_all_from_a_cache_that_is_not_used() {
    let cache = Owned::new();
    cache.cycle(small(), 300);
    assert_ne!(cache.cached(), 0);
    for _ in 0..MAX_STACK_ENTRIES.ilog2() + 2 {
        cache.shared.lock().tick = usize::MAX;
        cache.fall_behind(1);
        cache.sweep();
    }
    assert_eq!([cache.cached(), cache.room(), cache.charged()], [0; 3]);
}

#[test]
fn growth_takes_the_room_of_heap_blocks_that_are_not_used() {
    let cache = Owned::new();
    (0..EARNING_TRIPS).for_each(|_| cache.cycle(Class::of(100_000).unwrap(), 8));
    assert_ne!(cache.room(), 0);
    for _ in 0..MAX_STACK_ENTRIES.ilog2() + 2 {
        cache.shared.lock().tick = budget::TICKS.load(Relaxed);
        cache.fall_behind(1);
        cache.sweep();
    }
    assert_eq!([cache.cached(), cache.room(), cache.charged()], [0; 3]);
}

#[test]
fn ticks_take_nothing_from_a_stack_that_only_ever_hits() {
    let cache = Owned::new();
    cache.cycle(small(), 1);
    let room = cache.room();
    for _ in 0..MAX_STACK_ENTRIES.ilog2() + 2 {
        cache.shared.lock().tick = usize::MAX;
        cache.fall_behind(1);
        cache.sweep();
        cache.cycle(small(), 1);
        assert!(cache.room() >= room);
    }
}

#[test]
fn a_tick_takes_from_a_cache_that_is_behind_unless_it_is_the_callers() {
    let caches = [(); 2].map(|()| Owned::new());
    for cache in &caches {
        cache.cycle(small(), 10);
        cache.fall_behind(2);
    }
    assert_eq!(reclaim_all(&caches, Some(&caches[0]), Cause::Tick, Effort::UNLIMITED), 2);
    assert_eq!(caches.each_ref().map(|cache| cache.has(small())), [true, false]);
    reclaim_all(&caches, Some(&caches[0]), Cause::Trim, Effort::UNLIMITED);
    assert_eq!([caches[0].cached(), caches[0].room()], [0; 2]);
    for cache in &caches {
        cache.cycle(small(), 10);
        assert!(cache.has(small()) && cache.charged() == cache.room());
    }
}

#[test]
fn growth_takes_the_objects_of_a_cache_that_is_behind_but_leaves_its_room() {
    let caches = [Owned::new()];
    caches[0].cycle(small(), 300);
    let room = caches[0].room();
    caches[0].fall_behind(2);
    reclaim_all(&caches, None, Cause::Growth, Effort::UNLIMITED);
    assert_eq!([caches[0].cached(), caches[0].charged()], [0, room]);
    drop(caches[0].enter());
    assert!(caches[0].room() >= room / 2 && caches[0].room() == caches[0].charged());
}

#[test]
fn reclaiming_stops_when_the_effort_is_spent() {
    let caches = [(); 2].map(|()| Owned::new());
    caches.iter().for_each(|cache| cache.cycle(small(), 10));
    let mut effort = Effort::slice(0);
    effort.spend(effort.left() - 1);
    assert_eq!(reclaim_all(&caches, None, Cause::Trim, effort), 1);
    assert_eq!(caches.each_ref().map(|cache| cache.has(small())), [false, true]);
}

#[test]
fn looking_through_a_cache_is_work_even_if_nothing_is_in_it() {
    let caches = [(); 2].map(|()| Owned::new());
    for cache in &caches {
        cache.cycle(small(), 10);
        cache.fall_behind(2);
    }
    reclaim_all(&caches, None, Cause::Growth, Effort::UNLIMITED);
    let mut effort = Effort::slice(0);
    effort.spend(effort.left() - crate::policy::limits::VISIT_COST);
    assert_eq!(reclaim_all(&caches, None, Cause::Growth, effort), 1);
}

#[test]
fn only_a_vacant_cache_is_cleared() {
    let cache = Owned::new();
    cache.cycle(small(), 10);
    cache.clear_if_vacant();
    assert_ne!(cache.cached(), 0);
    cache.set_owned(false);
    cache.clear_if_vacant();
    assert_eq!([cache.cached(), cache.room(), cache.charged()], [0; 3]);
}
