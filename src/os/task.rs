//! Processes, threads and time.

use super::file::Fd;
use super::syscall::{Errno, preserving_errno, syscall};
use core::ffi::c_void;
use core::mem::MaybeUninit;
use core::ptr;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// The calling process.
pub fn process_id() -> u32 {
    // SAFETY: takes no arguments.
    unsafe { syscall(libc::SYS_getpid, []) }.unwrap_or(0) as u32
}

/// A thread, named so that others can ask whether it still runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ThreadId {
    process: u32,
    thread: u32,
}

impl ThreadId {
    /// The calling thread.
    pub fn current() -> Self {
        // SAFETY: takes no arguments.
        let thread = unsafe { syscall(libc::SYS_gettid, []) }.unwrap_or(0) as u32;
        Self { process: process_id(), thread }
    }

    /// True only if the thread has certainly ended. An id recorded in another process proves
    /// nothing: after a raw fork or a vfork its thread lives on under a new one.
    pub fn has_ended(self, asker: ThreadId) -> bool {
        let args = [self.process as usize, self.thread as usize, 0];
        self.process == asker.process
            && self.thread != asker.thread
            // SAFETY: signal 0 is never delivered.
            && unsafe { syscall(libc::SYS_tgkill, args) } == Err(Errno(libc::ESRCH))
    }
}

/// How many threads are left, if the main thread has ended.
pub fn threads_after_main() -> Option<usize> {
    let mut status = [0; 512];
    let file = Fd::open(c"/proc/self/stat", libc::O_RDONLY).ok()?;
    let (len, _) = (file.read(&mut status), file.close());
    let after_name = status.get(..len.ok()?)?.rsplit(|&byte| byte == b')').next()?;
    let mut fields = str::from_utf8(after_name).ok()?.split_ascii_whitespace();
    // The main thread is then a zombie, which the count still includes.
    fields.next().filter(|&state| state == "Z")?;
    fields.nth(16)?.parse::<usize>().ok()?.checked_sub(1)
}

/// Milliseconds on a coarse clock that never goes back.
pub fn now_ms() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    let args = [libc::CLOCK_MONOTONIC_COARSE as usize, &raw mut time as usize];
    // SAFETY: the kernel writes one timespec. If it refuses, time stands still and nothing decays.
    let _ = unsafe { syscall(libc::SYS_clock_gettime, args) };
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

/// Whether the program runs with privileges that its user lacks (setuid and the like).
pub fn is_privileged() -> bool {
    // SAFETY: reads the auxiliary vector, which always has this entry.
    unsafe { libc::getauxval(libc::AT_SECURE) != 0 }
}

/// Ends the process with SIGABRT.
pub fn abort() -> ! {
    // SAFETY: glibc's abort does not allocate.
    unsafe { libc::abort() }
}

/// Starts a thread of our own, with all signals blocked so that it takes none meant for the
/// program. False if the system refuses.
pub fn start_thread(run: extern "C" fn(*mut c_void) -> *mut c_void) -> bool {
    const STACK_BYTES: usize = 256 << 10;
    let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    let (mut attributes, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: each value is initialised by the first call that is given it.
    preserving_errno(|| unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
        libc::pthread_attr_init(attributes.as_mut_ptr());
        libc::pthread_attr_setdetachstate(attributes.as_mut_ptr(), libc::PTHREAD_CREATE_DETACHED);
        libc::pthread_attr_setstacksize(attributes.as_mut_ptr(), STACK_BYTES);
        // A program with much thread-local storage needs the default stack.
        let started = [attributes.as_ptr(), ptr::null()].into_iter().any(|attributes| {
            libc::pthread_create(thread.as_mut_ptr(), attributes, run, ptr::null_mut()) == 0
        });
        libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), ptr::null_mut());
        started
    })
}

// Stable Rust cannot name a weak symbol, and only glibc 2.32 and later have this one.
core::arch::global_asm!(
    ".weak __libc_single_threaded",
    ".pushsection .data.rel.ro.mymalloc_single_threaded_flag, \"aw\"",
    ".balign 8",
    ".globl mymalloc_single_threaded_flag",
    ".hidden mymalloc_single_threaded_flag",
    "mymalloc_single_threaded_flag: .dc.a __libc_single_threaded",
    ".popsection",
);

unsafe extern "C" {
    safe static mymalloc_single_threaded_flag: Option<&'static AtomicU8>;
}

/// Whether the process has never had a second thread, so that nothing can run beside the caller.
#[inline]
pub fn is_only_thread() -> bool {
    mymalloc_single_threaded_flag.is_some_and(|flag| flag.load(Relaxed) != 0)
}
