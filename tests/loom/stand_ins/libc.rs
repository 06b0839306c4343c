//! What the lock and the registry of threads need of `libc`.

pub use real_libc::{
    FUTEX_PRIVATE_FLAG, FUTEX_WAIT, FUTEX_WAKE, SYS_futex, pthread_key_t, timespec,
};

use super::thread::{DESTRUCTOR, Destructor, Thread};
use std::ffi::c_void;

/// # Safety
/// The destructor must suit the values that are set.
pub unsafe fn pthread_key_create(_: &mut pthread_key_t, destructor: Option<Destructor>) -> i32 {
    assert!(DESTRUCTOR.replace(destructor).is_none(), "a second key was created");
    0
}

/// # Safety
/// The value must suit the destructor.
pub unsafe fn pthread_setspecific(_: pthread_key_t, value: *const c_void) {
    Thread::current().storage().key_value.set(Some(value));
}
