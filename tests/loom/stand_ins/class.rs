//! Two classes in slabs and two of heap blocks. With the real ones, a run would spend its time on
//! empty stacks.

use crate::heap::HEADER;

pub const MAX_SLAB_SIZE: usize = 496;
pub static SIZES: [u32; CLASSES] = [112, MAX_SLAB_SIZE as u32, 512, 528];

pub const MAX_USABLE: usize = 528 + HEADER;
pub const SLAB_CLASSES: usize = 2;
pub const CLASSES: usize = 4;
pub const STRIDE: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Class(usize);

impl Class {
    /// Nine to a slab: the fewest with which a slab can be dense.
    pub const OBJECT: Self = Self(0);
    pub const LARGE_OBJECT: Self = Self(1);
    pub const BLOCK: Self = Self(2);
    pub const LARGE_BLOCK: Self = Self(3);

    pub fn all() -> impl Iterator<Item = Self> + Clone {
        (0..CLASSES).map(Self)
    }

    pub fn in_slabs() -> impl Iterator<Item = Self> + Clone {
        Self::all().take(SLAB_CLASSES)
    }

    pub fn of(size: usize) -> Option<Self> {
        Self::all().find(|class| class.usable() >= size)
    }

    pub fn of_small(size: usize) -> Option<Self> {
        Self::of(size).filter(|class| class.is_in_slabs())
    }

    pub fn of_block(usable: usize) -> Option<Self> {
        Self::all().find(|class| class.size() + HEADER == usable)
    }

    pub fn of_small_block(usable: usize) -> Option<Self> {
        Self::of_block(usable).filter(|class| class.is_in_slabs())
    }

    /// # Safety
    /// None is needed here.
    pub unsafe fn from_scaled(scaled: u16) -> Self {
        Self(usize::from(scaled) / STRIDE)
    }

    pub fn scaled(self) -> usize {
        self.index() * STRIDE
    }

    pub fn index(self) -> usize {
        self.0
    }

    pub fn is_in_slabs(self) -> bool {
        self.index() < SLAB_CLASSES
    }

    pub fn size(self) -> usize {
        SIZES[self.index()] as usize
    }

    pub fn usable(self) -> usize {
        self.size() + if self.is_in_slabs() { 0 } else { HEADER }
    }
}
