//! A `parking_lot` mutex that, like glibc's malloc, is not taken while the process has one thread.

use crate::os::task::is_only_thread;
use core::ops::{Deref, DerefMut};
use parking_lot::{Mutex, MutexGuard};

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
