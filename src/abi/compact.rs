//! The compact arena's C calls.

use core::ffi::c_void;
use core::ptr::{self, NonNull};

use super::status::mymalloc_status::{self, *};
use crate::compact::{CompactError, RawArena};

/// A compact arena: first-fit in a caller's buffer, with a header of one byte on blocks of up to
/// 62 bytes and of two on larger ones. All other bookkeeping is in this caller-owned handle.
///
/// The arena is single-threaded: it takes no lock. Its blocks are unaligned: store anything wider
/// than a byte with memcpy. It makes no operating-system call, and needs no destroying.
#[repr(C)]
pub struct mymalloc_compact {
    opaque: [u64; 16],
}

const _: () = assert!(size_of::<RawArena>() <= size_of::<mymalloc_compact>());
const _: () = assert!(align_of::<RawArena>() <= align_of::<mymalloc_compact>());

impl From<CompactError> for mymalloc_status {
    fn from(error: CompactError) -> Self {
        match error {
            CompactError::BufferTooSmall => MYMALLOC_BUFFER_TOO_SMALL,
            CompactError::BufferTooLarge => MYMALLOC_BUFFER_TOO_LARGE,
            CompactError::DoubleFree => MYMALLOC_DOUBLE_FREE,
            CompactError::InteriorPointer => MYMALLOC_INTERIOR_POINTER,
            CompactError::ForeignPointer => MYMALLOC_FOREIGN_POINTER,
            CompactError::Corrupted => MYMALLOC_CORRUPTED,
        }
    }
}

/// Makes `arena` manage the `size` bytes at `buffer`, all free. Calling it again empties the arena.
///
/// `size` runs from 2 to 16,383; outside that the result is `MYMALLOC_BUFFER_TOO_SMALL` or
/// `MYMALLOC_BUFFER_TOO_LARGE`. NULL is `MYMALLOC_INVALID_ARGUMENT`.
///
/// # Safety
/// The buffer must stay valid, and be written only through its blocks, while the arena is used.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mymalloc_compact_init(
    arena: *mut mymalloc_compact,
    buffer: *mut c_void,
    size: usize,
) -> mymalloc_status {
    let Some(buffer) = NonNull::new(buffer.cast()).filter(|_| !arena.is_null()) else {
        return MYMALLOC_INVALID_ARGUMENT;
    };
    // SAFETY: the caller's contract.
    match unsafe { RawArena::new(buffer, size) } {
        Ok(raw) => {
            // SAFETY: the handle is the caller's to give, and has room.
            unsafe { arena.cast::<RawArena>().write(raw) };
            MYMALLOC_OK
        }
        Err(error) => error.into(),
    }
}

/// Allocates `size` unaligned bytes. Gives NULL when `size` is 0 or no free block is large enough.
///
/// # Safety
/// `arena` must be initialised or all zero, and not in use by another thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mymalloc_compact_alloc(
    arena: *mut mymalloc_compact,
    size: usize,
) -> *mut c_void {
    // SAFETY: the caller's contract.
    let arena = unsafe { arena.cast::<RawArena>().as_mut() };
    arena.and_then(|arena| arena.alloc(size)).map_or(ptr::null_mut(), |block| block.as_ptr().cast())
}

/// Frees a block and merges it with its free neighbours. Freeing NULL does nothing.
///
/// A pointer into free memory is `MYMALLOC_DOUBLE_FREE`, one inside a block in use
/// `MYMALLOC_INTERIOR_POINTER`, and one outside the buffer `MYMALLOC_FOREIGN_POINTER`.
///
/// # Safety
/// `arena` must be initialised or all zero, and not in use by another thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mymalloc_compact_free(
    arena: *mut mymalloc_compact,
    ptr: *mut c_void,
) -> mymalloc_status {
    // SAFETY: the caller's contract.
    match unsafe { arena.cast::<RawArena>().as_mut() } {
        None => MYMALLOC_INVALID_ARGUMENT,
        Some(_) if ptr.is_null() => MYMALLOC_OK,
        Some(arena) => arena.free(ptr.cast()).map_or_else(Into::into, |()| MYMALLOC_OK),
    }
}
