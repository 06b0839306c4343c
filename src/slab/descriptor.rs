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
use core::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

/// A slab begins on a multiple of this, and is this long.
pub const UNIT: usize = if cfg!(loom) { 1 << 10 } else { 16 << 10 };
pub const MAX_POOLS: usize = 64;

// A `Divisor` is exact.
const _: () = assert!(UNIT * MAX_SLAB_SIZE < 1 << (u32::BITS - 2));

/// A slab's address is stored less a multiple of this. No difference of two such multiples is an
/// address, so neither another pool's slab nor what lies in a freed descriptor can pass.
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

    #[inline(always)]
    pub(super) fn apply(&self, address: usize) -> usize {
        address.wrapping_sub(self.salt)
    }
}

/// What offsets in a slab are multiplied by, instead of being divided by its objects' size. With 0,
/// none is that of an object.
#[derive(Clone, Copy)]
pub struct Divisor(u32);

impl Divisor {
    pub const NONE: Self = Self(0);

    pub fn of(class: Class) -> Self {
        Self(((1 << u32::BITS) / class.size() as u64 + 1) as u32)
    }

    /// None unless an object would start at this `offset`, which is within a unit.
    #[inline(always)]
    fn index(self, offset: usize) -> Option<usize> {
        let product = offset as u64 * u64::from(self.0);
        ((product as u32) < self.0).then_some((product >> u32::BITS) as usize)
    }
}

/// An object is *in the pool* or *out*: with the program or in a cache. The descriptor lives until
/// none is out, so whoever has an object may use it. Other pools' threads read this cache line, so
/// what the pool keeps changing lies elsewhere.
#[repr(C, align(64))]
pub struct Slab {
    divisor: Divisor,
    /// The first object's address, less the plain salt.
    salted_first: usize,
    class: Class,
    stock: NonNull<Stock>,
    size: u16,
    pub(super) capacity: u16,
    /// Changes only under the locks of both the old pool and the new.
    pool: AtomicU8,
    is_dissolved: AtomicBool,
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
            divisor: Divisor::of(class),
            salted_first: first.wrapping_sub(SALT),
            class,
            size: class.size() as u16,
            capacity: count as u16,
            stock,
            pool: AtomicU8::new(pool as u8),
            is_dissolved: AtomicBool::new(false),
            arena: arena as u8,
            is_long: block.len() > UNIT,
        };
        // SAFETY: as above.
        unsafe {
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
        }
    }

    /// # Safety
    /// `key` must be 0, or that of a slab, or follow 64 bytes that are readable.
    #[inline(always)]
    pub(super) unsafe fn from_key(key: usize) -> Option<Self> {
        NonNull::new(key as *mut State).map(Self)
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
        self.pool.store(pool as u8, Relaxed);
    }

    /// The command finds descriptors among the metadata by their contents, so none may be left there.
    pub(super) fn erase(self) {
        // SAFETY: no object is out, and the descriptor is about to be freed.
        unsafe { (*(self.descriptor() as *mut Slab)).capacity = 0 };
    }

    /// From now on no cache hands its objects out again, which would keep them off the fast path.
    pub(super) fn mark_dissolved(self) {
        self.is_dissolved.store(true, Relaxed);
    }

    #[inline(always)]
    pub fn has_tag(self, tag: &Tag) -> bool {
        self.pool() == tag.pool() && !self.is_dissolved.load(Relaxed)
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

    /// The state of the live object so far after the first. It reads nothing else of the descriptor.
    ///
    /// # Safety
    /// `offset` must be within a unit, and `divisor` that of the slab's class, or none.
    #[inline(always)]
    pub unsafe fn live_state(self, offset: usize, divisor: Divisor) -> Option<&'static State> {
        let place = opaque(divisor.index(offset)? + self.key());
        // SAFETY: the index is at most the capacity. The descriptor can go meanwhile only if the
        // program frees an object that it does not hold.
        let state = unsafe {
            core::hint::assert_unchecked(place != 0);
            &*(place as *const State)
        };
        state.is_live().then_some(state)
    }

    /// The state of the live object at `address`, which may be any number.
    #[inline(always)]
    pub fn object(self, address: usize) -> Option<&'static State> {
        let offset = address.wrapping_sub(self.first());
        // SAFETY: as just tested.
        (offset < UNIT).then(|| unsafe { self.live_state(offset, self.divisor) })?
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
