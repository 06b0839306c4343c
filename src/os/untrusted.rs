//! Reading this process's memory at addresses that may be wrong. The kernel does it, so nothing faults.

use super::syscall::{Errno, syscall};
use super::{memory, task};

const WORD: usize = size_of::<usize>();
/// No system has smaller pages.
const PAGE: usize = 4096;

pub struct Reader {
    thread: u32,
}

impl Reader {
    pub fn new() -> Self {
        Self { thread: task::thread_id() }
    }

    /// As many of the bytes at `address` as `room` holds, or as can be read.
    pub fn bytes<'a>(&self, address: usize, room: &'a mut [u8]) -> &'a [u8] {
        let count = self.copy(address, room).unwrap_or(0);
        room.get(..count).unwrap_or_default()
    }

    fn copy(&self, address: usize, room: &mut [u8]) -> Result<usize, Errno> {
        // A read is promised to stop early only between two parts.
        let first = room.len().min(PAGE - address % PAGE);
        let theirs = [address, first, address.wrapping_add(first), room.len() - first];
        let (ours, parts) =
            ([room.as_mut_ptr() as usize, room.len()], 1 + usize::from(theirs[3] != 0));
        let args =
            [self.thread as usize, ours.as_ptr() as usize, 1, theirs.as_ptr() as usize, parts, 0];
        // SAFETY: the kernel writes no more than `room` holds.
        unsafe { syscall(libc::SYS_process_vm_readv, args) }
    }

    pub fn word(&self, address: usize) -> Option<usize> {
        word_in(self.bytes(address, &mut [0; WORD]), 0)
    }

    /// The word at `address`, or 0 if there is none, even where the kernel refuses to read for us.
    ///
    /// # Safety
    /// In that case the word must be readable.
    pub unsafe fn word_at_any_cost(&self, address: usize) -> usize {
        let mut bytes = [0; WORD];
        match self.copy(address, &mut bytes) {
            Ok(_) | Err(Errno(libc::EFAULT)) => usize::from_ne_bytes(bytes),
            // SAFETY: passed on to the caller.
            Err(_) => unsafe { (address as *const usize).read_unaligned() },
        }
    }

    /// Whether the page at `start` holds anything but zeroes. None if it cannot be read.
    pub fn is_written(&self, start: usize) -> Option<bool> {
        let mut room = [0; 1024];
        for from in (start..start + memory::page_size()).step_by(room.len()) {
            if self.bytes(from, &mut room).iter().copied().reduce(|any, byte| any | byte)? != 0 {
                return Some(true);
            }
        }
        Some(false)
    }
}

pub fn word_in(bytes: &[u8], offset: usize) -> Option<usize> {
    bytes.get(offset..)?.first_chunk().copied().map(usize::from_ne_bytes)
}

/// For words that lie close together, such as a stack's.
pub struct Window {
    reader: Reader,
    start: usize,
    len: usize,
    bytes: [u8; 1024],
}

impl Window {
    pub fn new() -> Self {
        Self { reader: Reader::new(), start: 0, len: 0, bytes: [0; _] }
    }

    pub fn word(&mut self, address: usize) -> Option<usize> {
        let cached = |it: &Self| word_in(it.bytes.get(..it.len)?, address.checked_sub(it.start)?);
        cached(self).or_else(|| {
            self.start = address - address % self.bytes.len();
            self.len = self.reader.bytes(self.start, &mut self.bytes).len();
            cached(self)
        })
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_read_stops_where_the_memory_does() {
        let page = memory::page_size();
        let start = memory::map_table(2 * page).unwrap();
        // SAFETY: the pages are new.
        unsafe {
            *((start + page - WORD) as *mut usize) = 7;
            assert_eq!(libc::mprotect((start + page) as *mut _, page, libc::PROT_NONE), 0);
        }
        assert_eq!(Reader::new().bytes(start + page - WORD, &mut [0; 100]), 7_usize.to_ne_bytes());
        let mut window = Window::new();
        let words = [start + page - WORD, start + page, 0, usize::MAX].map(|it| window.word(it));
        assert_eq!(words, [Some(7), None, None, None]);
    }
}
