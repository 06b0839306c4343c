//! The holes of a heap that have been unmapped.

use crate::backing;
use crate::heap::{Reopen, Reserved};
use crate::os::{Errno, huge_pages, memory};
use core::ops::Range;
use core::ptr::NonNull;

/// A quarter of the mappings that the kernel allows a process by default.
const MAX_GAPS: usize = 1 << 14;

#[derive(Clone)]
struct Gap {
    block: Range<usize>,
    pages: Range<usize>,
}

#[derive(Default)]
pub struct Gaps {
    /// A mapping of `room` bytes, which holds `count` gaps in address order.
    list: usize,
    room: usize,
    count: usize,
    /// The pages that are being unmapped outside the lock, and are not listed yet.
    pub unmapping: Range<usize>,
}

impl Gaps {
    fn all(&mut self) -> &mut [Gap] {
        let first = NonNull::new(self.list as *mut Gap).unwrap_or(NonNull::dangling());
        // SAFETY: so many have been written.
        unsafe { NonNull::slice_from_raw_parts(first, self.count).as_mut() }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Makes sure that one more can be added.
    fn make_room(&mut self) -> bool {
        if self.count * size_of::<Gap>() == self.room && self.count < MAX_GAPS {
            let room = self.room + memory::page_size();
            let grown = match self.room {
                0 => memory::map_table(room),
                // SAFETY: the mapping is the list's alone.
                _ => unsafe { memory::remap(self.list..self.list + self.room, room) },
            };
            grown.inspect(|&list| (self.list, self.room) = (list, room));
        }
        self.count * size_of::<Gap>() < self.room
    }

    /// Takes over a hole whose pages have been unmapped. That has left room for the list even under
    /// a limit, unless another thread was quicker, in which case the hole stays fenced off for good.
    pub fn add(&mut self, Reserved { block, pages, .. }: Reserved) {
        let start = pages.start;
        if self.make_room() {
            let index = self.first_above(start);
            // SAFETY: the place is within the list.
            unsafe { (self.list as *mut Gap).add(self.count).write(Gap { block, pages }) };
            self.count += 1;
            self.all().get_mut(index..).unwrap_or_default().rotate_right(1);
        }
    }

    pub fn is_full(&self) -> bool {
        self.count >= MAX_GAPS
    }

    fn first_above(&mut self, address: usize) -> usize {
        self.all().partition_point(|gap| gap.pages.end <= address)
    }

    /// The pages of the lowest gap that ends above `address`.
    pub fn above(&mut self, address: usize) -> Option<Range<usize>> {
        let index = self.first_above(address);
        self.all().get(index).map(|gap| gap.pages.clone())
    }

    /// The gap that has `address`.
    pub fn around(&mut self, address: usize) -> Option<Range<usize>> {
        let mut candidates = self.above(address).into_iter().chain([self.unmapping.clone()]);
        candidates.find(|pages| pages.contains(&address))
    }

    /// Maps a gap again, unless something else has moved in or memory is short.
    pub fn reopen(&mut self, which: Reopen) -> Option<Reserved> {
        let gaps = self.all();
        let wanted = gaps.iter().enumerate().filter(|(_, gap)| match which {
            Reopen::Holding(bytes) => gap.block.len() >= bytes,
            Reopen::Before(address) => gap.block.end == address,
        });
        let mut tried =
            wanted.map(|(index, gap)| backing::map_at(gap.pages.clone()).map(|()| index));
        let index = tried.find(|outcome| *outcome != Err(Errno(libc::EEXIST)))?.ok()?;
        let Gap { block, pages } = gaps.get(index)?.clone();
        gaps.get_mut(index..)?.rotate_left(1);
        self.count -= 1;
        huge_pages::avoid(pages.clone());
        Some(Reserved { block, pages, ..Reserved::default() })
    }
}
