//! A supplier of tiny slabs, and a program's view of them, that check every step.
//!
//! The checker runs all its threads on one real thread, so the books below are shared through a
//! plain thread-local. That adds no ordering which could hide a race.

use super::primitives::{AtomicPtr, AtomicU8, Overwrite};
use crate::slab::descriptor::OWNER_OFFSET;
use crate::slab::{Cache, Class, Entry, LINE, SLAB_UNIT, SlabRef, Supplier, Surplus};
use core::cell::RefCell;
use core::ops::Range;
use core::ptr::{self, NonNull};
use std::alloc::{self, Layout};

const GRANULE: usize = 16;

/// Sixteen bytes of a slab. The checker reports two writes that are not ordered.
#[derive(Default)]
struct Granule {
    contents: loom::cell::Cell<u8>,
    held: bool,
}

struct Record {
    /// None once it is released.
    slab: Option<SlabRef>,
    granules: Vec<Granule>,
}

#[derive(Default)]
struct Books {
    slab_bytes: usize,
    /// Slab `n` is at the made-up address `(n + 1) * SLAB_UNIT`.
    slabs: Vec<Record>,
    caches: Vec<&'static Cache>,
    blocks: Vec<(NonNull<u8>, Layout)>,
}

thread_local! {
    static BOOKS: RefCell<Books> = RefCell::default();
}

fn reserve(bytes: usize) -> NonNull<u8> {
    let layout = Layout::from_size_align(bytes, LINE).unwrap();
    // SAFETY: no caller asks for zero bytes.
    let block = NonNull::new(unsafe { alloc::alloc(layout) }).unwrap();
    BOOKS.with_borrow_mut(|books| books.blocks.push((block, layout)));
    block
}

/// Writes to `memory` as its holder would, and notes whether the program holds it from now on.
fn write(memory: Range<usize>, was_held: bool, held: bool, complaint: &str) {
    BOOKS.with_borrow_mut(|books| {
        let granules = &mut books.slabs[memory.start / SLAB_UNIT - 1].granules;
        let first = memory.start % SLAB_UNIT / GRANULE;
        for granule in &mut granules[first..first + memory.len() / GRANULE] {
            assert_eq!(granule.held, was_held, "{complaint}");
            granule.held = held;
            granule.contents.set(0);
        }
    });
}

/// Reuses a descriptor's memory. An earlier access that is not ordered before this is reported as
/// a race. A later one finds a wild handle in place of the checker's own, and panics.
fn destroy(slab: SlabRef) {
    let (descriptor, room) = (slab.descriptor(), slab.room());
    slab.format(slab.class());
    slab.taken.set(0);
    // SAFETY: the descriptor is ours now, and a `State` is a transparent `AtomicU8`.
    unsafe {
        (*descriptor.byte_add(OWNER_OFFSET).cast::<AtomicPtr<Cache>>()).overwrite();
        (*descriptor).freed.overwrite();
        (*descriptor).wake_at.overwrite();
        (*descriptor).returned.overwrite();
        (*descriptor).inbox_next.overwrite();
        let states = slab.key() as *mut AtomicU8;
        (0..room).for_each(|index| (*states.add(index)).overwrite());
        states.write_bytes(0x7f, room);
        descriptor.write_bytes(0x7f, 1);
    }
}

pub struct Mock;

// SAFETY: descriptors and arrays last until `finish`. Objects are never dereferenced.
unsafe impl Supplier for Mock {
    fn new_slab(owner: &Cache, class: Class, _: usize) -> Option<SlabRef> {
        let (bytes, number) = BOOKS.with_borrow_mut(|books| {
            let granules = (0..books.slab_bytes / GRANULE).map(|_| Granule::default()).collect();
            books.slabs.push(Record { slab: None, granules });
            (books.slab_bytes, books.slabs.len() - 1)
        });
        let start = (number + 1) * SLAB_UNIT;
        let place = reserve(SlabRef::descriptor_bytes(class, bytes));
        // SAFETY: the place is new, and has the room and the alignment.
        let slab = unsafe { SlabRef::create(place, start..start + bytes, 0..0, class, owner) };
        BOOKS.with_borrow_mut(|books| books.slabs[number].slab = Some(slab));
        Some(slab)
    }

    fn release(slabs: Surplus) {
        for slab in slabs {
            let listed = BOOKS.with_borrow_mut(|books| {
                books.slabs.iter_mut().find_map(|record| record.slab.take_if(|it| *it == slab))
            });
            assert!(listed.is_some(), "a slab was released twice");
            write(slab.memory(), false, false, "a slab was released with an object in use");
            assert_eq!((slab.live(), slab.outstanding()), (0, 0), "a released slab is not empty");
            destroy(slab);
        }
    }

    fn slab_of(object: NonNull<u8>) -> Option<SlabRef> {
        Some(slab_at(object.addr().get()))
    }

    fn swap_array(capacity: usize, install: impl FnOnce(NonNull<Entry>) -> Option<NonNull<Entry>>) {
        install(reserve(capacity * size_of::<Entry>()).cast());
    }

    fn fill_from_others(cache: &Cache, class: Class) -> bool {
        let mut others = caches().filter(|&other| !ptr::eq(other, cache));
        others.any(|other| cache.fill_from::<Self>(other, class))
    }

    fn fill_from_anyone(_: &Cache, _: Class) -> bool {
        unreachable!("the mock always has a new slab")
    }

    fn cache_count() -> usize {
        caches().count()
    }

    fn count_visit() {}
}

fn caches() -> impl Iterator<Item = &'static Cache> {
    BOOKS.with_borrow(|books| books.caches.clone()).into_iter()
}

fn slab_at(address: usize) -> SlabRef {
    let slab = BOOKS.with_borrow(|books| books.slabs[address / SLAB_UNIT - 1].slab);
    slab.expect("an object outlived its slab")
}

/// Begins a run in which each slab has `object_bytes` of room for objects.
pub fn start(object_bytes: usize) {
    BOOKS.set(Books { slab_bytes: LINE + object_bytes, ..Books::default() });
}

/// Ends every thread, after which no slab may be left.
pub fn finish() {
    caches().filter(|cache| !cache.is_orphaned()).for_each(Cache::abandon::<Mock>);
    // The first round may only forward a slab from a former owner's inbox.
    caches().chain(caches()).for_each(Cache::tidy::<Mock>);
    assert_eq!(slabs_in_use(), 0, "a slab was never released");
    for (block, layout) in BOOKS.take().blocks {
        // SAFETY: it came from `reserve`, and the run is over.
        unsafe { alloc::dealloc(block.as_ptr(), layout) };
    }
}

pub fn slabs_in_use() -> usize {
    BOOKS.with_borrow(|books| books.slabs.iter().filter(|record| record.slab.is_some()).count())
}

pub fn new_cache() -> &'static Cache {
    let place = reserve(size_of::<Cache>()).cast();
    // SAFETY: the place suits a cache, and lasts until `finish`.
    let cache = unsafe {
        place.write(Cache::new());
        place.as_ref()
    };
    BOOKS.with_borrow_mut(|books| books.caches.push(cache));
    cache
}

/// An object that the program holds.
#[must_use]
pub struct Object(Range<usize>);

impl Object {
    pub fn new(cache: &Cache, size: usize) -> Self {
        let class = Class::of(size).unwrap();
        let object = cache.pop(class).or_else(|| cache.pop(cache.refill::<Mock>(class, 1)?));
        let address = object.expect("a refill left the bin empty").addr().get();
        write(address..address + size, false, true, "an object was handed out twice");
        Self(address..address + size)
    }

    pub fn is_in_first_slab(&self) -> bool {
        self.0.start / SLAB_UNIT == 1
    }

    pub fn is_owned_by(&self, cache: &Cache) -> bool {
        slab_at(self.0.start).is_owned_by(cache)
    }

    fn give_up(self) -> (SlabRef, usize) {
        write(self.0.clone(), true, false, "an object was taken from its holder");
        (slab_at(self.0.start), self.0.start)
    }

    pub fn free(self, cache: &Cache) {
        let (slab, address) = self.give_up();
        let object = NonNull::new(address as *mut u8).unwrap();
        if !cache.try_free::<Mock>(slab, object.as_ptr())
            && !cache.try_give_back::<Mock>(slab, object.as_ptr())
        {
            cache.free::<Mock>(slab, object, slab.verify(address).unwrap());
        }
    }

    pub fn free_uncached(self) {
        let (slab, address) = self.give_up();
        crate::slab::free_uncached::<Mock>(slab, slab.verify(address).unwrap());
    }
}
