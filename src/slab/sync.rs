//! The primitives that slabs are built on, which the model checker replaces with its own.

#[cfg(not(loom))]
pub use {
    crate::os::lock::Lock,
    core::cell::Cell,
    core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU32, fence},
};
#[cfg(loom)]
pub use {
    loom::cell::Cell,
    loom::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU32, fence},
};

#[cfg(loom)]
pub struct Lock<T>(loom::sync::Mutex<T>);

#[cfg(loom)]
impl<T> Lock<T> {
    pub fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub fn lock(&self) -> loom::sync::MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }

    pub fn try_lock(&self) -> Option<loom::sync::MutexGuard<'_, T>> {
        self.0.try_lock().ok()
    }
}

/// The model checker's primitives cannot be made at compile time.
macro_rules! const_unless_loom {
    (pub fn $($rest:tt)*) => {
        #[cfg(not(loom))]
        pub const fn $($rest)*
        #[cfg(loom)]
        pub fn $($rest)*
    };
}

pub(super) use const_unless_loom;
