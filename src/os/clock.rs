//! Clocks, read through the vDSO. libc's function may be wrapped by one that allocates.

use super::elf::{self, Name};
use super::syscall::syscall;
use core::ffi::c_int;
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use core::time::Duration;

type Read = unsafe extern "C" fn(c_int, *mut libc::timespec);

const IN_VDSO: Name = Name::new(if cfg!(target_arch = "x86_64") {
    "__vdso_clock_gettime"
} else {
    "__kernel_clock_gettime"
});

static READ: AtomicPtr<()> = AtomicPtr::new(find_and_read as *mut ());

unsafe extern "C" fn ask_the_kernel(clock: c_int, time: *mut libc::timespec) {
    // SAFETY: the kernel writes one timespec. If it refuses, time stands still.
    let _ = unsafe { syscall(libc::SYS_clock_gettime, [clock as usize, time as usize]) };
}

unsafe extern "C" fn find_and_read(clock: c_int, time: *mut libc::timespec) {
    let known = cfg!(any(target_arch = "x86_64", target_arch = "aarch64"));
    let found = known.then(|| elf::vdso()?.find(IN_VDSO)).flatten();
    READ.store(found.map_or(ask_the_kernel as *mut (), |address| address as *mut ()), Relaxed);
    // SAFETY: passed on to the caller.
    unsafe { ask_the_kernel(clock, time) };
}

#[inline]
fn read(clock: c_int) -> libc::timespec {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: only functions of this type are stored, and each writes one timespec.
    unsafe { core::mem::transmute::<*mut (), Read>(READ.load(Relaxed))(clock, &mut time) };
    time
}

/// Milliseconds, on a clock that never goes back.
#[inline]
pub fn now_ms() -> u64 {
    let time = read(libc::CLOCK_MONOTONIC_COARSE);
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

fn nanoseconds(clock: c_int) -> u64 {
    let time = read(clock);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// The exact time since the machine started.
pub fn since_boot() -> Duration {
    Duration::from_nanos(nanoseconds(libc::CLOCK_BOOTTIME))
}

/// The processor time that this thread has had.
pub fn of_thread() -> Duration {
    Duration::from_nanos(nanoseconds(libc::CLOCK_THREAD_CPUTIME_ID))
}

/// The date, in nanoseconds since 1970.
pub fn unix_ns() -> u64 {
    nanoseconds(libc::CLOCK_REALTIME)
}

/// The same on the coarser clock that files are stamped by.
pub fn file_time_ns() -> u64 {
    nanoseconds(libc::CLOCK_REALTIME_COARSE)
}
