//! Copying a block's contents, where `memcpy` is not the quickest way.

use super::block::GRANULE;
use crate::hint::opaque;

const LINE: usize = 4 * GRANULE;

/// Needs no call, and so no registers saved.
///
/// # Safety
/// As for `ptr::copy_nonoverlapping`. `len` must be a line or more, or one or more granules.
#[inline(always)]
pub unsafe fn copy_granules(from: *const u8, to: *mut u8, len: usize) {
    let copy = |offset: usize, bytes: usize| {
        // SAFETY: callers stay within `len`.
        unsafe { to.add(offset).copy_from_nonoverlapping(from.add(offset), bytes) }
    };
    if len < LINE {
        return [0, (len / 2) & GRANULE, len - GRANULE]
            .into_iter()
            .for_each(|at| copy(at, GRANULE));
    }
    let mut offset = 0;
    while offset + LINE < len {
        copy(offset, LINE);
        offset = opaque(offset + LINE);
    }
    copy(len - LINE, LINE);
}

/// `memcpy` uses `rep movsb` from about 2 KiB, which AMD's processors run many times slower if the
/// two addresses lie almost a multiple of 4 KiB apart. Neighbouring blocks of a power of two do.
///
/// # Safety
/// As for `ptr::copy_nonoverlapping`.
#[inline(always)]
pub unsafe fn copy_bytes(from: *const u8, to: *mut u8, len: usize) {
    // SAFETY: passed on to the caller.
    unsafe {
        if len >= 2 << 10 && (to as usize).wrapping_sub(from as usize + 1) % (4 << 10) < LINE {
            copy_granules(from, to, len);
        } else {
            to.copy_from_nonoverlapping(from, len);
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    type Copier = unsafe fn(*const u8, *mut u8, usize);

    #[test]
    fn exactly_the_bytes_asked_for_are_copied() {
        let copies = [16, 32, 48, 64, 80, 1024].map(|len| (len, copy_granules as Copier));
        let others = [0, 1, 63, 2048, 2049, 4104].map(|len| (len, copy_bytes as Copier));
        for (len, copy) in copies.into_iter().chain(others) {
            for distance in [8192, 8208, 9000] {
                let mut bytes: Vec<u8> = (0..16384).map(|index| (index % 251) as u8).collect();
                let mut expected = bytes.clone();
                expected.copy_within(..len, distance);
                let start = bytes.as_mut_ptr();
                // SAFETY: both ranges lie apart within the vector.
                unsafe { copy(start, start.add(distance), len) };
                assert!(bytes == expected, "{len} bytes over {distance}");
            }
        }
    }
}
