//! Collections in mappings of their own, so that inspecting leaves the heap as it would be.
//!
//! Each starts with a tag and its length, by which a scan for leaks tells it from the program's memory.

use crate::fact::Fact;
use crate::os::memory;
use allocator_api2::alloc::{AllocError, Allocator, Layout};
use core::ptr::NonNull;
use hashbrown::DefaultHashBuilder;

pub type List<T> = allocator_api2::vec::Vec<T, Pages>;
pub type Map<K, V> = hashbrown::HashMap<K, V, DefaultHashBuilder, Pages>;

/// It is stored XORed with its own address.
const TAG: usize = 0xd1f3_7ab1_e5c4_9e2b;
pub const FACTS: &[Fact] = &[Fact::number("table_tag", TAG)];

fn header(layout: Layout) -> usize {
    layout.align().max(size_of::<[usize; 2]>())
}

#[derive(Clone, Copy, Default)]
pub struct Pages;

// SAFETY: each block is a mapping of its own, valid until it is deallocated.
unsafe impl Allocator for Pages {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        let fits = layout.align() <= memory::page_size();
        let len = header(layout) + layout.size();
        let start = fits.then(|| memory::map_table(len)).flatten().ok_or(AllocError)?;
        // SAFETY: the mapping is new, and has room.
        unsafe { (start as *mut [usize; 2]).write([TAG ^ start, len]) };
        let start = NonNull::new((start + header(layout)) as *mut u8).ok_or(AllocError)?;
        Ok(NonNull::slice_from_raw_parts(start, layout.size()))
    }

    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        let start = block.as_ptr() as usize;
        // SAFETY: the caller gives the block up. If the kernel refuses, it merely stays mapped.
        let _ = unsafe { memory::unmap(start - header(layout)..start + layout.size()) };
    }
}

/// Appends `items` and returns where they are. `None` if memory has run out.
pub fn append<T: Copy>(list: &mut List<T>, items: &[T]) -> Option<core::ops::Range<usize>> {
    list.try_reserve(items.len()).ok()?;
    list.extend_from_slice(items);
    Some(list.len() - items.len()..list.len())
}
