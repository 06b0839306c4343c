//! The layout of a block: all reads and writes of heap memory.
//!
//! Positions and lengths count 16-byte granules. A block at granule `g` has its payload at
//! `base + 16 g` and its header in the 8 bytes before.
//!
//! ```text
//!           -8       0      4      8      16         20         24         28
//! in use    | size|1 | payload ...            (a cache may set the header's top byte)
//! free      | size   | prev | next | seal | bin_prev | bin_next | child[0] | child[1] |
//! fence     | size|3 | memory that is not to be touched
//! ```
//!
//! The seal ties a free block's header to its position, so a stray write to either, or a link
//! that leads anywhere else, is noticed before it is trusted.

use core::mem::offset_of;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub const GRANULE: usize = 16;
pub const HEADER: usize = 8;
/// The shortest block, in granules: room for every link but the children.
pub const MIN_LEN: usize = 2;
/// The payload bytes that a free block may use for links.
pub const LINK_BYTES: usize = 32;
/// Granule 0 never starts a block, so it stands for "none" in links.
pub const NONE: usize = 0;
/// Positions and lengths stay below this, so they fit in links.
pub const MAX_GRANULES: usize = 0x7fff_ffff;
/// Where a header's top byte lies, back from the payload.
pub const STATE_OFFSET: usize = if cfg!(target_endian = "little") { 1 } else { HEADER };
/// That byte, in a block that the program has freed and a cache holds. Otherwise it is zero.
pub const CACHED: u8 = 0x80;

const IN_USE: u64 = 1;
const FENCE: u64 = 2;

/// The heap's own data does not add up.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Corrupt;

/// Fails unless `condition` holds.
#[inline(always)]
pub fn ensure(condition: bool) -> Result<(), Corrupt> {
    if condition { Ok(()) } else { Err(rarely(Corrupt)) }
}

/// Tells the compiler that the path which needs `value` is seldom taken.
#[cold]
#[inline(always)]
pub fn rarely<T>(value: T) -> T {
    value
}

/// What a block is.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Kind {
    Used,
    /// In use as far as the heap is concerned, but not to be freed again.
    Cached,
    Free,
    /// Memory that is not to be touched, between two parts of the heap.
    Fence,
}

impl Kind {
    #[inline]
    pub(super) const fn header(self, len: usize) -> u64 {
        let flags = match self {
            Kind::Used => IN_USE,
            Kind::Cached => IN_USE | (CACHED as u64) << 56,
            Kind::Free => 0,
            Kind::Fence => IN_USE | FENCE,
        };
        bytes(len) as u64 | flags
    }
}

/// The length of the block that serves `size` bytes.
#[inline]
pub fn len_for(size: usize) -> Option<usize> {
    (size < bytes(MAX_GRANULES - 1)).then(|| (size + HEADER).div_ceil(GRANULE).max(MIN_LEN))
}

#[inline]
pub const fn bytes(granules: usize) -> usize {
    granules * GRANULE
}

/// Reads the word before the payload at `address`. A cache may be writing its top byte.
///
/// # Safety
/// That word must be memory of a heap.
#[inline(always)]
pub unsafe fn header_before(address: usize) -> u64 {
    // SAFETY: passed on to the caller.
    unsafe { AtomicU64::from_ptr((address - HEADER) as *mut u64) }.load(Relaxed)
}

/// Where the free block starts that is known to start at the even granule `even` or at the next.
/// One word tells: it is the block's seal in the first case and its header in the second.
///
/// # Safety
/// The granules must be memory of the heap that counts from `base`.
#[inline(always)]
pub unsafe fn free_start(base: usize, even: usize) -> usize {
    // SAFETY: passed on to the caller.
    let word = unsafe { header_before(base + bytes(even + 1)) };
    even + usize::from(word & SEAL_BIT == 0)
}

/// The memory of one region: blocks tile the granules `first..end`.
#[derive(Clone, Copy)]
pub struct Blocks {
    /// Where granule 0 would have its header.
    pub(super) headers: usize,
    pub first: usize,
    pub end: usize,
}

impl Blocks {
    /// No blocks yet.
    pub fn empty(base: usize, first: usize) -> Self {
        Self { headers: base.wrapping_sub(HEADER), first, end: first }
    }

    #[inline(always)]
    pub fn base(&self) -> usize {
        self.headers.wrapping_add(HEADER)
    }

    #[inline]
    pub fn address(&self, at: usize) -> usize {
        self.base() + bytes(at)
    }

    /// The addresses of a run of granules, from header to header.
    #[inline]
    pub fn extent(&self, granules: Range<usize>) -> Range<usize> {
        self.address(granules.start) - HEADER..self.address(granules.end) - HEADER
    }

    #[inline]
    pub fn payload(&self, at: usize) -> NonNull<u8> {
        // SAFETY: `at` is at least 1, so the address is not zero.
        unsafe { NonNull::new_unchecked(self.address(at) as *mut u8) }
    }

    #[inline(always)]
    pub fn covers(&self, at: usize) -> bool {
        at >= self.first && at < self.end
    }

    #[inline(always)]
    fn fields(&self, at: usize) -> *mut Fields {
        debug_assert!((1..=self.end).contains(&at));
        (self.headers + bytes(at)) as *mut Fields
    }

    /// Starts fetching the header at `at`, so that the wait overlaps with other work.
    #[inline(always)]
    pub fn prefetch(&self, _at: usize) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: SSE is part of x86-64, and a prefetch never faults.
        unsafe {
            use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(self.headers.wrapping_add(bytes(_at)) as *const i8);
        }
    }

    /// Whether the block that starts at `at` has exactly this header.
    #[inline(always)]
    pub fn is(&self, at: usize, len: usize, kind: Kind) -> bool {
        // SAFETY: the header of a block is our memory.
        unsafe { header_before(self.address(at)) == kind.header(len) }
    }

    #[inline(always)]
    pub fn write_header(&mut self, at: usize, len: usize, kind: Kind) {
        // SAFETY: the header of a block is our memory, and aligned.
        unsafe { (*self.fields(at)).header = kind.header(len) };
    }

    /// Writes a free block's header and seal. Its links are the caller's to set.
    #[inline(always)]
    pub fn write_free(&mut self, at: usize, len: usize) -> Free {
        let block = Free { at, len, fields: self.fields(at) };
        self.write_header(at, len, Kind::Free);
        block.set_seal(block.seal_for(Kind::Free.header(len)));
        block
    }

    /// The free block at a position that the side table gave, with whatever length it states.
    #[inline(always)]
    pub fn unverified(&self, at: usize) -> Free {
        // SAFETY: the table names only positions in the region.
        let header = unsafe { (*self.fields(at)).header };
        Free { at, len: header as usize / GRANULE, fields: self.fields(at) }
    }

    /// The same, if its seal is whole.
    #[inline(always)]
    pub fn sealed(&self, at: usize) -> Result<Free, Corrupt> {
        let block = self.unverified(at);
        // SAFETY: a seal at the last granule lies in the room that is left for a fence's header.
        let (header, seal) = unsafe { ((*block.fields).header, (*block.fields).seal) };
        ensure(seal == block.seal_for(header)).map(|()| block)
    }

    /// The same, if it also has the length that the side table gives.
    #[inline(always)]
    pub fn sealed_as(&self, at: usize, len: usize) -> Result<Free, Corrupt> {
        let (block, header) = (Free { at, len, fields: self.fields(at) }, Kind::Free.header(len));
        // SAFETY: a free block holds both fields.
        let (stated, seal) = unsafe { ((*block.fields).header, (*block.fields).seal) };
        ensure((stated ^ header) | (seal ^ block.seal_for(header)) == 0).map(|()| block)
    }

    /// Follows a link, which the program may have overwritten with anything.
    #[inline(always)]
    pub fn free_at(&self, at: usize) -> Result<Free, Corrupt> {
        // What precedes the first block shares its page, and has no seal.
        ensure(at != NONE)?;
        ensure(at < self.end)?;
        self.sealed(at)
    }

    /// The same for a block whose length will be relied on.
    #[inline(always)]
    pub fn hole_at(&self, at: usize) -> Result<Free, Corrupt> {
        self.free_at(at).and_then(|block| ensure(block.end() <= self.end).map(|()| block))
    }
}

#[repr(C)]
struct Fields {
    header: u64,
    /// The previous and the next in the list.
    neighbours: [u32; 2],
    seal: u64,
    bin_prev: u32,
    bin_next: u32,
    children: [u32; 2],
}

/// Set in every seal and in no header, because headers lie half-way through a granule.
pub const SEAL_BIT: u64 = HEADER as u64;
const _: () = assert!(size_of::<Fields>() == HEADER + LINK_BYTES);
const _: () = assert!(offset_of!(Fields, seal) == GRANULE);

/// A free block. Valid until it leaves the free list.
#[derive(Clone, Copy)]
pub struct Free {
    pub at: usize,
    pub len: usize,
    fields: *mut Fields,
}

/// A place that holds the position of a free block: a field of another, or a root in the index.
#[derive(Clone, Copy)]
pub struct Link(NonNull<u32>);

impl Link {
    /// # Safety
    /// `place` must be valid for as long as the link is used.
    #[inline(always)]
    pub unsafe fn new(place: *mut u32) -> Self {
        // SAFETY: a valid place is not null.
        Self(unsafe { NonNull::new_unchecked(place) })
    }

    #[inline(always)]
    pub fn get(self) -> usize {
        // SAFETY: valid by construction.
        unsafe { self.0.read() as usize }
    }

    #[inline(always)]
    pub fn set(self, at: usize) {
        // SAFETY: valid by construction.
        unsafe { self.0.write(at as u32) };
    }
}

macro_rules! link_fields {
    ($($name:ident: $field:ident $([$index:literal])?),*) => {$(
        #[inline(always)]
        pub fn $name(self) -> Link {
            // SAFETY: even a minimal free block holds this field.
            unsafe { Link::new(&raw mut (*self.fields).$field $([$index])?) }
        }
    )*};
}

impl Free {
    link_fields!(prev: neighbours[0], next: neighbours[1], bin_prev: bin_prev, bin_next: bin_next);

    /// A stand-in of no length at `NONE`, which has nothing but `prev` and `next`.
    ///
    /// # Safety
    /// `neighbours` must be valid for as long as it is used, and follow 8 bytes of the same table.
    #[inline(always)]
    pub unsafe fn sentinel(neighbours: *mut [u32; 2]) -> Self {
        let fields = neighbours.wrapping_byte_sub(offset_of!(Fields, neighbours)).cast();
        Self { at: NONE, len: 0, fields }
    }

    /// Only blocks longer than the minimum have children.
    #[inline(always)]
    pub fn child(self, right: bool) -> Link {
        debug_assert!(self.len > MIN_LEN);
        // SAFETY: a block of three granules holds all of `Fields`.
        unsafe { Link::new(&raw mut (*self.fields).children[usize::from(right)]) }
    }

    #[inline(always)]
    pub fn end(self) -> usize {
        self.at + self.len
    }

    /// A negative number, so no pointer or length that a program stores is likely to equal it.
    #[inline(always)]
    fn seal_for(self, header: u64) -> u64 {
        header.wrapping_sub(self.fields as u64)
    }

    #[inline(always)]
    fn set_seal(self, seal: u64) {
        // SAFETY: even a minimal free block holds this field.
        unsafe { (*self.fields).seal = seal };
    }

    /// Makes sure that no link can be followed here again.
    #[inline(always)]
    pub fn unseal(self) {
        self.set_seal(0);
    }
}
