//! A memory barrier on every thread of the process, so that their own paths need none.

use super::syscall::syscall;

const PRIVATE_EXPEDITED: usize = 1 << 3;
const REGISTER_PRIVATE_EXPEDITED: usize = 1 << 4;

fn membarrier(command: usize) -> bool {
    // SAFETY: touches no memory.
    unsafe { syscall(libc::SYS_membarrier, [command, 0]) }.is_ok()
}

/// Takes milliseconds once the process has a second thread, and next to nothing before.
pub fn register() -> bool {
    membarrier(REGISTER_PRIVATE_EXPEDITED)
}

/// False if the kernel will not do it.
pub fn on_all_threads() -> bool {
    membarrier(PRIVATE_EXPEDITED) || (register() && membarrier(PRIVATE_EXPEDITED))
}
