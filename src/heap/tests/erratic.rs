//! A source that does all that a source may.

use crate::heap::{Grant, Reopen, Reserved, Source, View};
use core::ops::Range;
use core::ptr::NonNull;

pub const PAGE: usize = 4096;
pub const FOREIGN: u8 = 0xF0;

/// A pretend break in a private buffer, which now and then skips some bytes or refuses a call.
pub struct Erratic {
    buffer: Vec<u8>,
    top: usize,
    last_end: Option<usize>,
    pub foreign: Vec<Range<usize>>,
    random: fastrand::Rng,
    /// Tables are emptied but never freed, as readers without the lock need.
    tables: Vec<Vec<u8>>,
    pub views: Vec<NonNull<View>>,
    /// Holes that stand for unmapped ones.
    closed: Vec<Reserved>,
    pub reopened: usize,
}

pub fn slice<'a>(range: Range<usize>) -> &'a mut [u8] {
    // SAFETY: tests pass only ranges of memory that they own.
    unsafe { core::slice::from_raw_parts_mut(range.start as *mut u8, range.len()) }
}

impl Erratic {
    pub fn new(seed: u64) -> Self {
        let mut buffer = vec![0; 48 << 20];
        let top = buffer.as_mut_ptr() as usize + seed as usize % 100;
        let random = fastrand::Rng::with_seed(seed);
        Self {
            buffer,
            top,
            last_end: None,
            foreign: vec![],
            random,
            tables: vec![],
            views: vec![],
            closed: vec![],
            reopened: 0,
        }
    }

    /// Keeps a hole until the heap asks for it, which must not write to its pages meanwhile.
    pub fn close(&mut self, hole: Reserved) {
        slice(hole.pages.clone()).fill(FOREIGN);
        self.closed.push(hole);
    }
}

// SAFETY: each part of the zeroed buffer is granted once, and zeroed again when it comes back.
unsafe impl Source for Erratic {
    fn page_size(&self) -> usize {
        PAGE
    }

    fn grow(&mut self, bytes: usize) -> Option<Grant> {
        let skip = if self.random.u8(..6) == 0 { self.random.usize(1..9000) } else { 0 };
        let memory = self.top + skip..(self.top + skip + bytes + PAGE).next_multiple_of(PAGE);
        if memory.end > self.buffer.as_ptr_range().end as usize {
            return None;
        }
        slice(self.top..memory.start).fill(FOREIGN);
        self.foreign.push(self.top..memory.start);
        self.top = memory.end;
        let follows = self.last_end.replace(memory.end).filter(|_| self.random.u8(..4) != 0);
        Some(Grant { memory, follows })
    }

    unsafe fn shrink(&mut self, memory: Range<usize>) -> bool {
        let at_top = memory.end == self.top;
        if at_top {
            (self.top, self.last_end) = (memory.start, Some(memory.start));
            slice(memory).fill(0);
        }
        at_top
    }

    unsafe fn discard(&mut self, pages: Range<usize>) -> bool {
        let obliging = self.random.u8(..5) != 0;
        if obliging {
            slice(pages).fill(0);
        }
        obliging
    }

    fn new_table(&mut self, bytes: usize) -> Option<usize> {
        self.tables.push(vec![0; bytes + PAGE]);
        self.tables.last_mut().map(|table| (table.as_mut_ptr() as usize).next_multiple_of(PAGE))
    }

    unsafe fn drop_table(&mut self, table: Range<usize>) {
        slice(table.start + size_of::<View>()..table.end).fill(0);
    }

    fn reopen(&mut self, which: Reopen) -> Option<Reserved> {
        let index = self.closed.iter().position(|hole| match which {
            Reopen::Holding(bytes) => hole.block.len() >= bytes,
            Reopen::Before(address) => hole.block.end == address,
        })?;
        let hole = self.closed.swap_remove(index);
        assert!(slice(hole.pages.clone()).iter().all(|&byte| byte == FOREIGN));
        slice(hole.pages.clone()).fill(0);
        self.reopened += 1;
        Some(hole)
    }

    fn publish(&mut self, view: NonNull<View>) {
        self.views.push(view);
    }
}
