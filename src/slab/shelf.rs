//! The lists that a cache keeps its slabs on. All of this runs under the cache's shelf lock.

use super::bin::Bin;
use super::class::{CLASSES, Class};
use super::descriptor::{Place, SlabRef};
use core::sync::atomic::Ordering::Relaxed;

/// A thread keeps this many bytes of empty slabs at first.
const MIN_SPARE_BYTES: usize = 128 << 10;
/// Once it has given slabs back only to need new ones, it keeps up to its share of
/// `SHARED_SPARE_BYTES`, within these bounds.
const LEARNED_SPARE_BYTES: (usize, usize) = (4 << 20, 32 << 20);
const SHARED_SPARE_BYTES: usize = 128 << 20;
/// A thread that inherited its shelf leaves up to this much to the next.
const BEQUEST_BYTES: usize = 4 << 20;

/// A parked slab becomes available again once this share of it is free.
const REUSE_SHARE: u32 = 16;

const _: () = assert!(CLASSES <= u128::BITS as usize);

/// Empty slabs on their way back to the heap. Nothing else refers to them.
#[derive(Default)]
#[must_use]
pub struct Surplus(Option<SlabRef>);

impl Surplus {
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }
}

impl Iterator for Surplus {
    type Item = SlabRef;

    fn next(&mut self) -> Option<SlabRef> {
        let slab = self.0?;
        self.0 = slab.next.get();
        Some(slab)
    }
}

#[derive(Clone, Copy, Default)]
struct Row {
    /// A ring, oldest first, which gives each slab time to gather frees.
    available: Option<SlabRef>,
    /// A stack, newest first, which is the likeliest to be in the processor's cache.
    spare: Option<SlabRef>,
    owned_bytes: usize,
}

pub struct Shelf {
    rows: [Row; CLASSES],
    /// One bit for each row that has a spare.
    spare_rows: u128,
    spare_bytes: usize,
    /// How far the allowance for spares has been raised.
    learned_bytes: usize,
    /// The bytes given back for exceeding that allowance, and not asked for again.
    surrendered_bytes: usize,
    /// The bytes that other threads have freed here since the owner last refilled.
    pub returned_bytes: usize,
    /// Whether the shelf has passed from one thread to another, and so is likely to again.
    pub is_inherited: bool,
}

// SAFETY: the slabs on a shelf are not tied to a thread.
unsafe impl Send for Shelf {}

impl Shelf {
    pub const fn new() -> Self {
        let rows = [Row { available: None, spare: None, owned_bytes: 0 }; CLASSES];
        Self {
            rows,
            spare_rows: 0,
            spare_bytes: 0,
            learned_bytes: 0,
            surrendered_bytes: 0,
            returned_bytes: 0,
            is_inherited: false,
        }
    }

    fn row(&mut self, class: Class) -> &mut Row {
        &mut self.rows[class.index()]
    }

    pub fn owned_bytes(&mut self, class: Class) -> usize {
        self.row(class).owned_bytes
    }

    pub fn first_available(&mut self, class: Class) -> Option<SlabRef> {
        self.row(class).available
    }

    /// Adds a slab that is on no list.
    pub fn adopt(&mut self, slab: SlabRef) {
        self.row(slab.class()).owned_bytes += slab.bytes;
        self.settle(slab);
    }

    /// Adds a slab fresh from the heap, for immediate use. This shelf is one of `shelves`.
    pub fn stock(&mut self, slab: SlabRef, shelves: usize) {
        let share = SHARED_SPARE_BYTES / shelves.max(1);
        let most = share.clamp(LEARNED_SPARE_BYTES.0, LEARNED_SPARE_BYTES.1);
        let regretted = self.surrendered_bytes.min(slab.bytes);
        self.surrendered_bytes -= regretted;
        self.learned_bytes = (self.learned_bytes + regretted).min(most);
        self.row(slab.class()).owned_bytes += slab.bytes;
        self.link(slab);
    }

    /// Removes a slab that is not empty.
    pub fn disown(&mut self, slab: SlabRef) {
        self.unlink(slab);
        self.row(slab.class()).owned_bytes -= slab.bytes;
    }

    fn link(&mut self, slab: SlabRef) {
        let head = *self.row(slab.class()).available.get_or_insert(slab);
        let tail = if head == slab { slab } else { head.prev.get().unwrap_or(head) };
        slab.prev.set(Some(tail));
        slab.next.set(Some(head));
        tail.next.set(Some(slab));
        head.prev.set(Some(slab));
        slab.place.set(Place::Available);
    }

    fn unlink(&mut self, slab: SlabRef) {
        if let (Place::Available, Some(prev), Some(next)) =
            (slab.place.get(), slab.prev.get(), slab.next.get())
        {
            prev.next.set(Some(next));
            next.prev.set(Some(prev));
            let head = &mut self.row(slab.class()).available;
            if *head == Some(slab) {
                *head = (next != slab).then_some(next);
            }
            slab.place.set(Place::Parked);
        }
    }

    /// Moves a slab to the list that its count calls for, and sets when to look again.
    pub fn settle(&mut self, slab: SlabRef) {
        let (outstanding, capacity) = (slab.outstanding(), slab.capacity() as u32);
        if outstanding == 0 {
            self.unlink(slab);
            slab.cursor.set(0);
            slab.place.set(Place::Spare);
            slab.next.set(self.row(slab.class()).spare.replace(slab));
            self.spare_rows |= 1 << slab.class().index();
            self.spare_bytes += slab.bytes;
            return;
        }
        let reusable_at = capacity - capacity.div_ceil(REUSE_SHARE);
        if slab.place.get() == Place::Parked && outstanding <= reusable_at {
            self.link(slab);
        }
        // The stop at a quarter lets the owner notice that its stack is pinning draining slabs.
        let next_stop = match slab.place.get() {
            Place::Parked => reusable_at,
            _ if outstanding > capacity / 2 => capacity / 4,
            _ => 0,
        };
        slab.wake_at.store(slab.taken.get() - next_stop, Relaxed);
    }

    /// Fills the owner's empty bin from one available slab. False if there is none.
    pub fn refill(&mut self, bin: &Bin, class: Class) -> bool {
        loop {
            let Some(slab) = self.row(class).available else { return false };
            // This is the thread that writes `freed`, so it can fold it in before it overflows.
            slab.taken.set(slab.outstanding());
            slab.freed.store(0, Relaxed);
            let from_start = slab.cursor.get() == 0;
            if self.take_from(slab, bin, false) {
                return true;
            }
            if from_start {
                // Its count is wrong, as after two racing frees of one object: leave it be.
                self.unlink(slab);
                return false;
            }
        }
    }

    /// Fills another thread's empty bin with objects that were freed remotely.
    pub fn lend(&mut self, bin: &Bin, class: Class) -> bool {
        const TRIES: usize = 4;
        (0..TRIES)
            .any(|_| self.row(class).available.is_some_and(|slab| self.take_from(slab, bin, true)))
    }

    fn take_from(&mut self, slab: SlabRef, bin: &Bin, borrower: bool) -> bool {
        let (found, at_end) = bin.fill(slab, borrower);
        slab.taken.set(slab.taken.get() + found);
        if at_end {
            self.unlink(slab);
        }
        self.settle(slab);
        found != 0
    }

    /// The newest spare of each class that has one, from the largest class down.
    fn newest_spares(&self) -> impl Iterator<Item = SlabRef> {
        let mut rows = self.spare_rows;
        core::iter::from_fn(move || {
            let index = rows.checked_ilog2()?;
            rows ^= 1 << index;
            self.rows.get(index as usize)?.spare
        })
    }

    /// Takes the newest spare of its class off the shelf.
    fn remove_spare(&mut self, slab: SlabRef) {
        let row = self.row(slab.class());
        (row.spare, row.owned_bytes) = (slab.next.get(), row.owned_bytes - slab.bytes);
        self.spare_rows ^= u128::from(slab.next.get().is_none()) << slab.class().index();
        self.spare_bytes -= slab.bytes;
    }

    /// Makes a spare available to `class`: one of its own, or else one that can be divided anew.
    pub fn revive(&mut self, class: Class) -> bool {
        let suits = |slab: &SlabRef| class.can_reuse(slab.bytes, slab.room());
        let Some(slab) = self.row(class).spare.or_else(|| self.newest_spares().find(suits)) else {
            return false;
        };
        self.remove_spare(slab);
        if slab.class() != class {
            slab.format(class);
        }
        self.row(class).owned_bytes += slab.bytes;
        self.link(slab);
        true
    }

    /// All spares, if there are too many: one trip to the heap then serves for a while.
    pub fn excess(&mut self) -> Surplus {
        if self.spare_bytes <= MIN_SPARE_BYTES + self.learned_bytes {
            return Surplus::default();
        }
        self.surrendered_bytes += self.spare_bytes;
        // No allowance would cover a drop this large, so little should be left over at its end.
        if self.surrendered_bytes > 2 * LEARNED_SPARE_BYTES.1 {
            self.learned_bytes /= 2;
        }
        self.spares()
    }

    pub fn spares(&mut self) -> Surplus {
        self.spares_worth(usize::MAX)
    }

    /// Spares of at least `bytes` in all, if there are so many.
    pub fn spares_worth(&mut self, bytes: usize) -> Surplus {
        let (mut surplus, keep) = (Surplus::default(), self.spare_bytes.saturating_sub(bytes));
        while self.spare_bytes > keep {
            let Some(slab) = self.newest_spares().next() else { break };
            self.remove_spare(slab);
            slab.next.set(surplus.0.replace(slab));
        }
        surplus
    }

    /// Finds slabs whose last local and remote frees crossed, so that neither saw them empty.
    pub fn settle_all(&mut self) {
        for class in Class::all() {
            let mut cursor = self.row(class).available;
            let last = cursor.and_then(|head| head.prev.get());
            while let Some(slab) = cursor {
                cursor = slab.next.get().filter(|_| Some(slab) != last);
                self.settle(slab);
            }
        }
    }

    /// All spares. The allowance starts afresh.
    pub fn clear(&mut self) -> Surplus {
        (self.learned_bytes, self.surrendered_bytes) = (0, 0);
        self.spares()
    }

    /// The spares that an ending thread does not leave to a successor.
    pub fn bequeath(&mut self) -> Surplus {
        if !self.is_inherited {
            return self.clear();
        }
        self.learned_bytes = self.learned_bytes.min(BEQUEST_BYTES);
        self.spares_worth(self.spare_bytes.saturating_sub(BEQUEST_BYTES))
    }
}
