//! The ways in which a program can misuse an allocator.

/// What was wrong with a call. A call that reports one of the first four has changed nothing.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub enum Mistake {
    /// The pointer is into memory that is already free.
    DoubleFree,
    /// The pointer is inside a block, not at its start.
    InteriorPointer,
    /// The pointer does not belong to this allocator.
    ForeignPointer,
    /// The size given is not one that the block was allocated with.
    WrongSize,
    /// A header or a free-list link has been overwritten.
    Corrupted,
}

impl core::fmt::Display for Mistake {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.write_str(match self {
            Self::DoubleFree => "double free (the block is already free)",
            Self::InteriorPointer => "interior pointer (not the start of a block)",
            Self::ForeignPointer => "foreign pointer (not from this allocator)",
            Self::WrongSize => "wrong size (not what the block was allocated with)",
            Self::Corrupted => "heap corrupted (a header or free-list link was overwritten)",
        })
    }
}

impl core::error::Error for Mistake {}
