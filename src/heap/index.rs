//! What finds the policy's block without a walk along the list.
//!
//! A free block at the very end of its region is left out: it changes with most requests while the
//! heap grows, and is easily compared with what the index offers.

use super::block::{Blocks, Corrupt, Free};
use super::block_map::BlockMap;

/// The position of a free block, or `NONE`.
pub type Found = Result<usize, Corrupt>;

/// Adding a block takes two steps, so that all that can fail precedes the first write to it.
pub trait Index {
    type Slot: Copy;
    /// Whether the policy prefers a shorter block to a lower one.
    const PREFERS_SHORTER: bool;

    /// The policy's choice among the indexed blocks, for `need` granules.
    fn find(&mut self, blocks: &Blocks, map: &BlockMap, need: usize) -> Found;
    /// Its next choice when `rejected` will not do.
    fn find_next(&mut self, blocks: &Blocks, map: &BlockMap, rejected: Free, need: usize) -> Found;

    /// Prepares for a block that is about to be written at `at`.
    fn admit(&mut self, blocks: &Blocks, at: usize, len: usize) -> Result<Self::Slot, Corrupt>;
    /// Removes `block`, and prepares for what is left of it from `at` on.
    #[inline(always)]
    fn admit_rest(
        &mut self,
        blocks: &Blocks,
        block: Free,
        at: usize,
    ) -> Result<Self::Slot, Corrupt> {
        self.remove(blocks, block)?;
        self.admit(blocks, at, block.end() - at)
    }
    fn attach(&mut self, slot: Self::Slot, block: Free);
    fn remove(&mut self, blocks: &Blocks, block: Free) -> Result<(), Corrupt>;
    /// Follows the removal of a block that a search has led to, and the insertion of its rest.
    #[inline(always)]
    fn after_taking(&mut self, _taken: Free) {}
    /// Prepares for blocks up to the granule `end`.
    fn cover(&mut self, _end: usize) {}

    /// The length of the longest indexed block.
    fn longest(&mut self, blocks: &Blocks, map: &BlockMap) -> Result<usize, Corrupt>;
    /// Verifies that a search leads to `block`.
    fn check(&self, blocks: &Blocks, block: Free) -> Result<(), Corrupt>;
    fn clear(&mut self);
}
