//! The state of an object: one byte, kept apart from the object, where programs do not write.

use super::sync::AtomicU8;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Free: on its owner's stack, or waiting in the slab.
pub const FREE: u8 = 0;
/// The program has it.
pub const LIVE: u8 = 1;
/// Freed by another thread and waiting in the slab; never on a stack.
pub const RETURNED: u8 = 2;
/// Free, but on the stack of a thread other than the owner. Also pads a slab's last group.
pub const LENT: u8 = 3;
/// Like `FREE`, and never used: its memory is still zero.
pub const ZEROED: u8 = 4;

/// States are scanned this many at a time.
pub const GROUP: usize = if cfg!(loom) { 2 } else { 64 };

#[repr(transparent)]
pub struct State(AtomicU8);

impl State {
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
            core::arch::asm!("cmp byte ptr [{}], {}", "jne {}", in(reg) self, const LIVE,
                label { return false }, options(nostack, readonly));
            true
        }
        #[cfg(not(all(target_arch = "x86_64", not(loom))))]
        (self.get() == LIVE)
    }

    #[inline(always)]
    pub fn set(&self, value: u8) {
        self.0.store(value, Relaxed);
    }

    #[inline(always)]
    pub fn set_all(states: &[Self], value: u8) {
        #[cfg(all(target_arch = "x86_64", not(loom)))]
        if let Some(last) = states.len().checked_sub(16) {
            // SAFETY: each store stays within the slice, and on x86-64 it is as good as sixteen
            // relaxed stores of one byte. SSE2 is always present.
            let store = |offset: usize| unsafe {
                core::arch::asm!("movdqu [{}], {}", in(reg) states.as_ptr().add(offset),
                    in(xmm_reg) core::arch::x86_64::_mm_set1_epi8(value as i8),
                    options(nostack, preserves_flags));
            };
            (0..last.div_ceil(16)).for_each(|index| store(index * 16));
            return store(last);
        }
        states.iter().for_each(|state| state.set(value));
    }

    /// Frees the object for whichever thread scans next, which then sees all writes to it.
    #[inline(always)]
    pub fn publish_returned(&self) {
        self.0.store(RETURNED, Release);
    }
}

/// One bit for each state of a group.
#[derive(Clone, Copy)]
pub struct Scan {
    odd: u64,
    high: u64,
}

impl Scan {
    #[cfg(all(target_arch = "x86_64", not(loom)))]
    #[inline(always)]
    pub fn of(group: &[State; GROUP]) -> Self {
        use core::arch::x86_64::{__m128i, _mm_movemask_epi8, _mm_slli_epi16};
        let (mut odd, mut high) = (0, 0);
        for offset in (0..GROUP).step_by(16) {
            // SAFETY: the load stays within the group, and on x86-64 it is as good as sixteen
            // acquiring loads of one byte. SSE2 is always present.
            unsafe {
                let bytes: __m128i;
                core::arch::asm!("movdqu {}, [{}]", out(xmm_reg) bytes,
                    in(reg) group.as_ptr().add(offset), options(nostack, preserves_flags, readonly));
                odd |= (_mm_movemask_epi8(_mm_slli_epi16(bytes, 7)) as u64) << offset;
                high |= (_mm_movemask_epi8(_mm_slli_epi16(bytes, 6)) as u64) << offset;
            }
        }
        super::sync::fence(Acquire);
        Self { odd, high }
    }

    #[cfg(not(all(target_arch = "x86_64", not(loom))))]
    #[inline]
    pub fn of(group: &[State; GROUP]) -> Self {
        let (mut odd, mut high) = (0, 0);
        for (index, state) in group.iter().enumerate() {
            let value = u64::from(state.get());
            odd |= (value & 1) << index;
            high |= (value >> 1 & 1) << index;
        }
        super::sync::fence(Acquire);
        Self { odd, high }
    }

    /// `FREE`, `ZEROED` or `RETURNED`.
    #[inline(always)]
    pub fn available(self) -> u64 {
        !self.odd & (!0 >> (64 - GROUP))
    }

    #[inline(always)]
    pub fn returned(self) -> u64 {
        !self.odd & self.high
    }

    pub fn live(self) -> u64 {
        self.odd & !self.high
    }
}
