//! jemalloc's `mallocx` and its relatives.

use super::blocks;
use crate::class::Class;
use crate::heap::{self, GRANULE, HEADER};
use crate::process::{self, Call, local::FREE};
use crate::{check, route};
use core::ffi::{c_int, c_void};
use core::ptr::{self, NonNull};

/// The higher bits choose one of jemalloc's caches and arenas, and are ignored.
#[repr(transparent)]
#[derive(Clone, Copy)]
struct Flags(c_int);

impl Flags {
    fn align(self) -> usize {
        1 << (self.0 & 0x3f)
    }

    fn zeroes(self) -> bool {
        self.0 & 0x40 != 0
    }
}

/// What `mallocx` asks for, so that `nallocx` holds wherever the block comes from. None if no block
/// can be so large.
fn real_size(size: usize, align: usize) -> Option<usize> {
    isize::try_from(size.checked_add(align)?).ok()?;
    if !blocks::are_ours() {
        // Its classes are unknown, and its `realloc` may align a tiny block only by its size.
        return Some(size.max(align.min(GRANULE)));
    } else if check::is_on() {
        // The very next byte is guarded.
        return Some(size.max(1));
    }
    let in_heap = || (size + HEADER).next_multiple_of(GRANULE) - HEADER;
    Some(Class::of_aligned(size, align).map_or_else(in_heap, Class::usable))
}

/// Zeroes a block from `start` to its usable end, which is where a later `rallocx` would begin.
///
/// # Safety
/// The block must be null or live, and those bytes unwanted.
unsafe fn zero_from(block: *mut c_void, start: usize) {
    if !block.is_null() {
        // SAFETY: the block is live, and the bytes lie within it.
        unsafe {
            let end = blocks::usable_size(block);
            block.byte_add(start.min(end)).write_bytes(0, end.saturating_sub(start));
        }
    }
}

fn allocate(size: usize, flags: Flags) -> *mut c_void {
    let Some(size) = real_size(size, flags.align()) else { return ptr::null_mut() };
    let block = blocks::allocate(size, flags.align(), flags.zeroes());
    if flags.zeroes() {
        // SAFETY: the block is new.
        unsafe { zero_from(block, size) };
    }
    block
}

/// For what `realloc` cannot do: keep a wide alignment, or leave fresh zero pages untouched.
///
/// # Safety
/// The block must be live, with `old` usable bytes.
unsafe fn move_block(block: *mut c_void, old: usize, size: usize, flags: Flags) -> *mut c_void {
    let roomy = if check::is_on() { size } else { heap::size_to_move_to(old, size) };
    let mut moved = allocate(roomy, flags);
    if moved.is_null() && roomy > size {
        moved = allocate(size, flags);
    }
    if !moved.is_null() {
        // SAFETY: both blocks are live, distinct and at least this long, and the old one is given up.
        unsafe {
            moved.copy_from_nonoverlapping(block, old.min(size));
            blocks::free(block);
        }
    }
    moved
}

#[unsafe(no_mangle)]
extern "C" fn mallocx(size: usize, flags: Flags) -> *mut c_void {
    allocate(size, flags)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rallocx(block: *mut c_void, size: usize, flags: Flags) -> *mut c_void {
    let align = flags.align();
    let Some(size) = real_size(size, align) else { return ptr::null_mut() };
    if blocks::is_plain(align) && !flags.zeroes() {
        // SAFETY: the block is the caller's.
        return unsafe { blocks::reallocate(block, size) };
    }
    // SAFETY: as above.
    let old = unsafe { blocks::usable_size(block) };
    let stays = heap::still_fits(old, size) && block.addr().is_multiple_of(align);
    if old == 0 && !blocks::are_ours() {
        // Nobody knows how much there is to keep.
        ptr::null_mut()
    } else if stays && !check::is_on() {
        block
    } else if align > GRANULE || size / 2 > old {
        // SAFETY: the block is the caller's, and has that size.
        unsafe { move_block(block, old, size, flags) }
    } else {
        // SAFETY: the block is the caller's, and what lies beyond both sizes is not.
        unsafe {
            let resized = blocks::reallocate(block, size);
            zero_from(resized, old.min(size));
            resized
        }
    }
}

/// A block keeps its real size, which tells the caller whether that is enough.
#[unsafe(no_mangle)]
unsafe extern "C" fn xallocx(block: *mut c_void, _size: usize, _extra: usize, _: Flags) -> usize {
    // SAFETY: the block is the caller's.
    unsafe { blocks::usable_size(block) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sallocx(block: *mut c_void, _: Flags) -> usize {
    // SAFETY: the block is the caller's.
    unsafe { blocks::usable_size(block) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dallocx(block: *mut c_void, _: Flags) {
    // SAFETY: the block is the caller's.
    unsafe { blocks::free(block) }
}

/// As for a sized `delete`, only full checking compares the size.
#[unsafe(no_mangle)]
unsafe extern "C" fn sdallocx(block: *mut c_void, size: usize, _: Flags) {
    if !blocks::are_ours() {
        // SAFETY: the block is the caller's.
        unsafe { blocks::free(block) }
    } else if !process::try_free::<FREE>(block.cast())
        && let Some(block) = NonNull::new(block)
    {
        // A request for nothing may have been given a byte.
        route::free(block.cast(), Call::Free, (size != 0).then_some(size));
    }
}

#[unsafe(no_mangle)]
extern "C" fn nallocx(size: usize, flags: Flags) -> usize {
    real_size(size, flags.align()).unwrap_or(0)
}

#[unsafe(no_mangle)]
extern "C" fn tc_nallocx(size: usize, flags: Flags) -> usize {
    real_size(size, flags.align()).unwrap_or(0)
}
