//! The address-sorted, doubly linked list of free blocks. A sentinel in the side table closes it
//! to a ring.

use super::block::{Blocks, Corrupt, Free, NONE, ensure};
use super::table::{Array, Carver};

/// A place in the list: what lies between two of its blocks.
#[derive(Clone, Copy)]
pub struct Gap {
    pub prev: Free,
    pub next: Free,
}

impl Gap {
    /// Makes `block` the only one in the gap.
    #[inline(always)]
    pub fn fill(self, block: Free) {
        block.prev().set(self.prev.at);
        block.next().set(self.next.at);
        self.prev.next().set(block.at);
        self.next.prev().set(block.at);
    }

    /// Leaves no block in the gap.
    #[inline(always)]
    pub fn close(self) {
        self.prev.next().set(self.next.at);
        self.next.prev().set(self.prev.at);
    }

    /// The part of the gap that follows `block`, which is in it.
    #[inline(always)]
    pub fn after(self, block: Free) -> Self {
        Self { prev: block, ..self }
    }
}

pub struct FreeList {
    /// The last block and the first.
    ends: Array<[u32; 2]>,
}

impl FreeList {
    pub fn carve(table: &mut Carver) -> Self {
        Self { ends: table.array_aligned_as::<u64, _>(1) }
    }

    pub fn copy_from(&mut self, old: &Self) {
        self.ends.copy_from(&old.ends);
    }

    /// It follows the last block and precedes the first.
    #[inline(always)]
    pub fn sentinel(&self) -> Free {
        // SAFETY: the table outlives any one operation, and begins with its region.
        unsafe { Free::sentinel(self.ends.place(0)) }
    }

    /// The position of the last block, or `NONE`.
    #[inline(always)]
    pub fn last(&self) -> usize {
        self.sentinel().prev().get()
    }

    /// Forgets every block, and returns the only gap.
    pub fn clear(&mut self) -> Gap {
        let gap = Gap { prev: self.sentinel(), next: self.sentinel() };
        gap.close();
        gap
    }

    #[inline(always)]
    fn follow(&self, blocks: &Blocks, at: usize) -> Result<Free, Corrupt> {
        if at == NONE { Ok(self.sentinel()) } else { blocks.free_at(at) }
    }

    /// The block before `block`, verified to link forward.
    #[inline(always)]
    pub fn before(&self, blocks: &Blocks, block: Free) -> Result<Free, Corrupt> {
        let prev = self.follow(blocks, block.prev().get())?;
        ensure(prev.next().get() == block.at).map(|()| prev)
    }

    /// The block after `block`, verified to link back.
    #[inline(always)]
    pub fn after(&self, blocks: &Blocks, block: Free) -> Result<Free, Corrupt> {
        let next = self.follow(blocks, block.next().get())?;
        ensure(next.prev().get() == block.at).map(|()| next)
    }

    /// The gap that `block` would leave.
    #[inline(always)]
    pub fn around(&self, blocks: &Blocks, block: Free) -> Result<Gap, Corrupt> {
        Ok(Gap { prev: self.before(blocks, block)?, next: self.after(blocks, block)? })
    }
}
