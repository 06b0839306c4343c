//! The result codes of the calls that report mistakes instead of aborting.

use crate::mistake::Mistake;
use core::ffi::{CStr, c_char, c_int};

/// The outcome of a call: `MYMALLOC_OK`, or the mistake. A call that fails changes nothing.
#[repr(C)]
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum mymalloc_status {
    /// The call did what was asked.
    MYMALLOC_OK = 0,
    /// The block is already free.
    MYMALLOC_DOUBLE_FREE = 1,
    /// The pointer is inside a block, not at its start.
    MYMALLOC_INTERIOR_POINTER = 2,
    /// The pointer does not belong to this heap or arena.
    MYMALLOC_FOREIGN_POINTER = 3,
    /// A header or a free-list link has been overwritten.
    MYMALLOC_CORRUPTED = 4,
    /// A required argument is NULL or out of range.
    MYMALLOC_INVALID_ARGUMENT = 5,
    /// The buffer is larger than the format can describe.
    MYMALLOC_BUFFER_TOO_LARGE = 6,
    /// The buffer cannot hold a single block.
    MYMALLOC_BUFFER_TOO_SMALL = 7,
    /// The memory that the call needs is not available.
    #[expect(dead_code, reason = "part of the C interface, though no call returns it")]
    MYMALLOC_OUT_OF_MEMORY = 8,
    /// A file could not be written; errno says why.
    MYMALLOC_IO_ERROR = 9,
}

impl From<Mistake> for mymalloc_status {
    fn from(mistake: Mistake) -> Self {
        match mistake {
            Mistake::DoubleFree => Self::MYMALLOC_DOUBLE_FREE,
            Mistake::InteriorPointer => Self::MYMALLOC_INTERIOR_POINTER,
            Mistake::ForeignPointer => Self::MYMALLOC_FOREIGN_POINTER,
            Mistake::WrongSize => Self::MYMALLOC_INVALID_ARGUMENT,
            Mistake::Corrupted => Self::MYMALLOC_CORRUPTED,
        }
    }
}

const TEXTS: [&CStr; 10] = [
    c"ok",
    c"double free",
    c"interior pointer",
    c"foreign pointer",
    c"heap corrupted",
    c"invalid argument",
    c"buffer too large",
    c"buffer too small",
    c"out of memory",
    c"cannot write file",
];

/// Spells out a `mymalloc_status`. The text is static and never NULL.
#[unsafe(no_mangle)]
pub extern "C" fn mymalloc_status_text(status: c_int) -> *const c_char {
    let known = usize::try_from(status).ok().and_then(|i| TEXTS.get(i));
    known.unwrap_or(&c"unknown status").as_ptr()
}
