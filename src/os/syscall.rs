//! The raw system-call instruction, and errno.

use crate::fact::Fact;
use core::ffi::{c_int, c_long};
use core::fmt;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Why the kernel refused a call.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Errno(pub c_int);

/// Spells out the errors that files give. `strerror` may allocate.
impl fmt::Display for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            libc::EPERM => "Operation not permitted",
            libc::ENOENT => "No such file or directory",
            libc::EIO => "Input/output error",
            libc::ENXIO => "No such device or address",
            libc::EBADF => "Bad file descriptor",
            libc::EAGAIN => "Resource temporarily unavailable",
            libc::ENOMEM => "Cannot allocate memory",
            libc::EACCES => "Permission denied",
            libc::EBUSY => "Device or resource busy",
            libc::EEXIST => "File exists",
            libc::ENODEV => "No such device",
            libc::ENOTDIR => "Not a directory",
            libc::EISDIR => "Is a directory",
            libc::EINVAL => "Invalid argument",
            libc::ENFILE => "Too many open files in system",
            libc::EMFILE => "Too many open files",
            libc::ETXTBSY => "Text file busy",
            libc::EFBIG => "File too large",
            libc::ENOSPC => "No space left on device",
            libc::EROFS => "Read-only file system",
            libc::EPIPE => "Broken pipe",
            libc::ENAMETOOLONG => "File name too long",
            libc::ENOSYS => "Function not implemented",
            libc::ELOOP => "Too many levels of symbolic links",
            libc::EOPNOTSUPP => "Operation not supported",
            libc::ESTALE => "Stale file handle",
            libc::EDQUOT => "Disk quota exceeded",
            number => return write!(f, "Error {number}"),
        })
    }
}

static MEMORY_CALLS: AtomicUsize = AtomicUsize::new(0);
pub const FACTS: &[Fact] = &[Fact::place("system_calls", &MEMORY_CALLS, 0)];

/// How many system calls have mapped, unmapped or advised memory.
pub fn calls_made() -> usize {
    MEMORY_CALLS.load(Relaxed)
}

pub(super) fn count_memory_call() {
    MEMORY_CALLS.fetch_add(1, Relaxed);
}

/// Sets the calling thread's errno.
pub fn set_errno(value: c_int) {
    // SAFETY: libc returns the address of this thread's errno.
    unsafe { *libc::__errno_location() = value };
}

/// Runs libc calls without letting them change errno.
pub fn preserving_errno<T>(calls: impl FnOnce() -> T) -> T {
    // SAFETY: libc returns the address of this thread's errno.
    let saved = unsafe { *libc::__errno_location() };
    let result = calls();
    set_errno(saved);
    result
}

/// # Safety
/// The arguments must be valid for the call, and its effect must not break Rust's rules.
pub(super) unsafe fn syscall<const N: usize>(
    number: c_long,
    given: [usize; N],
) -> Result<usize, Errno> {
    let args = core::array::from_fn(|i| given.get(i).copied().unwrap_or(0));
    // SAFETY: passed on to the caller.
    match unsafe { trap(number, args) } {
        error @ -4095..0 => Err(Errno(-error as c_int)),
        value => Ok(value as usize),
    }
}

#[cfg(target_arch = "x86_64")]
unsafe fn trap(number: c_long, args: [usize; 6]) -> isize {
    let result;
    // SAFETY: the kernel's calling convention; the caller vouches for the call.
    unsafe {
        core::arch::asm!("syscall", inlateout("rax") number as isize => result,
            in("rdi") args[0], in("rsi") args[1], in("rdx") args[2],
            in("r10") args[3], in("r8") args[4], in("r9") args[5],
            lateout("rcx") _, lateout("r11") _, options(nostack));
    }
    result
}

#[cfg(target_arch = "aarch64")]
unsafe fn trap(number: c_long, args: [usize; 6]) -> isize {
    let result;
    // SAFETY: the kernel's calling convention; the caller vouches for the call.
    unsafe {
        core::arch::asm!("svc 0", in("x8") number, inlateout("x0") args[0] as isize => result,
            in("x1") args[1], in("x2") args[2], in("x3") args[3],
            in("x4") args[4], in("x5") args[5], options(nostack));
    }
    result
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
unsafe fn trap(number: c_long, [a, b, c, d, e, f]: [usize; 6]) -> isize {
    // SAFETY: the caller vouches for the call; errno is this thread's.
    preserving_errno(|| unsafe {
        match libc::syscall(number, a, b, c, d, e, f) {
            -1 => -(*libc::__errno_location() as isize),
            value => value as isize,
        }
    })
}
