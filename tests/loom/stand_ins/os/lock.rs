//! `Lock` for a static. What it guards is plain memory, which a run must not inherit from the one
//! before, so each run gets a real lock around a copy. `crate::sync` has the real lock itself.

pub use super::real_lock::Guard;

use super::real_lock;
use crate::checker::per_run;

pub struct Lock<T>(T);

// SAFETY: the value is only ever copied.
unsafe impl<T: Send> Sync for Lock<T> {}

impl<T> Lock<T> {
    pub const fn new(value: T) -> Self {
        assert!(!std::mem::needs_drop::<T>());
        Self(value)
    }
}

impl<T: 'static> std::ops::Deref for Lock<T> {
    type Target = real_lock::Lock<T>;
    fn deref(&self) -> &Self::Target {
        // SAFETY: the value is a constant that owns nothing.
        per_run::value_of(self, || real_lock::Lock::new(unsafe { std::ptr::read(&self.0) }))
    }
}
