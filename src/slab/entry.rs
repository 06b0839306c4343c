//! A free object as a cache holds it, and the byte that says whether the program has it.

use crate::heap::{CACHED, STATE_OFFSET};
use core::ptr::NonNull;
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::Relaxed;

/// For an object in a slab this lies in the descriptor, and for a heap block in its header.
#[repr(transparent)]
pub struct State(AtomicU8);

impl State {
    pub const LIVE: u8 = 0;
    /// Live, and far too large, because `realloc` had no smaller object to move it to.
    pub const OVERSIZED: u8 = 1;
    pub const FREE: u8 = CACHED;
    /// Of an object in a dissolved slab: its memory is the heap's again.
    pub const GONE: u8 = CACHED + 1;

    pub fn new(value: u8) -> Self {
        Self(AtomicU8::new(value))
    }

    #[inline(always)]
    pub fn get(&self) -> u8 {
        self.0.load(Relaxed)
    }

    /// `get() == LIVE` in one instruction less, as the compiler never folds an atomic load.
    #[inline(always)]
    pub fn is_live(&self) -> bool {
        #[cfg(all(target_arch = "x86_64", not(loom)))]
        // SAFETY: a load of the byte, which is what a relaxed load is.
        unsafe {
            core::arch::asm!("cmp byte ptr [{}], {}", "jne {}", in(reg) self, const Self::LIVE,
                label { return false }, options(nostack, readonly));
            true
        }
        #[cfg(not(all(target_arch = "x86_64", not(loom))))]
        (self.get() == Self::LIVE)
    }

    #[inline(always)]
    pub fn set(&self, value: u8) {
        self.0.store(value, Relaxed);
    }

    /// # Safety
    /// `block` must be a heap block, which stays in use for as long as the state is.
    #[inline(always)]
    pub unsafe fn of_block(block: NonNull<u8>) -> &'static Self {
        // SAFETY: the byte is part of the block's header.
        unsafe { block.sub(STATE_OFFSET).cast().as_ref() }
    }
}

/// Whoever has an entry has the object, and so keeps its state valid.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Entry {
    pub object: NonNull<u8>,
    pub state: &'static State,
}

impl Entry {
    #[inline(always)]
    pub fn address(self) -> usize {
        self.object.as_ptr() as usize
    }

    /// Whether the object is a heap block of its own.
    #[inline(always)]
    pub fn is_block(self) -> bool {
        core::ptr::from_ref(self.state) as usize == self.address() - STATE_OFFSET
    }
}
