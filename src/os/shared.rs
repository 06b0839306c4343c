//! Memory that is shared with another process through a file.

use super::file::Fd;
use super::syscall::{Errno, syscall};
use core::sync::atomic::AtomicU32;
use core::time::Duration;

/// Maps the start of `file`, for good.
pub fn map(file: Fd, len: usize) -> Result<usize, Errno> {
    let protection = (libc::PROT_READ | libc::PROT_WRITE) as usize;
    let args = [0, len, protection, libc::MAP_SHARED as usize, file.0 as usize, 0];
    // SAFETY: only vacant addresses are taken.
    unsafe { syscall(libc::SYS_mmap, args) }
}

/// May return early.
pub fn sleep_while(word: &AtomicU32, value: u32, most: Duration) {
    let most = libc::timespec { tv_sec: most.as_secs() as _, tv_nsec: most.subsec_nanos().into() };
    let (word, timeout) = (word.as_ptr() as usize, &raw const most as usize);
    // SAFETY: the word and the timeout outlive the call. Every error means "look again".
    let _ = unsafe {
        syscall(libc::SYS_futex, [word, libc::FUTEX_WAIT as usize, value as usize, timeout])
    };
}

pub fn wake_all(word: &AtomicU32) {
    let args = [word.as_ptr() as usize, libc::FUTEX_WAKE as usize, i32::MAX as usize];
    // SAFETY: waking touches no memory, and cannot fail on a valid word.
    let _ = unsafe { syscall(libc::SYS_futex, args) };
}
