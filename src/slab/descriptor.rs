//! A slab's descriptor. The slab itself holds nothing but objects.
//!
//! ```text
//! descriptor, in the metadata heap        slab, a block of the process heap
//! | Slab (128 bytes) | one State each |   | header, padding | object | object | ... |
//! ```

use super::bin::Bin;
use super::cache::Cache;
use super::class::{Class, LINE};
use super::state::{FREE, GROUP, LENT, LIVE, Scan, State, ZEROED};
use super::sync::{AtomicPtr, AtomicU8, AtomicU32, Cell};
use crate::mistake::Mistake;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Which of its owner's lists a slab is on.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Place {
    /// On none: too full to be worth scanning.
    Parked,
    Available,
    /// Empty.
    Spare,
}

/// Every object taken from a slab is counted back exactly once:
///
/// `outstanding = taken - freed = live + on some stack + in some outbox + returned`
///
/// A slab is released only at zero, so whoever holds one of those may use the descriptor, up to
/// and including the write that counts it back. Its class, too, changes only at zero.
#[repr(C, align(64))]
pub struct Slab {
    // The first line is all that a free reads.
    /// Changes only under the shelf locks of both the old owner and the new.
    owner: AtomicPtr<Cache>,
    shape: Cell<Shape>,
    /// The owner's bin for this class.
    bin: AtomicPtr<Bin>,
    /// Written only by the owning thread, with no lock.
    pub(super) freed: AtomicU32,
    /// When `freed` reaches this, the slab has to move to another list.
    pub(super) wake_at: AtomicU32,
    /// The index of the class, which a census reads at any time.
    class: AtomicU8,
    room: u32,

    /// Frees by other threads, not yet subtracted from `taken`. Whoever raises it from zero puts
    /// the slab in the owner's inbox.
    pub(super) returned: AtomicU32,
    pub(super) inbox_next: AtomicPtr<Slab>,
    // The rest is guarded by the owner's shelf lock.
    pub(super) taken: Cell<u32>,
    /// The object at which the next scan begins.
    pub(super) cursor: Cell<u32>,
    pub(super) place: Cell<Place>,
    pub(super) prev: Cell<Option<SlabRef>>,
    pub(super) next: Cell<Option<SlabRef>>,
    start: usize,
    pub bytes: usize,
}

/// How a slab is divided into objects.
#[derive(Clone, Copy, Default)]
struct Shape {
    /// The address of the first object.
    first: usize,
    /// The inverse of the object size's odd factor, modulo 2^64.
    inverse: usize,
    capacity: usize,
    /// The object size's trailing zeros.
    rotation: u32,
    size: u32,
}

#[cfg(not(loom))]
const _: () =
    assert!(size_of::<Slab>() == 2 * LINE && core::mem::offset_of!(Slab, returned) == LINE);

/// Where a stale descriptor's owner would be, within any cache line of the metadata heap.
pub(super) const OWNER_OFFSET: usize = core::mem::offset_of!(Slab, owner);

/// A pointer to the seam between a descriptor and its states, so that a state is one addition away.
/// See [`Slab`] for how long it may be used.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct SlabRef(NonNull<State>);

impl core::ops::Deref for SlabRef {
    type Target = Slab;
    #[inline(always)]
    fn deref(&self) -> &Slab {
        // SAFETY: the counting rule on `Slab` keeps the descriptor alive for its users.
        unsafe { &*self.descriptor() }
    }
}

fn odd_inverse(odd: usize) -> usize {
    // Each step of Newton's method doubles the correct low bits, starting from three.
    (0..5).fold(odd, |x, _| x.wrapping_mul(2usize.wrapping_sub(odd.wrapping_mul(x))))
}

impl SlabRef {
    /// The room that the descriptor of a slab of `bytes` needs.
    pub fn descriptor_bytes(class: Class, bytes: usize) -> usize {
        size_of::<Slab>() + class.objects_in(bytes).next_multiple_of(GROUP) * size_of::<State>()
    }

    /// Describes `memory` as an empty slab of `owner`, in which `zero` reads as zero.
    ///
    /// # Safety
    /// `place` must be aligned for a `Slab`, have `descriptor_bytes` of room, and stay unused by
    /// others until the slab is released.
    pub unsafe fn create(
        place: NonNull<u8>,
        memory: Range<usize>,
        zero: Range<usize>,
        class: Class,
        owner: &Cache,
    ) -> Self {
        let room = class.objects_in(memory.len()).next_multiple_of(GROUP);
        let descriptor = Slab {
            owner: AtomicPtr::new(ptr::from_ref(owner).cast_mut()),
            shape: Cell::new(Shape::default()),
            bin: AtomicPtr::new(ptr::null_mut()),
            freed: AtomicU32::new(0),
            wake_at: AtomicU32::new(0),
            class: AtomicU8::new(0),
            room: room as u32,
            returned: AtomicU32::new(0),
            inbox_next: AtomicPtr::new(ptr::null_mut()),
            taken: Cell::new(0),
            cursor: Cell::new(0),
            place: Cell::new(Place::Parked),
            prev: Cell::new(None),
            next: Cell::new(None),
            start: memory.start,
            bytes: memory.len(),
        };
        // SAFETY: the caller provides room for the descriptor.
        let slab = Self(unsafe { place.add(size_of::<Slab>()) }.cast());
        // SAFETY: the caller provides room for the descriptor and its states.
        unsafe {
            slab.descriptor().write(descriptor);
            (0..room).for_each(|index| slab.states().add(index).write(State::new(FREE)));
        }
        slab.format(class);
        let offset = |address: usize| address.saturating_sub(slab.object(0));
        let end = (offset(zero.end) / class.size()).min(slab.capacity());
        slab.set_states(offset(zero.start).div_ceil(class.size())..end, ZEROED);
        slab
    }

    /// Divides an empty slab into objects of `class`, for all of which it has room.
    pub(super) fn format(self, class: Class) {
        let (size, capacity) = (class.size(), class.objects_in(self.bytes).min(self.room()));
        let rotation = size.trailing_zeros();
        let inverse = odd_inverse(size >> rotation);
        let first = self.start + class.lead();
        self.shape.set(Shape { first, inverse, capacity, rotation, size: size as u32 });
        self.class.store(class.index() as u8, Relaxed);
        self.bin.store(ptr::from_ref(self.owner().bin(class)).cast_mut(), Relaxed);
        self.set_states(0..capacity, FREE);
        self.set_states(capacity..capacity.next_multiple_of(GROUP), LENT);
    }

    fn set_states(self, indices: Range<usize>, value: u8) {
        // SAFETY: `room` states follow the descriptor.
        let states = unsafe { core::slice::from_raw_parts(self.states(), self.room()) };
        State::set_all(states.get(indices).unwrap_or_default(), value);
    }

    /// # Safety
    /// `key` must be a slab's key, or the end of readable memory that is used only for
    /// [`Self::state_at`] and [`Self::is_owned_by`].
    #[inline(always)]
    pub unsafe fn from_key(key: usize) -> Self {
        // SAFETY: passed on to the caller.
        Self(unsafe { NonNull::new_unchecked(key as *mut State) })
    }

    #[inline(always)]
    pub fn key(self) -> usize {
        self.states() as usize
    }

    pub(super) fn from_descriptor(pointer: *mut Slab) -> Option<Self> {
        NonNull::new(pointer).and(NonNull::new(pointer.wrapping_add(1).cast())).map(Self)
    }

    #[inline(always)]
    pub fn descriptor(self) -> *mut Slab {
        self.states().cast::<Slab>().wrapping_sub(1)
    }

    #[inline(always)]
    fn states(self) -> *mut State {
        self.0.as_ptr()
    }

    /// The compiler never folds an atomic load into a comparison, and on the fast path that one
    /// instruction counts.
    #[inline(always)]
    pub fn is_owned_by(self, cache: &Cache) -> bool {
        #[cfg(all(target_arch = "x86_64", not(loom)))]
        // SAFETY: an aligned load of `owner`, which is what a relaxed load is.
        unsafe {
            core::arch::asm!("cmp [{} - {}], {}", "jne {}",
                in(reg) self.states(), const size_of::<Slab>() - OWNER_OFFSET, in(reg) cache,
                label { return false }, options(nostack, readonly));
            true
        }
        #[cfg(not(all(target_arch = "x86_64", not(loom))))]
        ptr::eq(self.owner.load(Relaxed), cache)
    }

    /// The state of the object that starts exactly at `address`, if there is one.
    ///
    /// Multiplying by the inverse divides exact multiples and turns everything else into a huge
    /// number, so one comparison checks the slab's range and the object's boundary.
    #[inline(always)]
    pub fn state_at(self, address: usize) -> Option<&'static State> {
        let Shape { first, inverse, capacity, rotation, .. } = self.shape.get();
        let index = address.wrapping_sub(first).wrapping_mul(inverse).rotate_right(rotation);
        // SAFETY: there is a state for each index below the capacity.
        (index < capacity).then(|| unsafe { &*self.states().add(index) })
    }

    /// The state of the live object at `address`, which lies in the slab's memory.
    #[inline(always)]
    pub fn verify(self, address: usize) -> Result<&'static State, Mistake> {
        match self.state_at(address) {
            Some(state) if state.get() == LIVE => Ok(state),
            _ => Err(self.diagnose(address)),
        }
    }

    #[cold]
    fn diagnose(self, address: usize) -> Mistake {
        let Some(offset) = address.checked_sub(self.object(0)) else {
            return Mistake::InteriorPointer;
        };
        let into_object = offset.checked_rem(self.size()).unwrap_or(0);
        match self.state_at(address - into_object) {
            Some(state) if into_object == 0 || state.get() != LIVE => Mistake::DoubleFree,
            _ => Mistake::InteriorPointer,
        }
    }

    /// The states of the group that begins with object `index`.
    #[inline(always)]
    pub(super) fn group(self, index: usize) -> &'static [State; GROUP] {
        debug_assert!(index.is_multiple_of(GROUP) && index < self.room());
        // SAFETY: the states are padded to whole groups.
        unsafe { &*self.states().add(index).cast() }
    }

    /// How many objects the program holds.
    pub fn live(self) -> usize {
        let groups = (0..self.room()).step_by(GROUP);
        groups.map(|index| Scan::of(self.group(index)).live().count_ones() as usize).sum()
    }
}

impl Slab {
    #[inline(always)]
    pub fn size(&self) -> usize {
        self.shape.get().size as usize
    }

    #[inline(always)]
    pub fn class(&self) -> Class {
        Class::at(self.class.load(Relaxed).into())
    }

    #[inline(always)]
    pub fn capacity(&self) -> usize {
        self.shape.get().capacity
    }

    /// How many states follow the descriptor.
    pub(super) fn room(&self) -> usize {
        self.room as usize
    }

    #[inline(always)]
    pub(super) fn object(&self, index: usize) -> usize {
        self.shape.get().first + index * self.size()
    }

    pub fn memory(&self) -> Range<usize> {
        self.start..self.start + self.bytes
    }

    #[inline(always)]
    pub fn owner(&self) -> &'static Cache {
        // SAFETY: a slab has an owner until it is released, and caches are never freed.
        unsafe { &*self.owner.load(Acquire) }
    }

    /// For the owning thread only.
    #[inline(always)]
    pub(super) fn bin(&self) -> &Bin {
        // SAFETY: it points into the owner.
        unsafe { &*self.bin.load(Relaxed) }
    }

    /// Must precede the reuse of a released slab's descriptor.
    pub fn clear_owner(&self) {
        self.owner.store(ptr::null_mut(), Relaxed);
        super::sync::fence(Release);
    }

    pub(super) fn set_owner(&self, owner: &Cache) {
        self.bin.store(ptr::from_ref(owner.bin(self.class())).cast_mut(), Relaxed);
        self.owner.store(ptr::from_ref(owner).cast_mut(), Release);
    }

    /// Needs the owner's shelf lock. To others than the owning thread it may read too high.
    pub(super) fn outstanding(&self) -> u32 {
        self.taken.get().wrapping_sub(self.freed.load(Acquire))
    }
}
