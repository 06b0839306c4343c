//! A heap behind a lock, on raw addresses: what the C calls and the safe types have in common.

use super::lock::Lock;
use super::supply::Supply;
use super::{HeapStats, WalkedBlock};
use crate::heap::{AllocError, HEADER, Heap, Kind, PartlyZeroed, Policy};
use crate::heap::{size_to_move_to, still_fits};
use crate::mistake::Mistake;
use core::ops::Range;
use core::ptr::NonNull;

/// Why a block was left as it was.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum ReallocError {
    OutOfMemory,
    Mistake(Mistake),
}

impl From<Mistake> for ReallocError {
    fn from(mistake: Mistake) -> Self {
        Self::Mistake(mistake)
    }
}

struct State {
    heap: Heap<Supply>,
    /// The heap repairs the damage that it meets, so this remembers it for `check`.
    was_damaged: bool,
}

impl State {
    #[inline]
    fn noting_damage<T>(&mut self, result: Result<T, Mistake>) -> Result<T, Mistake> {
        result.inspect_err(|&mistake| self.was_damaged |= mistake == Mistake::Corrupted)
    }

    #[inline(always)]
    fn allocate(&mut self, size: usize, align: usize) -> Option<NonNull<u8>> {
        match self.heap.allocate(size, align) {
            Err(AllocError::Corrupted) => {
                self.repeat_after_repair(size, align).map(|zeroed| zeroed.block)
            }
            result => result.ok(),
        }
    }

    fn allocate_zeroed(&mut self, size: usize, align: usize) -> Option<PartlyZeroed> {
        match self.heap.allocate_zeroed(size, align) {
            Err(AllocError::Corrupted) => self.repeat_after_repair(size, align),
            result => result.ok(),
        }
    }

    #[cold]
    fn repeat_after_repair(&mut self, size: usize, align: usize) -> Option<PartlyZeroed> {
        self.was_damaged = true;
        self.heap.allocate_zeroed(size, align).ok()
    }

    #[inline(always)]
    fn free(&mut self, address: usize) -> Result<(), Mistake> {
        let result = self.heap.free(address);
        self.noting_damage(result).map(drop)
    }

    fn usable_size(&mut self, address: usize) -> Result<usize, Mistake> {
        let result = self.heap.usable_size(address);
        self.noting_damage(result)
    }

    fn resize(&mut self, address: usize, size: usize) -> Result<bool, Mistake> {
        let result = self.heap.resize(address, size);
        self.noting_damage(result)
    }
}

/// Dropping it frees every block, and gives a growable heap's memory back.
pub struct SharedHeap(Lock<State>);

impl SharedHeap {
    /// A heap that maps memory as it needs it, and none until then.
    pub const fn growable(policy: Policy) -> Self {
        Self::around(Heap::new(Supply::mapped(), policy))
    }

    /// None if the buffer is too small.
    ///
    /// # Safety
    /// The buffer must be writable and left to the heap for as long as that lives.
    pub unsafe fn in_buffer(buffer: Range<usize>, policy: Policy) -> Option<Self> {
        // SAFETY: passed on to the caller.
        let heap = unsafe { Heap::in_buffer(buffer, policy) }?;
        Some(Self::around(heap.with_source(Supply::NONE)))
    }

    const fn around(heap: Heap<Supply>) -> Self {
        Self(Lock::new(State { heap, was_damaged: false }))
    }

    /// Runs `look` under the lock, for a consistent view. It must not call this heap.
    pub fn with_heap<T>(&self, look: impl FnOnce(&mut Heap<Supply>) -> T) -> T {
        look(&mut self.0.lock().heap)
    }

    pub fn is_growable(&self) -> bool {
        self.with_heap(|heap| heap.source().can_grow())
    }

    /// `align` must be a power of two.
    #[inline(always)]
    pub fn allocate(&self, size: usize, align: usize) -> Option<NonNull<u8>> {
        self.0.lock().allocate(size, align)
    }

    pub fn allocate_zeroed(&self, size: usize, align: usize) -> Option<NonNull<u8>> {
        let block = self.0.lock().allocate_zeroed(size, align);
        block.map(PartlyZeroed::finish)
    }

    #[inline(always)]
    pub fn free(&self, address: usize) -> Result<(), Mistake> {
        self.0.lock().free(address)
    }

    pub fn usable_size(&self, address: usize) -> Result<usize, Mistake> {
        self.0.lock().usable_size(address)
    }

    /// Resizes `block` in place, or moves it to a multiple of `align`.
    pub fn reallocate(
        &self,
        block: NonNull<u8>,
        size: usize,
        align: usize,
    ) -> Result<NonNull<u8>, ReallocError> {
        let (mut state, address) = (self.0.lock(), block.addr().get());
        let usable = state.usable_size(address)?;
        // Headroom saves copying, but a buffer has no bytes to spare for it.
        let roomy = state.heap.source().can_grow();
        if (roomy && still_fits(usable, size)) || state.resize(address, size)? {
            return Ok(block);
        }
        let with_headroom = roomy.then(|| state.allocate(size_to_move_to(usable, size), align));
        let moved = with_headroom.flatten().or_else(|| state.allocate(size, align));
        let moved = moved.ok_or(ReallocError::OutOfMemory)?;
        // SAFETY: both blocks are in use, distinct and at least this long.
        unsafe { moved.copy_from_nonoverlapping(block, usable.min(size)) };
        // The block was verified above, so only damage elsewhere, now repaired, can refuse it.
        _ = state.free(address).or_else(|_| state.free(address));
        Ok(moved)
    }

    pub fn stats(&self) -> HeapStats {
        let usage = self.with_heap(|heap| heap.usage());
        let headers = usage.used_blocks * HEADER;
        HeapStats {
            heap_bytes: usage.used_bytes + usage.free_bytes,
            live_bytes: usage.used_bytes - headers,
            live_blocks: usage.used_blocks,
            free_bytes: usage.free_bytes,
            free_blocks: usage.free_blocks,
            top_free_bytes: usage.top_bytes,
            metadata_bytes: headers + usage.table_bytes + size_of::<Self>(),
        }
    }

    pub fn largest_free(&self) -> usize {
        self.with_heap(Heap::largest_free)
    }

    /// The blocks in address order. Each step takes the lock afresh, so the heap may be used
    /// between steps.
    pub fn blocks(&self) -> impl Iterator<Item = WalkedBlock> {
        let mut address = 0;
        core::iter::from_fn(move || {
            let block = self.with_heap(|heap| heap.block_after(address))?;
            address = block.payload.addr().get();
            let usable_size = block.extent.len() - HEADER;
            Some(WalkedBlock { address, usable_size, in_use: block.kind != Kind::Free })
        })
    }

    /// Fails if the heap is damaged, or has been since the last reset.
    pub fn check(&self) -> Result<(), Mistake> {
        let state = self.0.lock();
        if state.was_damaged { Err(Mistake::Corrupted) } else { state.heap.check() }
    }

    /// Frees every block, and keeps the memory.
    pub fn reset(&self) {
        let mut state = self.0.lock();
        state.heap.reset();
        state.was_damaged = false;
    }
}

impl Drop for SharedHeap {
    fn drop(&mut self) {
        // SAFETY: blocks end with their heap, and mappings are never granted around a gap.
        unsafe { self.0.get_mut().heap.release() };
    }
}
