//! Ownership of one block of an explicit heap.

use super::{OutOfMemory, SharedHeap};
use core::fmt;
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

/// A value in an [`ExplicitHeap`](super::ExplicitHeap), dropped and freed with the box.
///
/// It cannot outlive its heap, or a reset of it:
///
/// ```compile_fail,E0502
/// let mut heap = mymalloc::ExplicitHeap::growable(mymalloc::Policy::FirstFit);
/// let value = heap.alloc(1).unwrap();
/// heap.reset();
/// drop(value);
/// ```
pub struct HeapBox<'heap, T: ?Sized> {
    heap: &'heap SharedHeap,
    value: NonNull<T>,
    /// The alignment to keep when the block moves.
    align: usize,
    owns: PhantomData<T>,
}

// SAFETY: the box owns its value, and the heap takes frees from any thread.
unsafe impl<T: ?Sized + Send> Send for HeapBox<'_, T> {}
// SAFETY: a shared box gives only shared access to its value.
unsafe impl<T: ?Sized + Sync> Sync for HeapBox<'_, T> {}

impl<'heap, T: ?Sized> HeapBox<'heap, T> {
    /// # Safety
    /// `value` must be an initialised block of `heap` that nothing else owns.
    pub(super) unsafe fn new(heap: &'heap SharedHeap, value: NonNull<T>, align: usize) -> Self {
        Self { heap, value, align, owns: PhantomData }
    }

    /// Leaves the value in the heap until that is reset or dropped. It is never dropped itself.
    pub fn leak(this: Self) -> &'heap mut T {
        // SAFETY: the box is gone, and the block lasts while the heap is borrowed.
        unsafe { ManuallyDrop::new(this).value.as_mut() }
    }
}

impl HeapBox<'_, [u8]> {
    /// Changes the length, in place if possible. The alignment stays, and new bytes are zero.
    pub fn resize(&mut self, len: usize) -> Result<(), OutOfMemory> {
        let kept = self.len().min(len);
        let block =
            self.heap.reallocate(self.value.cast(), len, self.align).or(Err(OutOfMemory))?;
        // SAFETY: the block holds `len` bytes.
        unsafe { block.add(kept).write_bytes(0, len - kept) };
        self.value = NonNull::slice_from_raw_parts(block, len);
        Ok(())
    }
}

impl<T: ?Sized> Deref for HeapBox<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the value is initialised, and this box's alone.
        unsafe { self.value.as_ref() }
    }
}

impl<T: ?Sized> DerefMut for HeapBox<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`.
        unsafe { self.value.as_mut() }
    }
}

impl<T: ?Sized> Drop for HeapBox<'_, T> {
    fn drop(&mut self) {
        // SAFETY: the value is initialised, and never used again.
        unsafe { self.value.drop_in_place() };
        // Only damage done by unsafe code can refuse this, and `check` reports that.
        _ = self.heap.free(self.value.addr().get());
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for HeapBox<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}
