//! `core::sync::atomic`.

pub use super::os::barrier::compiler_fence;
pub use loom::sync::atomic::fence;
pub use std::sync::atomic::Ordering;

use crate::checker::shadow::{Target, access_word};
use std::cell::UnsafeCell;

pub type AtomicBool = Atomic<bool>;
pub type AtomicIsize = Atomic<isize>;
pub type AtomicPtr<T> = Atomic<*mut T>;
pub type AtomicU8 = Atomic<u8>;
pub type AtomicU16 = Atomic<u16>;
pub type AtomicU32 = Atomic<u32>;
pub type AtomicU64 = Atomic<u64>;
pub type AtomicUsize = Atomic<usize>;

pub trait Value: Copy + PartialOrd {
    fn widen(self) -> u64;
    fn narrow(bits: u64) -> Self;
}

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl Value for $type {
            fn widen(self) -> u64 {
                self as u64
            }

            fn narrow(bits: u64) -> Self {
                bits as Self
            }
        }
    )*};
}
integers!(isize, u8, u16, u32, u64, usize);

impl Value for bool {
    fn widen(self) -> u64 {
        self.into()
    }

    fn narrow(bits: u64) -> Self {
        bits != 0
    }
}

impl<T> Value for *mut T {
    fn widen(self) -> u64 {
        self as u64
    }

    fn narrow(bits: u64) -> Self {
        bits as Self
    }
}

#[derive(Default)]
#[repr(transparent)]
pub struct Atomic<T>(UnsafeCell<T>);

// SAFETY: no method writes to the cell.
unsafe impl<T> Sync for Atomic<T> {}

impl<T: Value> Atomic<T> {
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }

    /// # Safety
    /// `place` must stay valid for reads.
    pub unsafe fn from_ptr<'a>(place: *mut T) -> &'a Self {
        // SAFETY: passed on to the caller.
        unsafe { &*place.cast() }
    }

    pub fn as_ptr(&self) -> *mut T {
        self.0.get()
    }

    /// Returns the old value. `plain` gives the new one. `tracked` does the same access in loom,
    /// where values are less by its second argument.
    fn access(
        &self,
        writes: bool,
        plain: impl FnOnce(u64) -> u64,
        tracked: impl FnOnce(&loom::sync::atomic::AtomicU64, u64) -> u64,
    ) -> T {
        // SAFETY: there is one real thread for all but statics, which nobody writes to.
        let first = unsafe { *self.as_ptr() }.widen();
        T::narrow(access_word(self.as_ptr() as usize, writes, |target| match target {
            Target::Plain(difference) => {
                let old = first.wrapping_add(*difference);
                *difference = plain(old).wrapping_sub(first);
                old
            }
            Target::Tracked(difference, word) => {
                let base = first.wrapping_add(difference);
                tracked(word, base).wrapping_add(base)
            }
        }))
    }

    pub fn load(&self, order: Ordering) -> T {
        self.access(false, |old| old, |word, _| word.load(order))
    }

    pub fn store(&self, value: T, order: Ordering) {
        let new = value.widen();
        let tracked = |word: &loom::sync::atomic::AtomicU64, base| {
            word.store(new.wrapping_sub(base), order);
            0
        };
        self.access(true, |_| new, tracked);
    }

    pub fn swap(&self, value: T, order: Ordering) -> T {
        let new = value.widen();
        self.access(true, |_| new, |word, base| word.swap(new.wrapping_sub(base), order))
    }

    pub fn compare_exchange(&self, old: T, new: T, set: Ordering, get: Ordering) -> Result<T, T> {
        let (from, to) = (old.widen(), new.widen());
        let found = self.access(
            true,
            |found| if found == from { to } else { found },
            |word, base| {
                word.compare_exchange(from.wrapping_sub(base), to.wrapping_sub(base), set, get)
                    .unwrap_or_else(|found| found)
            },
        );
        if found == old { Ok(found) } else { Err(found) }
    }

    /// The latest value, with no ordering. A relaxed load may return an older one.
    pub fn latest(&self) -> T {
        let never = T::narrow(u64::MAX);
        self.compare_exchange(never, never, Ordering::Relaxed, Ordering::Relaxed)
            .unwrap_or_else(|found| found)
    }

    pub fn fetch_update(
        &self,
        set: Ordering,
        get: Ordering,
        mut change: impl FnMut(T) -> Option<T>,
    ) -> Result<T, T> {
        let mut old = self.load(get);
        while let Err(found) = self.compare_exchange(old, change(old).ok_or(old)?, set, get) {
            old = found;
        }
        Ok(old)
    }

    pub fn fetch_add(&self, value: T, order: Ordering) -> T {
        let step = value.widen();
        self.access(true, |old| old.wrapping_add(step), |word, _| word.fetch_add(step, order))
    }

    pub fn fetch_sub(&self, value: T, order: Ordering) -> T {
        let step = value.widen();
        let old =
            self.access(true, |old| old.wrapping_sub(step), |word, _| word.fetch_sub(step, order));
        assert!(old >= value, "a counter fell below zero");
        old
    }

    /// For operations that do not work on a difference.
    fn modify(&self, order: Ordering, change: impl Fn(u64) -> u64) -> T {
        let mut old = self.latest();
        while let Err(found) =
            self.compare_exchange(old, T::narrow(change(old.widen())), order, Ordering::Relaxed)
        {
            old = found;
        }
        old
    }

    pub fn fetch_or(&self, value: T, order: Ordering) -> T {
        self.modify(order, |old| old | value.widen())
    }

    pub fn fetch_and(&self, value: T, order: Ordering) -> T {
        self.modify(order, |old| old & value.widen())
    }
}
