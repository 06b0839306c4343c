//! Uses caches and pools as `src/process` does, and checks that they add up.

use crate::arena::{self, Blocks, kept, pending};
use crate::cache::{self, Cache};
use crate::checker::per_run::PerRun;
use crate::checker::{self, shadow};
use crate::class::{CLASSES, Class};
use crate::heap::GRANULE;
use crate::policy::sweep::{Cause, Effort};
use crate::process::misuse::Call;
use crate::process::{free, local, threads};
use crate::slab::{self, ClassUse, Entry, State, page_map};
use crate::stand_ins::heap::{self, Holder, hand_over};
use std::cell::{OnceCell, RefCell};
use std::mem::MaybeUninit;
use std::ptr::NonNull;

pub const POOLS: usize = 3;

/// The cache at each index uses the pool with that index.
static CACHES: PerRun<[OnceCell<Cache>; POOLS]> = PerRun(Default::default);
static HELD: PerRun<RefCell<Vec<Object>>> = PerRun(RefCell::default);

/// [`checker::explore`] between [`start`] and [`finish`].
pub fn explore(model: impl Fn() -> bool + Send + Sync + 'static) {
    checker::explore(move || {
        start();
        let answer = model();
        finish();
        answer
    });
}

pub fn start() {
    (0..POOLS).for_each(|number| assert_eq!(slab::add_pool(), Some(number)));
}

/// Each object must be in exactly one place, and once all are freed nothing may be left.
pub fn finish() {
    audit();
    HELD.take().iter().for_each(|object| cache::release(&[object.give_up_as_free()]));
    for cache in caches() {
        cache.set_owned(false);
        cache.clear_if_vacant();
    }
    dissolve();
    for pool in 0..slab::pool_count() {
        for class in Class::in_slabs() {
            let ClassUse { slabs, blocks, bytes, capacity, free } = slab::lock(pool).usage(class);
            assert_eq!([slabs, blocks, bytes, capacity, free], [0; 5], "pool {pool} is not empty");
        }
    }
    assert_eq!(used_bytes(), 0, "the heap has leaked");
    let metadata: usize = arena::all().map(|arena| arena.metadata_blocks()).sum();
    assert_eq!(metadata, registered().len(), "metadata has leaked");
    assert_eq!(kept::CACHED.get(), 0, "the account of cached bytes has drifted");
    assert_eq!(pending::take_damage(), None, "an object came back twice");
}

fn used_bytes() -> usize {
    arena::all().map(|arena| arena.heap.used_bytes()).sum()
}

fn audit() {
    let (mut out, mut used) = ([0; CLASSES], 0);
    let mut add = |class: Class, objects: usize, blocks: usize| {
        out[class.index()] += objects;
        used += blocks * (class.size() + GRANULE);
    };
    HELD.borrow().iter().for_each(|it| add(it.class, (!it.is_block).into(), it.is_block.into()));
    caches().for_each(|cache| cache.count(&mut add));
    for (class, out) in Class::in_slabs().zip(out) {
        let mut total = ClassUse::NONE;
        slab::pools().for_each(|pool| total += pool.usage(class));
        assert_eq!(total.free + out, total.capacity, "objects are lost or in two places");
        used += total.bytes;
    }
    assert_eq!(used_bytes(), used, "blocks are lost or in two places");
}

pub fn usage(pool: usize) -> ClassUse {
    slab::lock(pool).usage(Class::OBJECT)
}

/// Dissolves every sparse slab. False if there was none.
pub fn dissolve() -> bool {
    let mut effort = Effort::UNLIMITED;
    assert!(slab::dissolve(Cause::Shortage, &mut { usize::MAX }, &mut effort));
    effort.left() != Effort::UNLIMITED.left()
}

/// The caches in the registry. No thread may exit while they are used.
pub fn registered() -> Vec<&'static Cache> {
    let mut caches = vec![];
    // SAFETY: only an exit frees one, and the arena would catch a use after that.
    threads::each_cache(|cache| caches.push(unsafe { &*std::ptr::from_ref(cache) }));
    caches
}

fn caches() -> impl Iterator<Item = &'static Cache> {
    CACHES.iter().filter_map(OnceCell::get).chain(registered())
}

pub fn new_cache(pool: usize) -> &'static Cache {
    let mut cache = Cache::new();
    cache.set_pool(pool);
    assert!(CACHES[pool].set(cache).is_ok());
    CACHES[pool].get().inspect(|cache| cache.set_owned(true)).unwrap()
}

pub fn cached(cache: &Cache) -> usize {
    let mut count = 0;
    cache.count(|_, objects, blocks| count += objects + blocks);
    count
}

/// Empties those from [`new_cache`]. One thread at a time may call it, with its `own` cache.
pub fn reclaim(own: Option<&Cache>) {
    reclaim_for(Cause::Trim, own);
}

pub fn reclaim_for(cause: Cause, own: Option<&Cache>) {
    let (caches, mut effort) = (CACHES.iter().filter_map(OnceCell::get), Effort::UNLIMITED);
    // SAFETY: the models keep to the rule above.
    unsafe { cache::reclaim(caches, own, cause, &mut effort) };
}

/// An object or a block that the program holds. [`finish`] frees those that a model does not.
#[derive(Clone, Copy, PartialEq)]
pub struct Object {
    pub address: usize,
    pub class: Class,
    pub is_block: bool,
}

impl Object {
    pub fn hold(object: NonNull<u8>, class: Class) -> Self {
        let address = object.as_ptr() as usize;
        let this = Self { address, class, is_block: heap::is_block(address) };
        this.pass(Holder::Allocator, Holder::Program);
        HELD.borrow_mut().push(this);
        this
    }

    /// The program writes to an object first and last, which must not race with another holder.
    fn pass(self, from: Holder, to: Holder) {
        hand_over(self.address..self.address + self.class.size(), from, to);
        shadow::access_cell(self.address, true);
    }

    pub fn pop(cache: &Cache, class: Class) -> Option<Self> {
        cache.pop_aligned(class, GRANULE).map(|object| Self::hold(object, class))
    }

    pub fn new(cache: &Cache, class: Class) -> Self {
        Self::pop(cache, class).unwrap_or_else(|| Self::miss(cache, class))
    }

    /// A block may be of a larger class than was asked for.
    pub fn miss(cache: &Cache, class: Class) -> Self {
        if class.is_in_slabs() {
            return Self::hold(cache.miss_object(class, GRANULE).unwrap(), class);
        }
        let Some(served) = cache.miss_block(class, class.usable(), GRANULE, false) else {
            return Self::from_heap(class);
        };
        let block = served.block;
        Self::hold(block, heap::usable_size(block.addr().get()).and_then(Class::of_block).unwrap())
    }

    pub fn from_heap(class: Class) -> Self {
        Self::hold(
            arena::lock(0).allocate_class(class, class.usable(), GRANULE, false).unwrap().block,
            class,
        )
    }

    /// Up to `most` of the objects that the pool has.
    pub fn from_pool(pool: usize, most: usize) -> Vec<Self> {
        let mut entries = vec![MaybeUninit::uninit(); most];
        let count = slab::lock(pool).take(Class::OBJECT, &mut entries);
        let hand_out = |entry: &MaybeUninit<Entry>| {
            // SAFETY: `take` has written so many.
            let entry = unsafe { entry.assume_init() };
            assert_eq!(entry.state.get(), State::FREE);
            entry.state.set(State::LIVE);
            Self::hold(entry.object, Class::OBJECT)
        };
        entries[..count].iter().rev().map(hand_out).collect()
    }

    /// The first `N` objects of a new slab. Its others stay in the pool.
    pub fn from_new_slab<const N: usize>(pool: usize) -> [Self; N] {
        Self::from_new_slab_in(0, pool)
    }

    pub fn from_new_slab_in<const N: usize>(arena: usize, pool: usize) -> [Self; N] {
        assert_eq!(usage(pool).free, 0);
        assert!(slab::lock(pool).add_slab(Class::OBJECT, &mut *arena::lock(arena)).is_some());
        Self::from_pool(pool, N).try_into().ok().unwrap()
    }

    fn release(self) -> NonNull<u8> {
        self.pass(Holder::Program, Holder::Allocator);
        HELD.borrow_mut().retain(|&it| it != self);
        NonNull::new(self.address as *mut u8).unwrap()
    }

    /// Looks the object up as `free` does after its fast path.
    fn give_up(self) -> Entry {
        let object = self.release();
        let state = if !self.is_block {
            let slab = page_map::find(self.address).expect("an object has no slab");
            slab.object(self.address).expect("an object is not live")
        } else {
            let is_fast = page_map::guess(self.address)
                .slab()
                .is_some_and(|it| page_map::find(self.address) == Some(it));
            assert!(!is_fast, "a block lies in a slab that is on the fast path");
            // SAFETY: the block is ours.
            unsafe { State::of_block(object) }
        };
        Entry { object, state }
    }

    fn give_up_as_free(self) -> Entry {
        let entry = self.give_up();
        entry.state.set(State::FREE);
        entry
    }

    /// Whether the fast path took it.
    pub fn free(self, cache: &Cache) -> bool {
        let is_fast = self.push(cache);
        if !is_fast {
            let entry = self.give_up();
            let is_foreign = match self.is_block {
                true => cache.is_foreign_block(self.class),
                false => cache.is_foreign(self.slab()),
            };
            cache.put(self.class, is_foreign, entry);
        }
        is_fast
    }

    /// The real `free`, by the current [`crate::stand_ins::thread::Thread`]. Whether the fast path
    /// took it.
    pub fn call_free(self) -> bool {
        let object = self.release();
        let is_fast = free::try_free::<{ local::OWN }>(object.as_ptr());
        if !is_fast {
            free::free(object, Call::Free);
        }
        is_fast
    }

    /// The fast path alone. If there is no room, the program keeps the object.
    pub fn push(self, cache: &Cache) -> bool {
        let object = self.release();
        let is_freed = cache
            .own_object(page_map::guess(self.address), object.as_ptr())
            .flatten()
            .is_some_and(|(class, entry)| cache.push(class, false, entry));
        if !is_freed {
            Self::hold(object, self.class);
        }
        is_freed
    }

    pub fn slab(self) -> slab::SlabRef {
        page_map::find(self.address).unwrap()
    }
}

/// Frees them in one batch, as a cache that overflows does.
pub fn give_back(objects: &[Object]) {
    cache::release(&objects.iter().map(|object| object.give_up_as_free()).collect::<Vec<_>>());
}
