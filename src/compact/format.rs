//! The header format. Blocks tile the buffer, and a block's total size includes its header.
//!
//! ```text
//!         7 6 5 4 3 2     1        0          7 6 5 4 3 2 1 0
//!      | total, bits 0-5 | wide | in use |  | total, bits 6-13 |  payload ...
//!                                             only when wide
//! ```
//!
//! A header is wide exactly when the total is 64 or more. A free block may be all header, so a
//! left-over of any size is a block and no byte is ever lost.

use super::CompactError;

const IN_USE: usize = 0b01;
const WIDE: usize = 0b10;
const FLAG_BITS: u32 = 2;
const MAX_NARROW_TOTAL: usize = 63;

pub const MAX_HEADER: usize = 2;
/// The smallest block with a payload.
pub const MIN_USEFUL_TOTAL: usize = 2;
pub const MAX_TOTAL: usize = (1 << 14) - 1;

/// The total size of a block that holds `size` bytes, if the format has one.
#[inline]
pub fn total_for(size: usize) -> Option<usize> {
    (1..=MAX_TOTAL - MAX_HEADER).contains(&size).then(|| size + header_len(size + 1))
}

#[inline]
fn header_len(total: usize) -> usize {
    1 + usize::from(total > MAX_NARROW_TOTAL)
}

/// A block, as offsets into the buffer; `start < end`.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Block {
    pub start: usize,
    pub end: usize,
    pub in_use: bool,
}

impl Block {
    #[inline]
    pub fn total(self) -> usize {
        self.end - self.start
    }

    #[inline]
    pub fn payload(self) -> usize {
        self.start + header_len(self.total())
    }

    /// Decodes the header at `start`, of a block that must end by `limit`.
    ///
    /// # Safety
    /// `start < limit`, and `base` is readable for `limit` bytes.
    #[inline]
    pub unsafe fn read(base: *const u8, start: usize, limit: usize) -> Result<Self, CompactError> {
        // SAFETY: `start < limit`.
        let mut header = usize::from(unsafe { base.add(start).read() });
        if header & WIDE != 0 {
            if start + 1 == limit {
                return Err(CompactError::Corrupted);
            }
            // SAFETY: `start + 1 < limit`.
            header |= usize::from(unsafe { base.add(start + 1).read() }) << 8;
        }
        let end = start + (header >> FLAG_BITS);
        if end == start || end > limit {
            return Err(CompactError::Corrupted);
        }
        Ok(Self { start, end, in_use: header & IN_USE != 0 })
    }

    /// Encodes the header, touching no payload byte.
    ///
    /// # Safety
    /// `base` is writable for `self.end` bytes.
    #[inline]
    pub unsafe fn write(self, base: *mut u8) {
        let wide = header_len(self.total()) - 1;
        let header = (self.total() << FLAG_BITS) + wide * WIDE + usize::from(self.in_use) * IN_USE;
        // The width is hard to predict, so a narrow header is stored twice instead of branching.
        // SAFETY: the header is part of the block.
        unsafe {
            base.add(self.start + wide).write((header >> 8) as u8);
            base.add(self.start).write(header as u8);
        }
    }
}
