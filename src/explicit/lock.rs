//! A `parking_lot` mutex that, like glibc's malloc, is not taken while the process has one thread.

use core::ops::{Deref, DerefMut};
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};
use parking_lot::{Mutex, MutexGuard};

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

#[inline]
fn is_only_thread() -> bool {
    mymalloc_single_threaded_flag.is_some_and(|flag| flag.load(Relaxed) != 0)
}

pub struct Lock<T>(Mutex<T>);

impl<T> Lock<T> {
    pub const fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }

    /// While it holds the guard, the caller must neither lock again nor start a thread.
    #[inline(always)]
    pub fn lock(&self) -> Guard<'_, T> {
        Guard { mutex: &self.0, _held: (!is_only_thread()).then(|| self.0.lock()) }
    }
}

pub struct Guard<'a, T> {
    mutex: &'a Mutex<T>,
    _held: Option<MutexGuard<'a, T>>,
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the mutex is held, or there is no other thread.
        unsafe { &*self.mutex.data_ptr() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`.
        unsafe { &mut *self.mutex.data_ptr() }
    }
}
