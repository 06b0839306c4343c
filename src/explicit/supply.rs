//! One source type for both kinds of explicit heap.

use crate::backing::{SMALL_STEP, System};
use crate::heap::{Grant, Source};
use crate::options::{HugePages, options};
use crate::os::{huge_pages, memory};
use core::ops::Range;

/// A heap this large, and growing by requests this small, touches all of its huge pages anyway.
const HUGE_PAGES_FROM: usize = 16 << 20;
const DENSE_REQUEST: usize = 128 << 10;

/// Mappings for a growable heap; nothing for a heap in a buffer.
pub struct Supply(Option<System>);

impl Supply {
    pub const NONE: Self = Self(None);

    pub const fn mapped() -> Self {
        let mut system = System::mapped();
        // A program may hold thousands of heaps.
        system.min_step = SMALL_STEP;
        Self(Some(system))
    }

    pub fn can_grow(&self) -> bool {
        self.0.is_some()
    }
}

// SAFETY: whatever is granted comes from `System`, and goes back to it.
unsafe impl Source for Supply {
    fn page_size(&self) -> usize {
        memory::page_size()
    }

    fn grow(&mut self, bytes: usize) -> Option<Grant> {
        let system = self.0.as_mut()?;
        let grant = system.grow(bytes)?;
        let wanted = match options().huge_pages {
            HugePages::Auto => system.granted >= HUGE_PAGES_FROM && bytes <= DENSE_REQUEST,
            HugePages::Always => system.granted > huge_pages::size(),
            HugePages::Never => false,
        };
        if wanted {
            huge_pages::request(grant.memory.clone());
        }
        Some(grant)
    }

    unsafe fn shrink(&mut self, memory: Range<usize>) -> bool {
        // SAFETY: passed on to the caller.
        self.0.as_mut().is_some_and(|system| unsafe { system.shrink(memory) })
    }

    unsafe fn discard(&mut self, pages: Range<usize>) -> bool {
        // SAFETY: passed on to the caller.
        self.0.as_mut().is_some_and(|system| unsafe { system.discard(pages) })
    }

    fn new_table(&mut self, bytes: usize) -> Option<usize> {
        self.0.as_mut()?.new_table(bytes)
    }

    unsafe fn drop_table(&mut self, table: Range<usize>) {
        if let Some(system) = &mut self.0 {
            // SAFETY: passed on to the caller.
            unsafe { system.drop_table(table) }
        }
    }
}
