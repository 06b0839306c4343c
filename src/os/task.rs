//! Processes, threads and processors.

use super::syscall::{Errno, syscall};
use super::{c_library, file};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The calling process.
pub fn process_id() -> u32 {
    // SAFETY: takes no arguments.
    unsafe { syscall(libc::SYS_getpid, []) }.unwrap_or(0) as u32
}

pub fn thread_id() -> u32 {
    // SAFETY: takes no arguments.
    unsafe { syscall(libc::SYS_gettid, []) }.unwrap_or(0) as u32
}

/// Sends the calling thread a signal that it has received, with the same details.
pub fn signal_self(details: &libc::siginfo_t) {
    let (process, thread) = (process_id() as usize, thread_id() as usize);
    let args = [process, thread, details.si_signo as usize, core::ptr::from_ref(details) as usize];
    // SAFETY: the kernel only reads the details.
    let _ = unsafe { syscall(libc::SYS_rt_tgsigqueueinfo, args) };
}

/// Whether this process has a thread of that id.
pub fn has_thread(id: u32) -> bool {
    // SAFETY: signal 0 is never delivered.
    id != 0 && unsafe { syscall(libc::SYS_tgkill, [process_id() as usize, id as usize, 0]) }.is_ok()
}

pub fn user_id() -> u32 {
    // SAFETY: touches no memory.
    unsafe { syscall(libc::SYS_geteuid, []) }.unwrap_or(0) as u32
}

pub fn parent_id() -> u32 {
    // SAFETY: takes no arguments.
    unsafe { syscall(libc::SYS_getppid, []) }.unwrap_or(0) as u32
}

pub fn session_id() -> u32 {
    // SAFETY: touches no memory.
    unsafe { syscall(libc::SYS_getsid, [0]) }.unwrap_or(0) as u32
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
        Self { process: process_id(), thread: thread_id() }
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

/// The processor that the caller is running on.
pub fn current_cpu() -> usize {
    let mut cpu = 0u32;
    // SAFETY: the kernel writes one number. If it refuses, all threads are on processor 0.
    let _ = unsafe { syscall(libc::SYS_getcpu, [&raw mut cpu as usize]) };
    cpu as usize
}

/// How many processors the process may run on, if the kernel will tell.
pub fn cpu_count() -> Option<usize> {
    // The kernel wants room for every processor that it could have, which is at most 8,192.
    let mut mask = [0u64; 128];
    let args = [process_id() as usize, size_of_val(&mask), mask.as_mut_ptr() as usize];
    // SAFETY: the kernel writes no more than the mask holds.
    unsafe { syscall(libc::SYS_sched_getaffinity, args) }.ok()?;
    Some(mask.iter().map(|word| word.count_ones() as usize).sum())
}

/// The bytes of memory that the machine has.
pub fn installed_memory() -> Option<usize> {
    let mut facts = core::mem::MaybeUninit::<libc::sysinfo>::zeroed();
    // SAFETY: the kernel's structure is no longer than libc's, and all zeroes is a valid one.
    let facts = unsafe {
        syscall(libc::SYS_sysinfo, [facts.as_mut_ptr() as usize]).ok()?;
        facts.assume_init()
    };
    (facts.totalram as usize).checked_mul(facts.mem_unit as usize)
}

/// Whether the program runs with privileges that its user lacks (setuid and the like).
pub fn is_privileged() -> bool {
    // SAFETY: reads the auxiliary vector, which always has this entry.
    unsafe { libc::getauxval(libc::AT_SECURE) != 0 }
}

/// Yama would let only an ancestor read this process. Without Yama the call fails, and is needless.
pub fn allow_tracing_by(process: u32) {
    // SAFETY: touches no memory.
    let _ = unsafe { syscall(libc::SYS_prctl, [libc::PR_SET_PTRACER as usize, process as usize]) };
}

/// Ends the process with SIGABRT.
pub fn abort() -> ! {
    // SAFETY: libc's abort does not allocate.
    unsafe { libc::abort() }
}

/// Ends the process with a status, and runs nothing first.
pub fn exit(status: core::ffi::c_int) -> ! {
    // SAFETY: touches no memory.
    let _ = unsafe { syscall(libc::SYS_exit_group, [status as usize]) };
    abort()
}

/// Whether the process has never had a second thread, so that nothing can run beside the caller.
/// False where libc does not tell.
#[inline]
pub fn is_only_thread() -> bool {
    c_library::is_single_threaded() == Some(true)
}

/// Names the calling thread, with no system call, and the same way on both sides of a fork.
pub fn this_thread() -> usize {
    // SAFETY: only reads the thread pointer.
    unsafe { libc::pthread_self() as usize }
}

/// Whether nothing can run beside the caller, and no thread was left behind in the middle of a call
/// by a fork, before which this is asked. It may take a system call, and then needs /proc.
pub fn is_alone() -> bool {
    static HAD_COMPANY: AtomicBool = AtomicBool::new(false);
    c_library::is_single_threaded().unwrap_or_else(|| {
        if !HAD_COMPANY.load(Relaxed) && file::subdirectories(c"/proc/self/task") != Some(1) {
            HAD_COMPANY.store(true, Relaxed);
        }
        !HAD_COMPANY.load(Relaxed)
    })
}
