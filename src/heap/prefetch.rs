//! In a large heap each header, link and start bit is a cache miss. Asking for them all up front
//! lets the misses overlap.

use super::block::{Free, GRANULE, HEADER};
use super::region::Region;

/// A smaller region is likely to be in the cache already.
const LARGE_GRANULES: u32 = ((16 << 20) / GRANULE) as u32;

/// Any address will do: a prefetch never faults.
#[inline(always)]
fn prefetch(_address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64.
    unsafe {
        use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(_address as *const i8);
    }
}

impl Region {
    #[inline(always)]
    fn prefetch_block(&self, at: u32) {
        // Header and links straddle two cache lines in one block out of four.
        prefetch(self.blocks.address(at).wrapping_sub(HEADER));
        prefetch(self.blocks.address(at) + HEADER);
    }

    /// What freeing the block at `address`, which the region contains, will touch first.
    #[inline(always)]
    pub(super) fn prefetch_for_free(&mut self, address: usize) {
        if self.blocks.end >= LARGE_GRANULES {
            let at = ((address - self.blocks.base) / GRANULE) as u32;
            self.prefetch_block(at);
            prefetch(self.starts.address_of(at));
            self.list.near(at).inspect(|&hole| self.prefetch_block(hole));
        }
    }

    /// What cutting `hole` at `end` will touch.
    #[inline(always)]
    pub(super) fn prefetch_for_cut(&self, hole: Free, end: u32) {
        if self.blocks.end >= LARGE_GRANULES {
            prefetch(self.starts.address_of(hole.at));
            prefetch(self.starts.address_of(end));
            self.prefetch_block(end);
            self.prefetch_block(hole.prev().get());
            self.prefetch_block(hole.next().get());
        }
    }
}
