//! First-fit allocation and checked freeing, on raw pointers.

use core::ptr::NonNull;

use super::CompactError;
use super::format::{Block, MAX_HEADER, MAX_TOTAL, MIN_USEFUL_TOTAL, total_for};
use super::index::{Index, Trail};

/// The handle of an arena.
///
/// The free block that ends the buffer is the *top*; every other free block is a *hole*. No two
/// free blocks are neighbours. Overwritten headers never lead to an access outside the buffer.
/// A handle of all zero bytes is an arena of no bytes.
#[derive(Debug)]
pub struct RawArena {
    base: *mut u8,
    len: u16,
    /// Where the top starts; `len` when the last block is in use.
    top: u16,
    trail: Trail,
    index: Index,
}

impl RawArena {
    /// # Safety
    /// `buffer` is readable and writable for `len` bytes for as long as the arena is used, and
    /// only the payloads of blocks in use are touched by anyone else.
    pub unsafe fn new(buffer: NonNull<u8>, len: usize) -> Result<Self, CompactError> {
        if len < MIN_USEFUL_TOTAL {
            return Err(CompactError::BufferTooSmall);
        }
        if len > MAX_TOTAL {
            return Err(CompactError::BufferTooLarge);
        }
        let (trail, index) = (Trail::default(), Index::new(len));
        let mut arena = Self { base: buffer.as_ptr(), len: len as u16, top: 0, trail, index };
        arena.set_top(0);
        Ok(arena)
    }

    /// Takes `size` bytes from the low end of the lowest free block that holds them.
    #[inline]
    pub fn alloc(&mut self, size: usize) -> Option<NonNull<u8>> {
        let total = total_for(size)?;
        if self.index.has_holes() { self.alloc_first_fit(total) } else { self.take_top(total) }
    }

    /// Frees the block whose payload is at `ptr` and merges it with its free neighbours.
    #[inline]
    pub fn free(&mut self, ptr: *const u8) -> Result<(), CompactError> {
        let (block, previous) = self.locate(ptr)?;
        let start = if previous.in_use { block.start } else { previous.start };
        if block.end == self.top() {
            self.index.remove_block(block.start, None);
            if start != block.start {
                self.index.remove_block(start, None);
            }
            self.trail.pop(block.end - start);
            self.set_top(start);
            return Ok(());
        }

        // SAFETY: a block below the top that does not end at it ends before it.
        let next = unsafe { self.read(block.end) }?;
        let end = if next.in_use { block.end } else { next.end };
        if end != block.end {
            self.index.remove_block(next.start, Some(end));
        }
        if start != block.start {
            self.index.remove_block(block.start, Some(end));
        }
        self.trail = Trail::default();
        self.make_hole(start, end);
        Ok(())
    }

    /// The block in use whose payload is at `ptr`, and the one before it (itself if none is).
    ///
    /// Payload bytes can look like a header, so the only proof is a walk from a known block.
    #[inline]
    fn locate(&self, ptr: *const u8) -> Result<(Block, Block), CompactError> {
        let offset = ptr.addr().wrapping_sub(self.base.addr());
        if offset >= self.top() {
            let inside = offset < usize::from(self.len);
            return Err(if inside {
                CompactError::DoubleFree
            } else {
                CompactError::ForeignPointer
            });
        }
        let before_header = offset.saturating_sub(MAX_HEADER + 1);
        let known = (self.trail.block_before(before_header, self.top()))
            .unwrap_or_else(|| self.index.block_before(before_header));
        // SAFETY: `known <= offset < top`.
        let mut block = unsafe { self.read(known) }?;
        let mut previous = block;
        while block.end <= offset {
            previous = block;
            // SAFETY: `block.end <= offset < top`.
            block = unsafe { self.read(block.end) }?;
        }
        if !block.in_use {
            return Err(CompactError::DoubleFree);
        }
        if block.payload() != offset {
            return Err(CompactError::InteriorPointer);
        }
        Ok((block, previous))
    }

    #[inline(never)]
    fn alloc_first_fit(&mut self, total: usize) -> Option<NonNull<u8>> {
        let mut from = 0;
        while let Some(zone) = self.index.zone_with_hole(from, total) {
            let span = self.index.span(zone);
            let (mut at, mut largest) = (span.start, 0);
            while at < span.end.min(self.top()) {
                // SAFETY: `at < top`.
                let block = unsafe { self.read(at) }.ok()?;
                let room = if block.in_use { 0 } else { block.total() };
                if room >= total {
                    return self.take_hole(block, total);
                }
                largest = largest.max(room);
                at = block.end;
            }
            self.index.set_largest_hole(zone, largest);
            from = zone + 1;
        }
        self.take_top(total)
    }

    #[inline]
    fn take_hole(&mut self, hole: Block, total: usize) -> Option<NonNull<u8>> {
        let end = hole.start + total;
        if end < hole.end {
            self.index.add_block(end);
            self.make_hole(end, hole.end);
        }
        self.hand_out(hole.start, end)
    }

    #[inline]
    fn take_top(&mut self, total: usize) -> Option<NonNull<u8>> {
        let (start, end) = (self.top(), self.top() + total);
        if end > usize::from(self.len) {
            return None;
        }
        self.index.add_block(start);
        self.trail.push(total);
        self.set_top(end);
        self.hand_out(start, end)
    }

    #[inline]
    fn hand_out(&mut self, start: usize, end: usize) -> Option<NonNull<u8>> {
        let block = Block { start, end, in_use: true };
        self.write(block);
        NonNull::new(self.base.wrapping_add(block.payload()))
    }

    #[inline]
    fn make_hole(&mut self, start: usize, end: usize) {
        self.index.add_hole(start, end - start);
        self.write(Block { start, end, in_use: false });
    }

    #[inline]
    fn top(&self) -> usize {
        usize::from(self.top)
    }

    #[inline]
    fn set_top(&mut self, start: usize) {
        let end = usize::from(self.len);
        self.top = start as u16;
        if start < end {
            self.write(Block { start, end, in_use: false });
        }
    }

    /// # Safety
    /// `start` is below the top.
    #[inline]
    unsafe fn read(&self, start: usize) -> Result<Block, CompactError> {
        // SAFETY: `start < top <= len`.
        unsafe { Block::read(self.base, start, self.top()) }
    }

    #[inline]
    fn write(&mut self, block: Block) {
        debug_assert!(block.start < block.end && block.end <= usize::from(self.len));
        // SAFETY: every block is cut from the top or from blocks that `read` found in bounds.
        unsafe { block.write(self.base) }
    }
}
