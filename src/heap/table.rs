//! Arrays in a region's side table, which lies outside the blocks that programs write to.

use core::ops::{Index, IndexMut};

/// A zero-initialised array. Indices are derived from verified positions, so only debug builds
/// check them.
pub struct Array<T> {
    pub(super) items: *mut T,
    len: usize,
}

impl<T> Clone for Array<T> {
    fn clone(&self) -> Self {
        Self { items: self.items, len: self.len }
    }
}

impl<T> Array<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Where the item lies that has this index, which may be the length.
    pub fn address(&self, index: usize) -> usize {
        self.items.wrapping_add(index) as usize
    }

    #[inline]
    pub fn place(&self, index: usize) -> *mut T {
        debug_assert!(index < self.len);
        self.items.wrapping_add(index)
    }
}

impl<T: Copy + Default + PartialEq> Array<T> {
    /// Zeroes it, leaving pages that hold only zeroes untouched.
    pub fn clear(&mut self) {
        for index in 0..self.len {
            if self[index] != T::default() {
                self[index] = T::default();
            }
        }
    }

    /// Copies `old`, which is no longer, leaving pages that would hold only zeroes untouched.
    pub fn copy_from(&mut self, old: &Self) {
        for index in (0..old.len).filter(|&index| old[index] != T::default()) {
            self[index] = old[index];
        }
    }
}

impl<T> Index<usize> for Array<T> {
    type Output = T;
    #[inline]
    fn index(&self, index: usize) -> &T {
        // SAFETY: the array was sized for every position of its region.
        unsafe { &*self.place(index) }
    }
}

impl<T> IndexMut<usize> for Array<T> {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut T {
        // SAFETY: the array was sized for every position of its region.
        unsafe { &mut *self.place(index) }
    }
}

/// Cuts a table into arrays. Started at address 0, it measures the table instead.
pub struct Carver {
    pub next: usize,
}

impl Carver {
    pub fn array<T>(&mut self, len: usize) -> Array<T> {
        self.array_aligned_as::<T, T>(len)
    }

    pub fn array_aligned_as<A, T>(&mut self, len: usize) -> Array<T> {
        let start = self.next.next_multiple_of(align_of::<A>());
        self.next = start + len * size_of::<T>();
        Array { items: start as *mut T, len }
    }
}
