//! The layout of a block: all reads and writes of heap memory.
//!
//! Positions and lengths count 16-byte granules. A block at granule `g` has its payload at
//! `base + 16 g` and its header in the 8 bytes before.
//!
//! ```text
//!           -8       0      4      8      16         20         24         28
//! in use    | size|1 | payload ...
//! free      | size   | prev | next | seal | bin_prev | bin_next | child[0] | child[1] |
//! fence     | size|3 | memory that the program took by moving the break
//! ```
//!
//! The seal ties a free block's header to its position, so a stray write to either, or a link
//! that leads anywhere else, is noticed before it is trusted.

use core::ops::Range;
use core::ptr::NonNull;

pub const GRANULE: usize = 16;
pub const HEADER: usize = 8;
/// The shortest block, in granules: room for every link but the children.
pub const MIN_LEN: u32 = 2;
/// The payload bytes that a free block may use for links.
pub const LINK_BYTES: usize = 32;
/// Granule 0 never starts a block, so it stands for "none" in links.
pub const NONE: u32 = 0;
/// Positions and lengths stay below this, which lets the index compare them as signed.
pub const MAX_GRANULES: u32 = i32::MAX as u32;

const IN_USE: u64 = 1;
const FENCE: u64 = 2;

/// The heap's own data does not add up.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Corrupt;

/// Fails unless `condition` holds.
#[inline]
pub fn ensure(condition: bool) -> Result<(), Corrupt> {
    if condition { Ok(()) } else { Err(Corrupt) }
}

/// What a block is.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Kind {
    Used,
    Free,
    /// Memory that is not ours, between two parts of the heap.
    Fence,
}

impl Kind {
    #[inline]
    fn header(self, len: u32) -> u64 {
        let flags = match self {
            Kind::Used => IN_USE,
            Kind::Free => 0,
            Kind::Fence => IN_USE | FENCE,
        };
        (u64::from(len) * GRANULE as u64) | flags
    }
}

/// The length of the block that serves `size` bytes.
#[inline]
pub fn len_for(size: usize) -> Option<u32> {
    (size < (MAX_GRANULES as usize - 1) * GRANULE)
        .then(|| (((size + (HEADER + GRANULE - 1)) / GRANULE) as u32).max(MIN_LEN))
}

#[inline]
pub fn bytes(granules: u32) -> usize {
    granules as usize * GRANULE
}

#[inline]
fn seal(at: u32, header: u64) -> u64 {
    header ^ !(u64::from(at) << 32)
}

/// The memory of one region: blocks tile the granules `first..end`.
#[derive(Clone, Copy)]
pub struct Blocks {
    pub base: usize,
    pub first: u32,
    pub end: u32,
}

impl Blocks {
    #[inline]
    pub fn address(&self, at: u32) -> usize {
        self.base + bytes(at)
    }

    /// The addresses of a run of granules, from header to header.
    #[inline]
    pub fn extent(&self, granules: Range<u32>) -> Range<usize> {
        self.address(granules.start) - HEADER..self.address(granules.end) - HEADER
    }

    #[inline]
    pub fn payload(&self, at: u32) -> NonNull<u8> {
        // SAFETY: `at` is at least 1, so the address is not zero.
        unsafe { NonNull::new_unchecked(self.address(at) as *mut u8) }
    }

    #[inline]
    fn header(&self, at: u32) -> *mut u64 {
        debug_assert!((self.first..=self.end).contains(&at));
        (self.address(at) - HEADER) as *mut u64
    }

    /// Whether the block that starts at `at` has exactly this header.
    #[inline]
    pub fn is(&self, at: u32, len: u32, kind: Kind) -> bool {
        // SAFETY: the header of a block is our memory, and aligned.
        unsafe { *self.header(at) == kind.header(len) }
    }

    #[inline]
    pub fn write_header(&mut self, at: u32, len: u32, kind: Kind) {
        // SAFETY: the header of a block is our memory, and aligned.
        unsafe { *self.header(at) = kind.header(len) };
    }

    /// Writes a free block's header and seal. Its links are the caller's to set.
    #[inline]
    pub fn write_free(&mut self, at: u32, len: u32) -> Free {
        self.write_header(at, len, Kind::Free);
        let block = Free { at, len, links: self.payload(at).cast() };
        block.set_seal(seal(at, Kind::Free.header(len)));
        block
    }

    /// Whether the block at `at`, known to be `len` long, is sealed as free, whatever its header.
    pub fn is_sealed(&self, at: u32, len: u32) -> bool {
        let block = Free { at, len, links: self.payload(at).cast() };
        block.seal() == seal(at, Kind::Free.header(len))
    }

    /// Follows a link, which the program may have overwritten with anything.
    #[inline(always)]
    pub fn free_at(&self, at: u32) -> Result<Free, Corrupt> {
        ensure(at >= self.first && at < self.end - 1)?;
        // SAFETY: `at` is in range, with room for a minimal block after it.
        let header = unsafe { *self.header(at) };
        let block = Free { at, len: (header >> 4) as u32, links: self.payload(at).cast() };
        ensure(block.seal() == seal(at, header) && block.len <= self.end - at)?;
        Ok(block)
    }
}

#[repr(C)]
struct Links {
    prev: u32,
    next: u32,
    seal: u64,
    bin_prev: u32,
    bin_next: u32,
    children: [u32; 2],
}

const _: () = assert!(size_of::<Links>() == LINK_BYTES);

/// A block whose seal has been verified. Valid until it leaves the free list.
#[derive(Clone, Copy)]
pub struct Free {
    pub at: u32,
    pub len: u32,
    links: NonNull<Links>,
}

/// A place that holds the position of a free block: a field of another, or a root in the index.
#[derive(Clone, Copy)]
pub struct Link(*mut u32);

impl Link {
    /// # Safety
    /// `place` must be valid for as long as the link is used.
    #[inline]
    pub unsafe fn new(place: *mut u32) -> Self {
        Self(place)
    }

    #[inline]
    pub fn get(self) -> u32 {
        // SAFETY: valid by construction.
        unsafe { *self.0 }
    }

    #[inline]
    pub fn set(self, at: u32) {
        // SAFETY: valid by construction.
        unsafe { *self.0 = at };
    }
}

macro_rules! link_fields {
    ($($field:ident),*) => {$(
        #[inline]
        pub fn $field(self) -> Link {
            // SAFETY: even a minimal free block holds this field.
            unsafe { Link::new(&raw mut (*self.links.as_ptr()).$field) }
        }
    )*};
}

impl Free {
    link_fields!(prev, next, bin_prev, bin_next);

    /// Only blocks longer than the minimum have children.
    #[inline]
    pub fn child(self, right: bool) -> Link {
        debug_assert!(self.len > MIN_LEN);
        // SAFETY: a block of three granules holds all of `Links`.
        unsafe { Link::new(&raw mut (*self.links.as_ptr()).children[usize::from(right)]) }
    }

    #[inline]
    pub fn end(self) -> u32 {
        self.at + self.len
    }

    #[inline]
    fn seal(self) -> u64 {
        // SAFETY: even a minimal block holds this field.
        unsafe { (*self.links.as_ptr()).seal }
    }

    #[inline]
    fn set_seal(self, seal: u64) {
        // SAFETY: even a minimal free block holds this field.
        unsafe { (*self.links.as_ptr()).seal = seal };
    }

    /// Makes sure that no link can be followed here again.
    #[inline]
    pub fn unseal(self) {
        self.set_seal(0);
    }
}
