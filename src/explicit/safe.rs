//! The safe face of an explicit heap.

use super::{HeapBox, HeapStats, SharedHeap, WalkedBlock};
use crate::heap::Policy;
use crate::mistake::Mistake;
use core::alloc::Layout;
use core::fmt;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::NonNull;

/// A heap has no room for a request, or a buffer has no room for a heap. Nothing has changed.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct OutOfMemory;

impl fmt::Display for OutOfMemory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("out of memory")
    }
}

impl core::error::Error for OutOfMemory {}

/// A heap of the caller's own, growable or inside a buffer, that threads may share.
///
/// ```
/// use mymalloc::{ExplicitHeap, Policy};
/// use std::mem::MaybeUninit;
///
/// let mut buffer = [MaybeUninit::uninit(); 4096];
/// let heap = ExplicitHeap::in_buffer(&mut buffer, Policy::BestFit)?;
/// let mut primes = heap.alloc([2, 3, 5])?;
/// primes.reverse();
/// assert_eq!(heap.stats().live_blocks, 1);
/// assert!(heap.alloc([0u8; 4096]).is_err());
/// # Ok::<(), mymalloc::OutOfMemory>(())
/// ```
pub struct ExplicitHeap<'buffer> {
    shared: SharedHeap,
    buffer: PhantomData<&'buffer mut [MaybeUninit<u8>]>,
}

impl ExplicitHeap<'static> {
    /// A heap that takes memory from the system as it needs it, and gives it back when dropped.
    pub const fn growable(policy: Policy) -> Self {
        Self { shared: SharedHeap::growable(policy), buffer: PhantomData }
    }
}

impl<'buffer> ExplicitHeap<'buffer> {
    /// A heap that lives in `buffer` and never grows. Any buffer of 4 KiB or more will do.
    pub fn in_buffer(
        buffer: &'buffer mut [MaybeUninit<u8>],
        policy: Policy,
    ) -> Result<Self, OutOfMemory> {
        let Range { start, end } = buffer.as_mut_ptr_range();
        // SAFETY: the buffer stays exclusively borrowed.
        let shared = unsafe { SharedHeap::in_buffer(start as usize..end as usize, policy) };
        Ok(Self { shared: shared.ok_or(OutOfMemory)?, buffer: PhantomData })
    }

    /// Moves `value` into the heap.
    pub fn alloc<T>(&self, value: T) -> Result<HeapBox<'_, T>, OutOfMemory> {
        let place = self.shared.allocate(size_of::<T>(), align_of::<T>()).ok_or(OutOfMemory)?;
        // SAFETY: the block is new, and fits a `T`.
        unsafe {
            place.cast().write(value);
            Ok(HeapBox::new(&self.shared, place.cast(), align_of::<T>()))
        }
    }

    /// Allocates zeroed bytes of the given size and alignment.
    pub fn alloc_zeroed(&self, layout: Layout) -> Result<HeapBox<'_, [u8]>, OutOfMemory> {
        let place =
            self.shared.allocate_zeroed(layout.size(), layout.align()).ok_or(OutOfMemory)?;
        let bytes = NonNull::slice_from_raw_parts(place, layout.size());
        // SAFETY: the block is new, and initialised for this length.
        Ok(unsafe { HeapBox::new(&self.shared, bytes, layout.align()) })
    }

    /// The heap's figures.
    pub fn stats(&self) -> HeapStats {
        self.shared.stats()
    }

    /// The largest request that would be served without growing.
    pub fn largest_free(&self) -> usize {
        self.shared.largest_free()
    }

    /// The blocks, used and free, in address order. The heap may be used during the walk.
    pub fn blocks(&self) -> impl Iterator<Item = WalkedBlock> {
        self.shared.blocks()
    }

    /// Verifies every header, link and index entry.
    pub fn check(&self) -> Result<(), Mistake> {
        self.shared.check()
    }

    /// Frees the blocks that were leaked or forgotten, without dropping their values.
    pub fn reset(&mut self) {
        self.shared.reset();
    }
}

/// Dropping reads the buffer; this keeps the borrow checker from ending the borrow any earlier.
impl Drop for ExplicitHeap<'_> {
    fn drop(&mut self) {}
}

impl fmt::Debug for ExplicitHeap<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ExplicitHeap").field(&self.stats()).finish()
    }
}
