//! A block that is being checked, and the bytes around and in it that must stay as they were put.
//!
//! ```text
//! | ... | redzone | the program's bytes | redzone | ... |
//! ^ room.start    ^ address                             ^ room.end
//! ```

use super::stacks::Event;
use core::ops::Range;
use core::ptr::NonNull;

const REDZONE: u8 = 0xfd;
const MAX_REDZONE: usize = 256;

/// The calls that belong together.
#[derive(Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(feature = "replace-operator-new"), allow(dead_code))]
pub enum Family {
    Malloc,
    New,
    NewArray,
}

#[derive(Clone, Copy)]
pub struct Request {
    pub size: usize,
    /// 1 if the call names none. Only strict checking gives less than a granule.
    pub align: usize,
    pub zeroed: bool,
    pub family: Family,
}

/// Whoever has one keeps its room accessible, unless it is guarded and has been freed.
#[derive(Clone)]
pub struct Block {
    pub room: Range<usize>,
    pub address: usize,
    pub size: usize,
    pub family: Family,
    pub allocated: Event,
    /// Whether it lies between guard pages, and not in the heap.
    pub is_guarded: bool,
}

/// # Safety
/// The bytes must be writable, and their contents unwanted.
#[inline(always)]
pub unsafe fn fill(bytes: Range<usize>, value: u8) {
    // SAFETY: passed on to the caller.
    unsafe { (bytes.start as *mut u8).write_bytes(value, bytes.len()) };
}

impl Block {
    pub fn pointer(&self) -> Option<NonNull<u8>> {
        NonNull::new(self.address as *mut u8)
    }

    pub fn bytes(&self) -> Range<usize> {
        self.address..self.address + self.size
    }

    #[inline(always)]
    fn redzones(&self) -> [Range<usize>; 2] {
        let Range { start, end } = self.bytes();
        [self.room.start.max(start - MAX_REDZONE)..start, end..self.room.end.min(end + MAX_REDZONE)]
    }

    #[inline(always)]
    pub fn fill_redzones(&self) {
        let [before, after] = self.redzones();
        // SAFETY: they lie in the room, and are not the program's.
        unsafe {
            fill(before, REDZONE);
            fill(after, REDZONE);
        }
    }

    #[inline(always)]
    pub fn has_whole_redzones(&self) -> bool {
        let [before, after] = self.redzones();
        is_all(self.read(before), REDZONE) && is_all(self.read(after), REDZONE)
    }

    #[inline(always)]
    pub fn holds_only(&self, value: u8) -> bool {
        is_all(self.read(self.bytes()), value)
    }

    /// The byte nearest to the block that has been overwritten.
    pub fn damage_around(&self) -> Option<usize> {
        let [before, after] = self.redzones();
        self.changed(after, REDZONE).next().or_else(|| self.changed(before, REDZONE).last())
    }

    /// The first of the block's own bytes that is no longer `value`.
    pub fn damage_within(&self, value: u8) -> Option<usize> {
        self.changed(self.bytes(), value).next()
    }

    /// The addresses in a part of the room that do not hold `value`.
    fn changed(&self, part: Range<usize>, value: u8) -> impl Iterator<Item = usize> {
        let bytes = Some(self.read(part.clone())).filter(|bytes| !is_all(bytes, value));
        let changed = part.zip(bytes.unwrap_or_default()).filter(move |(_, byte)| **byte != value);
        changed.map(|(address, _)| address)
    }

    #[inline(always)]
    fn read(&self, part: Range<usize>) -> &[u8] {
        // SAFETY: the room is accessible.
        unsafe { core::slice::from_raw_parts(part.start as *const u8, part.len()) }
    }
}

#[inline(always)]
fn is_all(bytes: &[u8], value: u8) -> bool {
    const STEP: usize = 16;
    let differ = |word: &[u8; STEP]| u128::from_ne_bytes(*word) ^ u128::from_ne_bytes([value; _]);
    let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) else {
        return bytes.iter().all(|&byte| byte == value);
    };
    let rest = &bytes[STEP..];
    // Beyond two steps, libc's comparison with the bytes a step before has wider instructions.
    differ(first) | differ(last) == 0 && (rest.len() <= STEP || *rest == bytes[..rest.len()])
}
