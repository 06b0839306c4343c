//! Collections in mappings of their own, so that inspecting leaves the heap as it would be.

use crate::os::memory;
use allocator_api2::alloc::{AllocError, Allocator, Layout};
use core::ptr::NonNull;
use hashbrown::DefaultHashBuilder;

pub type List<T> = allocator_api2::vec::Vec<T, Pages>;
pub type Map<K, V> = hashbrown::HashMap<K, V, DefaultHashBuilder, Pages>;

#[derive(Clone, Copy, Default)]
pub struct Pages;

// SAFETY: each block is a mapping of its own, valid until it is deallocated.
unsafe impl Allocator for Pages {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        let fits = layout.align() <= memory::page_size();
        let start = fits.then(|| memory::map_table(layout.size())).flatten();
        let start = start.and_then(|start| NonNull::new(start as *mut u8)).ok_or(AllocError)?;
        Ok(NonNull::slice_from_raw_parts(start, layout.size()))
    }

    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        let start = block.as_ptr() as usize;
        // SAFETY: the caller gives the block up. If the kernel refuses, it merely stays mapped.
        let _ = unsafe { memory::unmap(start..start + layout.size()) };
    }
}

/// Appends `items` and returns where they are. `None` if memory has run out.
pub fn append<T: Copy>(list: &mut List<T>, items: &[T]) -> Option<core::ops::Range<usize>> {
    list.try_reserve(items.len()).ok()?;
    list.extend_from_slice(items);
    Some(list.len() - items.len()..list.len())
}
