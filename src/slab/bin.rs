//! A thread's stack of free objects of one class. The entries live outside the objects, so
//! writing to a freed object cannot steer the allocator.

use super::descriptor::SlabRef;
use super::state::{FREE, GROUP, LENT, LIVE, Scan, State};
use core::cell::Cell;
use core::ptr::{self, NonNull};

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Entry {
    pub object: NonNull<u8>,
    pub state: &'static State,
}

/// Entries fill `bottom..top` of an array that ends at `limit`. All zeroes is a bin with no array,
/// at once empty and full. Only the owning thread touches it.
#[repr(C)]
pub struct Bin {
    top: Cell<*mut Entry>,
    bottom: Cell<*mut Entry>,
    limit: Cell<*mut Entry>,
    capacity: Cell<u16>,
    /// Requests that found the bin empty since its array was last replaced.
    pub misses: Cell<u8>,
    /// A hint that the class has no available slab, so that the shelf is not worth locking.
    pub dry: Cell<bool>,
    /// The bytes of slabs that frees have moved to another list since the last refill.
    pub drained: Cell<u32>,
}

impl Bin {
    pub const fn new() -> Self {
        Self {
            top: Cell::new(ptr::null_mut()),
            bottom: Cell::new(ptr::null_mut()),
            limit: Cell::new(ptr::null_mut()),
            capacity: Cell::new(0),
            misses: Cell::new(0),
            dry: Cell::new(false),
            drained: Cell::new(0),
        }
    }

    #[inline(always)]
    pub fn take(&self) -> Option<Entry> {
        let top = self.top.get();
        if top == self.bottom.get() {
            return None;
        }
        // SAFETY: the bin is not empty, so the entry below its top is filled.
        let entry = unsafe { top.sub(1).read() };
        self.top.set(top.wrapping_sub(1));
        Some(entry)
    }

    /// Hands an object to the program.
    #[inline(always)]
    pub fn pop(&self) -> Option<NonNull<u8>> {
        let entry = self.take()?;
        entry.state.set(LIVE);
        Some(entry.object)
    }

    /// False if the bin is full.
    #[inline(always)]
    pub fn push(&self, entry: Entry) -> bool {
        let top = self.top.get();
        if top == self.limit.get() {
            return false;
        }
        // SAFETY: the bin is not full, so its top is inside the array.
        unsafe { top.write(entry) };
        self.top.set(top.wrapping_add(1));
        true
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.top.get() == self.bottom.get()
    }

    pub fn capacity(&self) -> usize {
        self.capacity.get().into()
    }

    /// Forgets all entries and accepts none until the next fill.
    pub fn close(&self) {
        self.top.set(self.limit.get());
        self.bottom.set(self.limit.get());
    }

    /// Gives an empty bin a new array and returns the old.
    ///
    /// # Safety
    /// `array` must have room for `capacity` entries and be left to the bin.
    pub unsafe fn replace_array(
        &self,
        array: NonNull<Entry>,
        capacity: usize,
    ) -> Option<NonNull<Entry>> {
        let old = NonNull::new(self.limit.get().wrapping_sub(self.capacity()));
        self.limit.set(array.as_ptr().wrapping_add(capacity));
        self.capacity.set(capacity as u16);
        self.misses.set(0);
        self.close();
        old
    }

    /// Fills an empty bin from `slab`, scanning on from its cursor, so that objects come off in
    /// address order. A `borrower` takes only objects that cannot be on the owner's stack.
    /// Needs the owner's shelf lock. Returns how many it found, and whether the scan hit the end.
    #[inline]
    pub fn fill(&self, slab: SlabRef, borrower: bool) -> (u32, bool) {
        // Some room is left for frees.
        let floor = self.limit.get().wrapping_sub(self.capacity());
        let top = floor.wrapping_add(self.capacity() - self.capacity() / 4);
        let (mut bottom, mut index) = (top, slab.cursor.get() as usize);
        while bottom != floor && index < slab.capacity() {
            let start = index / GROUP * GROUP;
            let (states, first, size) = (slab.group(start), slab.object(start), slab.size());
            let scan = Scan::of(states);
            let wanted = if borrower { scan.returned() } else { scan.available() };
            let room = (bottom as usize - floor as usize) / size_of::<Entry>();
            let mut found = wanted & (!0 << (index - start));
            let mut place = |offset: usize| {
                // SAFETY: every offset is that of a bit of the scan.
                let state = unsafe { states.get_unchecked(offset) };
                bottom = bottom.wrapping_sub(1);
                // SAFETY: the callers keep `bottom` inside the array, and no object is at zero.
                unsafe {
                    let object = NonNull::new_unchecked((first + offset * size) as *mut u8);
                    bottom.write(Entry { object, state });
                }
            };
            let before = found;
            let (low, high) = (found.trailing_zeros(), u64::BITS - found.leading_zeros());
            if found != 0 && found == (!0 << low) & (!0 >> (u64::BITS - high)) {
                // One run, as in an empty slab, takes a third of the instructions.
                let end = (high as usize).min(low as usize + room);
                (low as usize..end).for_each(&mut place);
                found &= (!0u64).checked_shl(end as u32).unwrap_or(0);
            } else {
                for _ in 0..room {
                    if found == 0 {
                        break;
                    }
                    place(found.trailing_zeros() as usize);
                    found &= found - 1;
                }
            }
            let mut reclaimed = (before ^ found) & scan.returned();
            if reclaimed == !0 >> (64 - GROUP) {
                State::set_all(states, if borrower { LENT } else { FREE });
                reclaimed = 0;
            }
            while reclaimed != 0 {
                let state = &states[reclaimed.trailing_zeros() as usize % GROUP];
                state.set(if borrower { LENT } else { FREE });
                reclaimed &= reclaimed - 1;
            }
            index = start + (found.trailing_zeros() as usize).min(GROUP);
        }
        self.top.set(top);
        self.bottom.set(bottom);
        let at_end = index >= slab.capacity();
        slab.cursor.set(if at_end { 0 } else { index as u32 });
        (((top as usize - bottom as usize) / size_of::<Entry>()) as u32, at_end)
    }
}
