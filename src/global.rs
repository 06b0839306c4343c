//! The process allocator as Rust's global allocator.

use crate::heap::GRANULE;
use crate::process::local::{FREE, MALLOC};
use crate::process::{self, Call};
use crate::route;
use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

/// The process allocator, for `#[global_allocator]`.
///
/// ```
/// #[global_allocator]
/// static ALLOCATOR: mymalloc::MyMalloc = mymalloc::MyMalloc;
///
/// let squares: Vec<u64> = (0..1000).map(|n| n * n).collect();
/// assert_eq!(squares[12], 144);
/// ```
#[derive(Clone, Copy, Default, Debug)]
pub struct MyMalloc;

fn raw(block: Option<NonNull<u8>>) -> *mut u8 {
    block.map_or(ptr::null_mut(), NonNull::as_ptr)
}

/// Whichever fast path suits.
#[inline(always)]
fn try_allocate(size: usize, align: usize) -> Option<NonNull<u8>> {
    match align {
        ..=GRANULE => process::try_allocate::<MALLOC>(size)
            .or_else(|| process::try_allocate_block::<MALLOC>(size)),
        _ => process::try_allocate_aligned::<MALLOC>(size, align),
    }
}

#[inline(never)]
fn allocate_slowly(size: usize, align: usize) -> *mut u8 {
    raw(route::allocate(size, align, false))
}

#[inline(never)]
fn reallocate_slowly(block: *mut u8, size: usize) -> *mut u8 {
    raw(NonNull::new(block).and_then(|block| route::reallocate(block, size)))
}

#[inline(never)]
fn free_slowly(block: *mut u8) {
    if let Some(block) = NonNull::new(block) {
        route::free(block, Call::Free, None);
    }
}

// SAFETY: the process allocator returns distinct blocks of the size and alignment asked for, and
// never unwinds. The methods are not inlined into other crates, whose code cannot always reach our
// thread-local words.
unsafe impl GlobalAlloc for MyMalloc {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (size, align) = (layout.size(), layout.align());
        try_allocate(size, align).map_or_else(|| allocate_slowly(size, align), NonNull::as_ptr)
    }

    #[inline(never)]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let (size, align) = (layout.size(), layout.align());
        let Some(object) = try_allocate(size, align) else {
            return raw(route::allocate(size, align, true));
        };
        // SAFETY: the object has at least this many bytes.
        unsafe { object.write_bytes(0, size) };
        object.as_ptr()
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        if !process::try_free::<FREE>(block) {
            free_slowly(block);
        }
    }

    #[inline(never)]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        if layout.align() <= GRANULE {
            let quickly =
                NonNull::new(block).and_then(|block| process::try_reallocate(block, size));
            return quickly.map_or_else(|| reallocate_slowly(block, size), NonNull::as_ptr);
        }
        let moved = raw(route::allocate(size, layout.align(), false));
        if !moved.is_null() {
            // SAFETY: both blocks are live, distinct and at least this long.
            unsafe { moved.copy_from_nonoverlapping(block, layout.size().min(size)) };
            free_slowly(block);
        }
        moved
    }
}
