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
        // SAFETY: they lie in the room, and are not the program's.
        self.redzones().into_iter().for_each(|zone| unsafe { fill(zone, REDZONE) });
    }

    /// The byte nearest to the block that has been overwritten.
    #[inline(always)]
    pub fn damage_around(&self) -> Option<usize> {
        let [before, after] = self.redzones();
        let last = || self.changed(before, REDZONE).and_then(Iterator::last);
        self.changed(after, REDZONE).and_then(|mut bytes| bytes.next()).or_else(last)
    }

    /// The first of the block's own bytes that is no longer `value`.
    #[inline(always)]
    pub fn damage_within(&self, value: u8) -> Option<usize> {
        self.changed(self.bytes(), value)?.next()
    }

    /// The addresses in a part of the room that do not hold `value`, if there are any.
    #[inline(always)]
    fn changed(&self, part: Range<usize>, value: u8) -> Option<impl Iterator<Item = usize>> {
        // SAFETY: the room is accessible.
        let bytes = unsafe { core::slice::from_raw_parts(part.start as *const u8, part.len()) };
        let differ = |word: &[u8; 16]| u128::from_ne_bytes(*word) ^ u128::from_ne_bytes([value; _]);
        let is_changed = match bytes.last_chunk() {
            Some(last) => {
                bytes.as_chunks().0.iter().fold(differ(last), |any, it| any | differ(it)) != 0
            }
            None => bytes.iter().any(|&byte| byte != value),
        };
        let changed = part.zip(bytes).filter(move |(_, byte)| **byte != value);
        is_changed.then(|| changed.map(|(address, _)| address))
    }
}
