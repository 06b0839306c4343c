//! The futex. A thread that is never woken shows as a deadlock.

use crate::checker::per_run::PerRun;
use crate::sync::atomic::AtomicU32;
use loom::thread::{self, Thread};
use std::cell::RefCell;

static SLEEPERS: PerRun<RefCell<Vec<(usize, Thread)>>> = PerRun(RefCell::default);

/// # Safety
/// The first argument must be the address of an `AtomicU32`.
pub unsafe fn syscall<const N: usize>(number: i64, arguments: [usize; N]) -> Result<usize, i32> {
    assert_eq!(number, libc::SYS_futex);
    if std::thread::panicking() {
        return Ok(0);
    }
    let (address, operation, value) = (arguments[0], arguments[1] as i32, arguments[2]);
    // The only point at which threads switch, so the rest is atomic, as it is in the kernel.
    // SAFETY: passed on to the caller.
    let found = unsafe { AtomicU32::from_ptr(address as *mut u32) }.latest();
    match operation & !libc::FUTEX_PRIVATE_FLAG {
        libc::FUTEX_WAIT if found as usize != value => return Err(real_libc::EAGAIN),
        libc::FUTEX_WAIT => {
            SLEEPERS.borrow_mut().push((address, thread::current()));
            thread::park();
        }
        libc::FUTEX_WAKE => {
            let mut sleepers = SLEEPERS.borrow_mut();
            sleepers.extract_if(.., |it| it.0 == address).take(value).for_each(|it| it.1.unpark());
        }
        _ => unimplemented!("futex operation {operation}"),
    }
    Ok(0)
}
