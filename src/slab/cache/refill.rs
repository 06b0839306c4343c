//! Finding objects for an empty bin: in the thread's own slabs, in others', or in a new one.

use super::{Cache, EBB_BYTES, release};
use crate::slab::Supplier;
use crate::slab::class::Class;
use crate::slab::shelf::Shelf;
use core::sync::atomic::Ordering::Relaxed;

const FIRST_BIN_CAPACITY: usize = if cfg!(loom) { 1 } else { 8 };
/// A bin doubles each time it has run empty this often.
const MISSES_TO_GROW: u8 = 4;
/// A sleeping thread lends objects only when it sits on this many bytes of them, since borrowed
/// objects share cache lines with its own.
const LENDING_BYTES: usize = if cfg!(loom) { 1 } else { 1 << 20 };

impl Cache {
    /// For a class whose bin is empty: it or a stand-in that is aligned to `align`, with objects in
    /// its bin. None if the request should go to the heap instead.
    #[inline(never)]
    pub fn refill<S: Supplier>(&self, class: Class, align: usize) -> Option<Class> {
        if self.bin(class).dry.get()
            && self.inbox.is_empty()
            && let Some(stand_in) =
                class.stand_ins(align).find(|&other| !self.bin(other).is_empty())
        {
            return Some(stand_in);
        }
        self.refill_from_shelf::<S>(class, align)
    }

    #[inline(never)]
    fn refill_from_shelf<S: Supplier>(&self, class: Class, align: usize) -> Option<Class> {
        let bin = self.bin(class);
        bin.drained.set(0);
        if !self.prepare_bin::<S>(class) {
            return None;
        }
        let (filled, surplus) = {
            let mut shelf = self.shelf.0.lock();
            self.patience.store(1, Relaxed);
            self.collect(&mut shelf);
            shelf.returned_bytes = 0;
            (self.fill_from_shelf(&mut shelf, class, align), shelf.excess())
        };
        release::<S>(surplus);
        bin.dry.set(filled.is_some_and(|filled| filled != class));
        filled.or_else(|| {
            let is_filled = self.fill_from_ebbing_bins::<S>(class)
                || S::fill_from_others(self, class)
                || self.fill_from_new_slab::<S>(class)
                || S::fill_from_anyone(self, class);
            is_filled.then_some(class)
        })
    }

    #[inline]
    fn fill_from_shelf(&self, shelf: &mut Shelf, class: Class, align: usize) -> Option<Class> {
        let mut stocks = |class: &Class| {
            let bin = self.bin(*class);
            !bin.is_empty() || (bin.capacity() != 0 && shelf.refill(bin, *class))
        };
        Some(class).filter(&mut stocks).or_else(|| class.stand_ins(align).find(stocks)).or_else(
            || (shelf.revive(class) && shelf.refill(self.bin(class), class)).then_some(class),
        )
    }

    /// Gives the bin an array to match its use. False if it has none.
    #[inline]
    fn prepare_bin<S: Supplier>(&self, class: Class) -> bool {
        let bin = self.bin(class);
        bin.misses.set(bin.misses.get().saturating_add(1));
        let (patience, wanted) = match bin.capacity() {
            0 => (class.warm_up_requests(), FIRST_BIN_CAPACITY),
            capacity => (MISSES_TO_GROW, capacity * 2),
        };
        if bin.misses.get() > patience {
            bin.misses.set(0);
            let capacity = wanted.min(class.cache_limit());
            if capacity > bin.capacity() {
                // SAFETY: the supplier's array has the room asked for, and is ours.
                S::swap_array(capacity, |array| unsafe { bin.replace_array(array, capacity) });
            }
        }
        bin.capacity() != 0
    }

    #[cold]
    fn fill_from_new_slab<S: Supplier>(&self, class: Class) -> bool {
        let mut shelf = self.shelf.0.lock();
        let bytes = class.most_slab_bytes(shelf.owned_bytes(class));
        // Spares of the wrong shape are traded in, so that they never add to the heap's growth.
        let unsuitable = shelf.spares_worth(bytes.max(class.least_slab_bytes()));
        drop(shelf);
        release::<S>(unsuitable);
        S::new_slab(self, class, bytes).is_some_and(|slab| {
            let mut shelf = self.shelf.0.lock();
            shelf.stock(slab, S::cache_count());
            shelf.refill(self.bin(class), class)
        })
    }

    /// Fills our empty bin from a slab that `other` has left behind, or from objects that were
    /// freed for it while it slept. Its empty slabs go back to the heap.
    #[inline(never)]
    pub fn fill_from<S: Supplier>(&self, other: &Cache, class: Class) -> bool {
        if !other.seems_idle() {
            return false;
        }
        let (filled, surplus) = {
            let mut shelf = self.shelf.0.lock();
            let Some(mut theirs) = other.shelf.0.try_lock() else { return false };
            S::count_visit();
            other.collect(&mut theirs);
            let filled = if other.is_orphaned() {
                theirs.first_available(class).is_some_and(|slab| {
                    self.transfer(slab, &mut theirs, &mut shelf);
                    shelf.refill(self.bin(class), class)
                })
            } else {
                theirs.returned_bytes >= LENDING_BYTES && theirs.lend(self.bin(class), class)
            };
            (filled, theirs.spares())
        };
        release::<S>(surplus);
        filled
    }

    /// Lets go of the slabs that only a stack keeps alive, and tries to use one for `class`.
    fn fill_from_ebbing_bins<S: Supplier>(&self, class: Class) -> bool {
        let (mut ebbing, mut emptied) = (self.ebbing.take(), false);
        while ebbing != 0 {
            let bin = self.bin(Class::at(ebbing.trailing_zeros() as usize));
            ebbing &= ebbing - 1;
            if bin.drained.get() > EBB_BYTES {
                self.empty_bin::<S>(bin);
                emptied = true;
            }
        }
        emptied && {
            let mut shelf = self.shelf.0.lock();
            shelf.revive(class) && shelf.refill(self.bin(class), class)
        }
    }
}
