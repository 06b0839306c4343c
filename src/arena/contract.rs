//! What caches and pools ask of an arena. The model checker has an arena of its own, and both pass
//! `tests/contract`.

use crate::class::Class;
use crate::heap::{Alignment, PartlyZeroed};
use crate::mistake::Mistake;
use core::ops::Range;
use core::ptr::NonNull;

/// Neighbouring blocks of one class, each a header after the last.
#[derive(Clone, Copy)]
pub struct Run {
    pub first: NonNull<u8>,
    pub count: usize,
    /// It is one block, which took a remainder too and so is too long to be cached again.
    pub is_long: bool,
}

/// An arena whose lock is held. Every block starts out as the program's.
pub trait Blocks {
    fn index(&self) -> usize;

    /// A block for `size` bytes of a `class` of heap blocks. While blocks of the class are coming back, it is one
    /// that a cache can keep. So a heap that is being filled loses nothing to rounding.
    fn allocate_class(
        &mut self,
        class: Class,
        size: usize,
        align: usize,
        zeroed: bool,
    ) -> Option<PartlyZeroed>;

    /// From one to `most` blocks that stand in for the objects of a class with slabs.
    fn allocate_run(&mut self, class: Class, most: usize) -> Option<Run>;

    /// Room for a slab: the addresses from its payload to the next block's.
    fn allocate_slab(&mut self, size: usize, align: Alignment) -> Option<Range<usize>>;

    /// Whether `count` objects of a class with slabs should be heap blocks, and so fill holes.
    fn fills_holes(&mut self, class: Class, count: usize) -> bool;

    /// Frees the block at `address`, which may be any number.
    fn free(&mut self, address: usize) -> Result<(), Mistake>;

    /// Frees some or all of a block that is marked as cached, from one payload address to another.
    fn free_part(&mut self, part: Range<usize>);

    /// Memory on a cache line's boundary, which stays readable once it is freed.
    fn allocate_metadata(&mut self, size: usize) -> Option<NonNull<u8>>;

    fn free_metadata(&mut self, address: usize);
}
