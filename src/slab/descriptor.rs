//! A slab's descriptor. The slab itself holds nothing but objects.
//!
//! ```text
//! descriptor, in the metadata heap                slab, a heap block of one unit
//! | Slab | a State each | Stock | a bit each |    | header, padding | object | object | ... |
//! ```

use super::entry::State;
use crate::class::{Class, MAX_SLAB_SIZE};
use crate::heap::GRANULE;
use crate::hint::opaque;
use crate::mistake::Mistake;
use core::cell::Cell;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};

/// A slab begins on a multiple of this, and is this long.
pub const UNIT: usize = if cfg!(loom) { 1 << 10 } else { 16 << 10 };
pub const MAX_POOLS: usize = 64;

/// An offset times `magic` has the object's index from this bit up. What lies below is less than
/// `magic` only at an object's start.
const INDEX_SHIFT: u32 = 32;
const _: () = assert!(UNIT * MAX_SLAB_SIZE < 1 << (INDEX_SHIFT - 2));

/// Addresses in a descriptor are stored less a multiple of this. No difference of two such multiples
/// is an address, so neither another pool's slab nor what lies in a freed descriptor can pass.
const SALT: usize = 0x9e37_79b9_7f4a_7c15;

/// A pool, in the form in which one test tells that an address lies in one of its slabs.
pub struct Tag {
    salt: usize,
    pool: u8,
}

impl Tag {
    /// No slab has this one.
    pub const NONE: Self = Self::of(MAX_POOLS);

    pub const fn of(pool: usize) -> Self {
        Self { salt: SALT.wrapping_mul(pool + 2), pool: pool as u8 }
    }

    #[inline(always)]
    pub fn pool(&self) -> usize {
        self.pool.into()
    }
}

/// An object is *in the pool* or *out*: with the program or in a cache. The descriptor lives until
/// none is out, so whoever has an object may use it. Every `free` reads this cache line, so what
/// the pool keeps changing lies elsewhere.
#[repr(C, align(64))]
pub struct Slab {
    magic: u64,
    /// The first object's address, with its pool's salt, and with the plain one.
    tagged_first: AtomicUsize,
    salted_first: usize,
    class: Class,
    stock: NonNull<Stock>,
    size: u16,
    pub(super) capacity: u16,
    /// Changes only under the locks of both the old pool and the new.
    pool: AtomicU8,
    pub(super) arena: u8,
    /// Its heap block also took a remainder that was too short to stay free.
    is_long: bool,
}

#[cfg(not(loom))]
pub const FACTS: &[crate::fact::Fact] = {
    use {crate::fact::Fact, core::mem::offset_of};
    &[
        Fact::number("slab_unit", UNIT),
        Fact::number("slab_salt", SALT),
        Fact::number("slab_first", offset_of!(Slab, salted_first)),
        Fact::number("slab_size", offset_of!(Slab, size)),
        Fact::number("slab_capacity", offset_of!(Slab, capacity)),
        Fact::number("slab_states", size_of::<Slab>()),
        Fact::number("state_free", State::FREE as usize),
        Fact::number("state_gone", State::GONE as usize),
    ]
};

/// Which of its pool's lists a slab is on.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Place {
    /// On none: the pool has no object of it.
    Full,
    Dense,
    /// At least a quarter of its objects were in the pool when it came here.
    Sparse,
    /// It was cold and sparse, but had no whole page free.
    Scattered,
    /// On none: each object goes to the heap as it comes back.
    Dissolved,
}

/// What a pool knows of a slab, under its lock. A bit follows for each object: set if in the pool.
pub(super) struct Stock {
    pub prev: Cell<Option<SlabRef>>,
    pub next: Cell<Option<SlabRef>>,
    /// How many objects are in the pool, and at how many the slab has to move.
    pub free: Cell<u16>,
    pub moves_at: Cell<u16>,
    /// The period in which it joined its list, or last gave out objects.
    pub since: Cell<u16>,
    pub place: Cell<Place>,
}

const _: () = assert!(size_of::<Slab>() == 64);

/// A pointer to the seam between a descriptor and its states, so that a state is one addition away.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct SlabRef(NonNull<State>);

// SAFETY: see `Slab` for what guards each part.
unsafe impl Send for SlabRef {}

impl core::ops::Deref for SlabRef {
    type Target = Slab;
    #[inline(always)]
    fn deref(&self) -> &Slab {
        // SAFETY: the rule on `Slab` keeps the descriptor alive for its users.
        unsafe { &*(self.descriptor() as *const Slab) }
    }
}

/// Objects are aligned like their size. That costs none of them, as a unit is aligned too.
fn lead(class: Class) -> usize {
    1 << class.size().trailing_zeros()
}

fn capacity(class: Class) -> usize {
    (UNIT - lead(class)) / class.size()
}

/// One state more than objects, for the stub at the unit's end.
fn states_bytes(capacity: usize) -> usize {
    ((capacity + 1) * size_of::<State>()).next_multiple_of(8)
}

impl SlabRef {
    pub(super) fn descriptor_bytes(class: Class) -> usize {
        let words = capacity(class).div_ceil(64);
        size_of::<Slab>()
            + states_bytes(capacity(class))
            + size_of::<Stock>()
            + words * size_of::<u64>()
    }

    /// A slab in `block` (see [`Self::block`]), with all its objects in the pool.
    ///
    /// # Safety
    /// `place` must have [`Self::descriptor_bytes`] and a `Slab`'s alignment, and stay valid.
    pub(super) unsafe fn create(
        place: NonNull<u8>,
        block: Range<usize>,
        class: Class,
        (pool, arena): (usize, usize),
    ) -> Self {
        let (count, first) = (capacity(class), block.start - GRANULE + lead(class));
        // SAFETY: the place has room for all parts.
        let stock = unsafe { place.add(size_of::<Slab>() + states_bytes(count)).cast() };
        let slab = Slab {
            magic: (1 << INDEX_SHIFT) / class.size() as u64 + 1,
            tagged_first: AtomicUsize::new(0),
            salted_first: first.wrapping_sub(SALT),
            class,
            size: class.size() as u16,
            capacity: count as u16,
            stock,
            pool: AtomicU8::new(0),
            arena: arena as u8,
            is_long: block.len() > UNIT,
        };
        // SAFETY: as above.
        let this = unsafe {
            place.cast().write(slab);
            stock.write(Stock {
                prev: Cell::new(None),
                next: Cell::new(None),
                free: Cell::new(count as u16),
                moves_at: Cell::new(0),
                since: Cell::new(0),
                place: Cell::new(Place::Full),
            });
            let this = Self(place.add(size_of::<Slab>()).cast());
            (0..count + 1).for_each(|index| this.0.add(index).write(State::new(State::FREE)));
            for (word, left) in (1..count + 1).rev().step_by(64).enumerate() {
                this.words().add(word).write(Cell::new(!0 >> (64 - left.min(64))));
            }
            this
        };
        this.set_pool(pool);
        this
    }

    /// # Safety
    /// `key` must be that of a slab, or follow 64 bytes that are readable.
    #[inline(always)]
    pub(super) unsafe fn from_key(key: usize) -> Self {
        // SAFETY: passed on to the caller.
        Self(unsafe { NonNull::new_unchecked(key as *mut State) })
    }

    #[inline(always)]
    pub(super) fn key(self) -> usize {
        self.0.as_ptr() as usize
    }

    #[inline(always)]
    pub(super) fn descriptor(self) -> usize {
        self.key() - size_of::<Slab>()
    }

    #[inline(always)]
    pub fn class(self) -> Class {
        self.class
    }

    #[inline(always)]
    pub fn size(self) -> usize {
        self.size.into()
    }

    #[inline(always)]
    pub fn pool(self) -> usize {
        self.pool.load(Relaxed).into()
    }

    pub(super) fn set_pool(self, pool: usize) {
        self.tagged_first.store(self.first().wrapping_sub(Tag::of(pool).salt), Relaxed);
        self.pool.store(pool as u8, Relaxed);
    }

    /// The command finds descriptors among the metadata by their contents, so none may be left there.
    pub(super) fn erase(self) {
        // SAFETY: no object is out, and the descriptor is about to be freed.
        unsafe { (*(self.descriptor() as *mut Slab)).capacity = 0 };
    }

    /// From now on no cache hands its objects out again, which would keep them off the fast path.
    pub(super) fn remove_tag(self) {
        self.tagged_first.store(self.salted_first, Relaxed);
    }

    #[inline(always)]
    pub fn has_tag(self, tag: &Tag) -> bool {
        self.tagged_first.load(Relaxed).wrapping_add(tag.salt) == self.first()
    }

    #[inline(always)]
    pub(super) fn first(self) -> usize {
        self.salted_first.wrapping_add(SALT)
    }

    /// The address of its unit.
    #[inline(always)]
    pub(super) fn start(self) -> usize {
        self.first() & !(UNIT - 1)
    }

    #[inline(always)]
    pub(super) fn covers(self, address: usize) -> bool {
        self.start() == address & !(UNIT - 1)
    }

    /// From the payload of the heap block that it began as, to that of the next.
    pub(super) fn block(self) -> Range<usize> {
        self.start() + GRANULE..self.start() + UNIT + GRANULE * (1 + usize::from(self.is_long))
    }

    #[inline(always)]
    pub(super) fn address_of(self, index: usize) -> usize {
        self.first() + index * self.size()
    }

    #[inline(always)]
    pub(super) fn state(self, index: usize) -> &'static State {
        // SAFETY: callers pass no index above the capacity.
        unsafe { self.0.add(index).as_ref() }
    }

    /// The state of the live object so far after the first, which may be any number.
    #[inline(always)]
    fn live_state(self, offset: usize) -> Option<&'static State> {
        if offset >= UNIT {
            return None;
        }
        let product = offset as u64 * self.magic;
        #[cfg(all(target_arch = "x86_64", not(loom)))]
        // SAFETY: the test below. Reading `magic` again spares it a register.
        unsafe {
            core::arch::asm!("cmp {:e}, [{} - {}]", "jae {}", in(reg) product, in(reg) self.key(),
                const size_of::<Slab>() - core::mem::offset_of!(Slab, magic),
                label { return None }, options(nostack, readonly));
        }
        #[cfg(not(all(target_arch = "x86_64", not(loom))))]
        if product as u32 >= self.magic as u32 {
            return None;
        }
        let place = opaque((product >> INDEX_SHIFT) as usize + self.key());
        // SAFETY: an offset within a unit gives an index of at most the capacity. The descriptor
        // can go meanwhile only if the program frees an object that it does not hold.
        let state = unsafe {
            core::hint::assert_unchecked(place != 0);
            &*(place as *const State)
        };
        state.is_live().then_some(state)
    }

    /// The state of the live object at `address`, which may be any number, if the slab has `tag`.
    #[inline(always)]
    pub fn own_object(self, address: usize, tag: &Tag) -> Option<&'static State> {
        let mut offset = address.wrapping_sub(tag.salt);
        #[cfg(all(target_arch = "x86_64", not(loom)))]
        // SAFETY: a relaxed load, which the compiler would not fold into the subtraction.
        unsafe {
            core::arch::asm!("sub {}, [{} - {}]", inout(reg) offset, in(reg) self.key(),
                const size_of::<Slab>() - core::mem::offset_of!(Slab, tagged_first),
                options(nostack, readonly, pure));
        }
        #[cfg(not(all(target_arch = "x86_64", not(loom))))]
        (offset = offset.wrapping_sub(self.tagged_first.load(Relaxed)));
        self.live_state(offset)
    }

    /// The same in any pool.
    #[inline(always)]
    pub fn object(self, address: usize) -> Option<&'static State> {
        self.live_state(address.wrapping_sub(self.first()))
    }

    /// The state of the live object at `address`, oversized or not, or else what is wrong with
    /// freeing it. None unless it lies in an object that the slab still has.
    pub fn verify(self, address: usize) -> Option<Result<&'static State, Mistake>> {
        let index = address.checked_sub(self.first())?.checked_div(self.size())?;
        let state = (index < self.capacity.into()).then(|| self.state(index))?;
        match state.get() {
            State::LIVE | State::OVERSIZED if address == self.address_of(index) => Some(Ok(state)),
            State::LIVE | State::OVERSIZED => Some(Err(Mistake::InteriorPointer)),
            state => (state == State::FREE).then_some(Err(Mistake::DoubleFree)),
        }
    }

    /// The objects that the slab still has, and whether each is live.
    pub fn objects(self) -> impl Iterator<Item = (Range<usize>, bool)> {
        let all =
            (0..self.capacity.into()).map(move |it| (self.address_of(it), self.state(it).get()));
        all.filter(|&(_, state)| state != State::GONE)
            .map(move |(start, state)| (start..start + self.size(), state < State::FREE))
    }

    /// How many objects lie within `addresses`, and how many of them are live.
    pub fn count_within(self, addresses: Range<usize>) -> (usize, usize) {
        const GROUP: usize = 16;
        let index_from = |address: usize| {
            let offset = address.saturating_sub(self.address_of(0));
            offset.div_ceil(self.size()).min(self.capacity.into())
        };
        let (first, end) = (index_from(addresses.start), index_from(addresses.end));
        let (mut all, mut live) = (0, 0);
        for start in (first..end).step_by(GROUP) {
            let state = |index: usize| self.state(start + index).get();
            // Most of a growing heap is live, and this takes a third of the instructions.
            if start + GROUP <= end && (0..GROUP).fold(0, |or, it| or | state(it)) == State::LIVE {
                (all, live) = (all + GROUP, live + GROUP);
                continue;
            }
            for state in (0..GROUP.min(end - start)).map(state) {
                all += usize::from(state != State::GONE);
                live += usize::from(state < State::FREE);
            }
        }
        (all, live)
    }

    #[inline(always)]
    pub(super) fn stock(self) -> &'static Stock {
        // SAFETY: it is part of the descriptor.
        unsafe { self.stock.as_ref() }
    }

    #[inline(always)]
    pub(super) fn words(self) -> NonNull<Cell<u64>> {
        // SAFETY: they follow the stock.
        unsafe { self.stock.add(1).cast() }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn only_a_live_objects_own_address_passes() {
        #[repr(align(64))]
        struct Place([u8; 2048]);
        const START: usize = 0x3003_c70a_0000;
        for class in Class::in_slabs() {
            let mut place = Place([0; _]);
            let (place, block) =
                (NonNull::from(&mut place.0).cast(), START + 16..START + UNIT + 16);
            // SAFETY: the place is large and aligned enough. The objects are never touched.
            let slab = unsafe { SlabRef::create(place, block, class, (3, 0)) };
            (1..slab.capacity.into()).for_each(|index| slab.state(index).set(State::LIVE));
            let live: Vec<_> =
                (1..slab.capacity.into()).map(|index| slab.address_of(index)).collect();
            // Other units that share the slab's entry in the page map, or would in a larger one.
            let aliases = (1..2048).chain((11..30).map(|bit| 1 << bit)).flat_map(|turns: usize| {
                [live[5].wrapping_add(turns << 34), live[5].wrapping_sub(turns << 34)]
            });
            for address in (START - UNIT..START + 2 * UNIT).chain(aliases) {
                let is_live = live.binary_search(&address).is_ok();
                assert_eq!(slab.object(address).is_some(), is_live);
                assert_eq!(slab.own_object(address, &Tag::of(3)).is_some(), is_live);
                assert!(slab.own_object(address, &Tag::of(2)).is_none());
            }
        }
    }

    #[test]
    fn no_address_makes_up_for_another_salt() {
        for multiple in 1..=MAX_POOLS + 2 {
            assert!((SALT.wrapping_mul(multiple) as isize).unsigned_abs() > 1 << 56);
        }
    }
}
