//! The compact arena: first-fit in a tiny buffer, at one or two bytes of overhead a block.
//!
//! It is single-threaded, aligns nothing and never calls the operating system.

mod arena;
mod format;
mod index;
#[cfg(any(test, fuzzing))]
pub mod model;
mod raw;
#[cfg(test)]
mod tests;

use core::fmt;

pub use arena::{CompactArena, CompactBlock};
pub(crate) use raw::RawArena;

/// Why a compact arena refused a call. A refused call changes nothing.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub enum CompactError {
    /// The buffer has fewer than 2 bytes.
    BufferTooSmall,
    /// The buffer has more than 16,383 bytes.
    BufferTooLarge,
    /// The pointer is in free memory.
    DoubleFree,
    /// The pointer is inside a block in use, not at its start.
    InteriorPointer,
    /// The pointer is outside the buffer.
    ForeignPointer,
    /// A header has been overwritten.
    Corrupted,
}

impl fmt::Display for CompactError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::BufferTooSmall => "buffer too small: a compact arena needs 2 bytes",
            Self::BufferTooLarge => "buffer too large: a compact arena spans at most 16,383 bytes",
            Self::DoubleFree => "double free",
            Self::InteriorPointer => "interior pointer",
            Self::ForeignPointer => "foreign pointer",
            Self::Corrupted => "heap corrupted",
        })
    }
}

impl core::error::Error for CompactError {}
