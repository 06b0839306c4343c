//! Size classes: every 16 bytes up to 512, then 16 for each doubling.
//!
//! The smallest are objects in slabs. The others are heap blocks, which hold 8 bytes more than
//! their class's size, as a block's length includes its header.

use crate::heap::{GRANULE, HEADER};
pub use crate::policy::limits::MAX_SLAB_SIZE;

const MAX_SIZE: usize = 128 << 10;
pub const MAX_USABLE: usize = MAX_SIZE + HEADER;
const STEP_BITS: u32 = 4;

pub const SLAB_CLASSES: usize = index_of(MAX_SLAB_SIZE) + 1;
pub const CLASSES: usize = index_of(MAX_SIZE) + 1;
/// What a class is multiplied by: the bytes of a thread's stack for it.
pub const STRIDE: usize = 32;

/// The logarithm of the distance between classes just above `size`.
#[inline(always)]
const fn step_shift(size: usize) -> u32 {
    (size | GRANULE << STEP_BITS).ilog2() - STEP_BITS
}

/// The least class whose size is at least `size`, which is not 0.
#[inline(always)]
const fn index_of(size: usize) -> usize {
    let shift = step_shift(size - 1);
    ((size - 1) >> shift) + (((shift - GRANULE.ilog2()) as usize) << STEP_BITS)
}

pub static SIZES: [u32; CLASSES] = {
    let (mut sizes, mut index) = ([GRANULE as u32; CLASSES], 1);
    while index < CLASSES {
        sizes[index] = sizes[index - 1] + (1 << step_shift(sizes[index - 1] as usize));
        index += 1;
    }
    sizes
};

static BY_SIZE: [u16; MAX_SLAB_SIZE + 1] = {
    let (mut table, mut size) = ([0; _], 1);
    while size <= MAX_SLAB_SIZE {
        table[size] = (index_of(size) * STRIDE) as u16;
        size += 1;
    }
    table
};

/// A class, held as its index times [`STRIDE`], so that its stack is one addition away.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Class(usize);

impl Class {
    #[inline(always)]
    fn at(index: usize) -> Self {
        Self(index * STRIDE)
    }

    pub fn all() -> impl Iterator<Item = Self> + Clone {
        (0..CLASSES).map(Self::at)
    }

    pub fn in_slabs() -> impl Iterator<Item = Self> + Clone {
        Self::all().take(SLAB_CLASSES)
    }

    /// The class for up to `MAX_SLAB_SIZE` bytes.
    #[inline(always)]
    pub fn of_small(size: usize) -> Option<Self> {
        BY_SIZE.get(size).map(|&scaled| Self(scaled.into()))
    }

    #[inline(always)]
    pub fn of(size: usize) -> Option<Self> {
        Self::of_small(size).or_else(|| Self::of_large(size))
    }

    /// The class for a size that no slab serves.
    #[inline(always)]
    pub fn of_large(size: usize) -> Option<Self> {
        let has_class = (MAX_SLAB_SIZE + 1..=MAX_USABLE).contains(&size);
        has_class.then(|| Self::at(index_of(size - HEADER).max(SLAB_CLASSES)))
    }

    /// The class to look in for a multiple of `align`, a power of two. Objects in slabs are aligned
    /// like their size; a heap block may or may not be.
    #[inline(always)]
    pub fn of_aligned(size: usize, align: usize) -> Option<Self> {
        if size > MAX_SLAB_SIZE || align <= GRANULE {
            return Self::of(size);
        }
        let rounded = (size.max(1) + align - 1) & !(align - 1);
        Self::of_small(rounded).or(Some(Self::at(SLAB_CLASSES)))
    }

    /// The class with slabs whose size a heap block of `usable` bytes has exactly.
    #[inline(always)]
    pub fn of_small_block(usable: usize) -> Option<Self> {
        let size = usable.wrapping_sub(HEADER);
        Self::of_small(size).filter(|class| class.size() == size)
    }

    #[inline(always)]
    pub fn label(self) -> u8 {
        self.index() as u8
    }

    /// # Safety
    /// It must be the label of a class of heap blocks.
    #[inline(always)]
    pub unsafe fn from_label(label: u8) -> Self {
        // SAFETY: passed on to the caller.
        unsafe { core::hint::assert_unchecked((SLAB_CLASSES..CLASSES).contains(&label.into())) };
        Self::at(label.into())
    }

    /// # Safety
    /// It must be what [`Self::scaled`] gave for a class with slabs.
    #[inline(always)]
    pub unsafe fn from_scaled(scaled: u16) -> Self {
        // SAFETY: passed on to the caller.
        unsafe { core::hint::assert_unchecked(usize::from(scaled) < SLAB_CLASSES * STRIDE) };
        Self(scaled.into())
    }

    #[inline(always)]
    pub fn scaled(self) -> usize {
        self.0
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        (self.scaled() / STRIDE).min(CLASSES - 1)
    }

    #[inline(always)]
    pub fn is_in_slabs(self) -> bool {
        self.scaled() < SLAB_CLASSES * STRIDE
    }

    #[inline(always)]
    pub fn size(self) -> usize {
        let size = SIZES[self.index()] as usize;
        // SAFETY: the sizes rise from 16. Saying so removes the checks from divisions.
        unsafe { core::hint::assert_unchecked(size != 0) };
        size
    }

    /// The largest request that the class serves.
    #[inline(always)]
    pub fn usable(self) -> usize {
        self.size() + if self.is_in_slabs() { 0 } else { HEADER }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn each_size_gets_the_smallest_class_that_holds_it() {
        for size in (0..MAX_SIZE + 100).chain([usize::MAX]) {
            assert_eq!(Class::of(size), Class::all().find(|class| class.usable() >= size));
        }
    }

    #[test]
    fn only_blocks_of_a_classs_size_belong_to_it() {
        for size in (GRANULE..2 * MAX_SIZE).step_by(GRANULE) {
            let expected = Class::in_slabs().find(|it| it.size() == size);
            assert_eq!(Class::of_small_block(size + HEADER), expected);
        }
    }

    #[test]
    fn a_slab_class_has_the_alignment_asked_for() {
        for align in (0..usize::BITS).map(|bits| 1 << bits) {
            for size in 0..=MAX_SLAB_SIZE {
                let class = Class::of_aligned(size, align).unwrap();
                assert_eq!(class.is_in_slabs(), align <= MAX_SLAB_SIZE);
                assert!(class.size() >= size);
                assert!(!class.is_in_slabs() || class.size().is_multiple_of(align));
            }
        }
    }
}
