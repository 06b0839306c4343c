//! The safe face of the compact arena.

use core::cell::RefCell;
use core::fmt;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use super::{CompactError, RawArena};

/// Hands out unaligned byte slices from a buffer of 2 to 16,383 bytes.
///
/// A block of up to 62 bytes costs one byte more, a larger block two.
///
/// ```
/// let mut buffer = [0; 4096];
/// let arena = mymalloc::CompactArena::new(&mut buffer)?;
/// let mut greeting = arena.alloc(5).expect("the arena is empty");
/// greeting.copy_from_slice(b"hello");
/// assert!(arena.alloc(4094).is_none());
/// drop(greeting);
/// assert!(arena.alloc(4094).is_some());
/// # Ok::<(), mymalloc::CompactError>(())
/// ```
#[derive(Debug)]
pub struct CompactArena<'buffer> {
    raw: RefCell<RawArena>,
    buffer: PhantomData<&'buffer mut [u8]>,
}

// SAFETY: the arena is an exclusive borrow of its buffer, and cannot move while it has blocks.
unsafe impl Send for CompactArena<'_> {}

impl<'buffer> CompactArena<'buffer> {
    /// Makes the whole of `buffer` one free block.
    pub fn new(buffer: &'buffer mut [u8]) -> Result<Self, CompactError> {
        let len = buffer.len();
        // SAFETY: the buffer stays exclusively borrowed, and blocks expose only their payloads.
        let raw = unsafe { RawArena::new(NonNull::from(buffer).cast(), len) }?;
        Ok(Self { raw: RefCell::new(raw), buffer: PhantomData })
    }

    /// Allocates `size` bytes, which hold whatever the buffer held there.
    ///
    /// Gives `None` when `size` is 0 or no free block is large enough.
    pub fn alloc(&self, size: usize) -> Option<CompactBlock<'_>> {
        let payload = self.raw.borrow_mut().alloc(size)?;
        Some(CompactBlock { arena: &self.raw, bytes: NonNull::slice_from_raw_parts(payload, size) })
    }
}

/// Bytes of a [`CompactArena`], freed when dropped.
pub struct CompactBlock<'arena> {
    arena: &'arena RefCell<RawArena>,
    bytes: NonNull<[u8]>,
}

impl Deref for CompactBlock<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the payload is initialised, and this block's alone until it is dropped.
        unsafe { self.bytes.as_ref() }
    }
}

impl DerefMut for CompactBlock<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`.
        unsafe { self.bytes.as_mut() }
    }
}

impl Drop for CompactBlock<'_> {
    fn drop(&mut self) {
        let freed = self.arena.borrow_mut().free(self.bytes.as_ptr().cast());
        debug_assert_eq!(freed, Ok(()));
    }
}

impl fmt::Debug for CompactBlock<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}
