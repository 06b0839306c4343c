//! Very large blocks, each in a mapping of its own, which `mremap` grows without copying.
//!
//! ```text
//! | padding | size|1 | payload ...                    |
//! ^ page boundary                                     ^ page boundary
//! ```

use crate::backing;
use crate::heap::{GRANULE, HEADER};
use crate::mistake::Mistake;
use crate::os::memory;
use core::ops::Range;
use core::ptr::NonNull;

/// Further blocks go to the heap, which keeps the kernel's list of mappings short.
pub const MAX_MAPPINGS: usize = 256;
const REMEMBERED_FREES: usize = 16;

#[derive(Clone, Copy)]
pub struct Mapping {
    start: usize,
    pub payload: usize,
    end: usize,
}

impl Mapping {
    pub fn pages(&self) -> Range<usize> {
        self.start..self.end
    }

    pub fn usable(&self) -> usize {
        self.end - self.payload
    }

    fn header(&self) -> (*mut usize, usize) {
        ((self.payload - HEADER) as *mut usize, (self.usable() + GRANULE) | 1)
    }

    fn is_intact(&self) -> bool {
        let (place, value) = self.header();
        // SAFETY: the header is inside the mapping, before the payload.
        unsafe { *place == value }
    }

    fn stamped(self) -> Self {
        let (place, value) = self.header();
        // SAFETY: the header is inside the mapping, before the payload.
        unsafe { *place = value };
        self
    }
}

pub struct Mappings {
    count: usize,
    pub bytes: usize,
    /// The highest that `count` and `bytes` have been.
    pub most: usize,
    pub most_bytes: usize,
    /// Payloads freed lately, so that a second free can be called by its name.
    freed: [usize; REMEMBERED_FREES],
    /// The first `count`, sorted by address.
    entries: [Mapping; MAX_MAPPINGS],
}

impl Mappings {
    pub const fn new() -> Self {
        let entries = [Mapping { start: 0, payload: 0, end: 0 }; MAX_MAPPINGS];
        Self { count: 0, bytes: 0, most: 0, most_bytes: 0, freed: [0; REMEMBERED_FREES], entries }
    }

    pub fn all(&self) -> &[Mapping] {
        self.entries.get(..self.count).unwrap_or_default()
    }

    fn insert(&mut self, mapping: Mapping) -> Option<NonNull<u8>> {
        let index = self.all().partition_point(|other| other.start < mapping.start);
        let moved = self.entries.get_mut(index..=self.count)?;
        *moved.last_mut()? = mapping.stamped();
        moved.rotate_right(1);
        self.count += 1;
        self.bytes += mapping.pages().len();
        self.most = self.most.max(self.count);
        self.most_bytes = self.most_bytes.max(self.bytes);
        NonNull::new(mapping.payload as *mut u8)
    }

    /// Forgets a mapping; unmapping it is left to the caller.
    pub fn remove(&mut self, mapping: Mapping) {
        let index = self.all().partition_point(|other| other.start < mapping.start);
        if let Some(moved @ [_, ..]) = self.entries.get_mut(index..self.count) {
            moved.rotate_left(1);
            self.count -= 1;
            self.bytes -= mapping.pages().len();
            self.freed.rotate_right(1);
            self.freed[0] = mapping.payload;
        }
    }

    /// A zeroed block.
    pub fn allocate(&mut self, size: usize, align: usize) -> Option<NonNull<u8>> {
        let align = align.max(GRANULE);
        let len = size.max(1).checked_add(align)?.checked_next_multiple_of(memory::page_size())?;
        if self.count == MAX_MAPPINGS || len > isize::MAX as usize {
            return None;
        }
        let start = backing::map(0, len)?;
        self.insert(Mapping { start, payload: (start + align) & !(align - 1), end: start + len })
    }

    /// Looks at every header, and changes nothing.
    pub fn check(&self) -> Result<(), Mistake> {
        self.all().iter().all(Mapping::is_intact).then_some(()).ok_or(Mistake::Corrupted)
    }

    /// A damaged header is rewritten, so that the heap is sound once the mistake is reported.
    pub fn verify(&self, address: usize) -> Result<Mapping, Mistake> {
        let found = self.all().get(self.all().partition_point(|other| other.end <= address));
        match found.filter(|mapping| mapping.start <= address) {
            Some(&mapping) if mapping.payload == address && mapping.is_intact() => Ok(mapping),
            Some(&mapping) if mapping.payload == address => {
                mapping.stamped();
                Err(Mistake::Corrupted)
            }
            Some(_) => Err(Mistake::InteriorPointer),
            None if self.freed.contains(&address) => Err(Mistake::DoubleFree),
            None => Err(Mistake::ForeignPointer),
        }
    }

    /// On failure the block is as it was.
    pub fn resize(&mut self, old: Mapping, size: usize) -> Option<NonNull<u8>> {
        let (offset, old_len) = (old.payload - old.start, old.pages().len());
        let len = size.checked_add(offset)?.checked_next_multiple_of(memory::page_size())?;
        // SAFETY: the mapping is ours, and its entry is replaced before the lock is released.
        let remap = || unsafe { memory::remap(old.pages(), len) };
        let start = backing::charged(len.saturating_sub(old_len), remap)?;
        backing::refund(old_len.saturating_sub(len));
        self.remove(old);
        self.insert(Mapping { start, payload: start + offset, end: start + len })
    }
}
