//! Lists of slabs that belong to no pool of the process, in its own arenas and page map.

use super::descriptor::{Place, UNIT};
use super::slabs::Slabs;
use super::*;
use crate::arena;
use crate::class::Class;
use crate::policy::sweep::Cause;
use core::mem::MaybeUninit;

/// No cache gives these slabs an object, so any will do.
const POOL: usize = MAX_POOLS - 1;

fn class() -> Class {
    Class::of(256).unwrap()
}

fn add_slab(slabs: &mut Slabs) -> SlabRef {
    let slab = arena::lock(0).with_growth(|it| blocks::create(it, class(), POOL)).unwrap();
    slabs.add(slab);
    slab
}

/// The lowest first.
fn take(slabs: &mut Slabs, most: usize) -> Vec<Entry> {
    let mut entries = vec![MaybeUninit::uninit(); most];
    let count = slabs.take(&mut entries);
    // SAFETY: so many have been written.
    entries[..count].iter().rev().map(|entry| unsafe { entry.assume_init() }).collect()
}

/// As a pool does.
fn put_back<'a>(slabs: &mut Slabs, entries: impl IntoIterator<Item = &'a Entry>) {
    for &entry in entries {
        let slab = page_map::find(entry.address()).unwrap();
        assert_eq!(slab.put_back(&[entry]), (1, 1));
        slabs.usage.free += 1;
        if slab.stock().free.get() >= slab.stock().moves_at.get() {
            slabs.settle(slab, 1);
        }
    }
}

fn assert_empty(slabs: &Slabs) {
    let ClassUse { slabs, blocks, bytes, capacity, free } = slabs.usage;
    assert_eq!([slabs, blocks, bytes, capacity, free], [0; 5]);
}

/// A slab with all its objects out.
fn full_slab(slabs: &mut Slabs) -> (SlabRef, Vec<Entry>) {
    let slab = add_slab(slabs);
    (slab, take(slabs, slab.capacity.into()))
}

#[test]
fn a_slab_gives_each_object_once_and_goes_with_the_last() {
    let mut slabs = Slabs::NONE;
    let (slab, mut out) = full_slab(&mut slabs);
    let addresses = (0..slab.capacity.into()).map(|index| slab.address_of(index));
    assert!(out.iter().map(|entry| entry.address()).eq(addresses));
    assert!(take(&mut slabs, 1).is_empty());
    fastrand::Rng::with_seed(0).shuffle(&mut out);
    put_back(&mut slabs, &out);
    assert_empty(&slabs);
}

#[test]
fn a_sweep_leaves_a_dense_slab() {
    let mut slabs = Slabs::NONE;
    let (slab, out) = full_slab(&mut slabs);
    put_back(&mut slabs, &out[..1]);
    assert_eq!((slabs.sweep_one(Cause::Shortage), slab.stock().place.get()), (None, Place::Dense));
    put_back(&mut slabs, &out[1..]);
    assert_empty(&slabs);
}

#[test]
fn a_slab_with_no_free_page_is_dissolved_only_for_its_holes() {
    let mut slabs = Slabs::NONE;
    let (slab, out) = full_slab(&mut slabs);
    put_back(&mut slabs, out.iter().step_by(2));
    assert_eq!([(); 2].map(|()| slabs.sweep_one(Cause::Trim)), [Some(0), None]);
    assert!(page_map::find(slab.start()) == Some(slab));
    assert_eq!(slabs.sweep_one(Cause::Shortage), Some(out.len().div_ceil(2) * class().size()));
    assert_eq!((slabs.usage.capacity, slabs.usage.free), (out.len() / 2, 0));
    assert!(
        page_map::guess(slab.start()).slab() != Some(slab)
            && page_map::find(slab.start()) == Some(slab)
    );
    put_back(&mut slabs, out.iter().skip(1).step_by(2));
    assert_empty(&slabs);
}

#[test]
fn growth_dissolves_a_cold_slab() {
    let mut slabs = Slabs::NONE;
    let (slab, out) = full_slab(&mut slabs);
    put_back(&mut slabs, &out[1..]);
    slab.stock().since.set((period() as u16).wrapping_sub(2));
    assert!(slabs.sweep_one(Cause::Growth).is_some_and(|bytes| bytes > UNIT / 2));
    assert!(take(&mut slabs, 1).is_empty());
    put_back(&mut slabs, &out[..1]);
    assert_empty(&slabs);
}

/// They span more than the small table, so two want one of its entries.
#[test]
fn every_slab_is_found_while_the_page_map_grows() {
    let mut slabs = Slabs::NONE;
    let mut all = Vec::with_capacity(page_map::SMALL + 1);
    for count in 1..=page_map::SMALL + 1 {
        all.push(add_slab(&mut slabs));
        if count % 256 == 1 {
            assert!(all.iter().all(|&slab| page_map::find(slab.start() + UNIT - 1) == Some(slab)));
        }
    }
    // A slab of another arena may have the entry even in the large table.
    let mut displaced =
        all.iter().filter(|&&slab| page_map::guess(slab.start()).slab() != Some(slab));
    assert!(displaced.all(|slab| !all.contains(&page_map::guess(slab.start()).slab().unwrap())));
    while slabs.sweep_one(Cause::Trim).is_some() {}
    assert_empty(&slabs);
}

#[test]
fn an_entry_serves_only_its_own_unit_and_pool() {
    let mut slabs = Slabs::NONE;
    let (slab, out) = full_slab(&mut slabs);
    let own = |address, pool| page_map::guess(address).own(address, &Tag::of(pool));
    for (index, address) in out.iter().map(|entry| entry.address()).enumerate() {
        assert!(own(address, POOL) == Some((slab, class(), index * class().size())));
        assert!((0..POOL).all(|pool| own(address, pool).is_none()));
        assert!((34..64).all(|bit| own(address ^ 1 << bit, POOL).is_none()));
    }
    slab.set_pool(POOL - 1);
    page_map::retag(slab);
    assert!(own(slab.first(), POOL).is_none() && own(slab.first(), POOL - 1).is_some());
    put_back(&mut slabs, &out);
    assert_empty(&slabs);
}
