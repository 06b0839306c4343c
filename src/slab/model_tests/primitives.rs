//! The model checker's primitives, wrapped so that it tries more schedules.
//!
//! It remembers only the latest access to each atomic, so a thread that loads before it stores
//! hides the conflict with another's load. Nor does it switch threads before an unlock, without
//! which a `try_lock` seldom fails. A relaxed write to a companion exposes both and orders nothing.

use core::sync::atomic::Ordering::{self, Relaxed};
use loom::sync::{Mutex, MutexGuard, atomic};

#[derive(Default)]
struct Companion(atomic::AtomicU8);

impl Companion {
    fn conflict(&self) {
        // The checker cannot be called while a failed model unwinds.
        if !std::thread::panicking() {
            self.0.swap(0, Relaxed);
        }
    }
}

macro_rules! atomic {
    ($name:ident $(<$parameter:ident>)?, $value:ty $(, $add:ident)?) => {
        pub struct $name$(<$parameter>)?(atomic::$name$(<$parameter>)?, Companion);

        impl$(<$parameter>)? $name$(<$parameter>)? {
            pub fn new(value: $value) -> Self {
                Self(atomic::$name::new(value), Companion::default())
            }

            fn access(&self) -> &atomic::$name$(<$parameter>)? {
                self.1.conflict();
                &self.0
            }

            #[track_caller]
            pub fn load(&self, order: Ordering) -> $value {
                self.access().load(order)
            }

            #[track_caller]
            pub fn store(&self, value: $value, order: Ordering) {
                self.access().store(value, order);
            }

            #[track_caller]
            pub fn swap(&self, value: $value, order: Ordering) -> $value {
                self.access().swap(value, order)
            }

            #[track_caller]
            pub fn compare_exchange_weak(
                &self,
                old: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                self.access().compare_exchange_weak(old, new, success, failure)
            }

            $(
                #[track_caller]
                pub fn $add(&self, value: $value, order: Ordering) -> $value {
                    self.access().$add(value, order)
                }

            )?
        }
    };
}

atomic!(AtomicBool, bool);
atomic!(AtomicU8, u8);
atomic!(AtomicU32, u32, fetch_add);
atomic!(AtomicPtr<T>, *mut T);

/// A plain write over an atomic, which races with any access that is not ordered before it.
pub trait Overwrite {
    fn overwrite(&mut self);
}

impl Overwrite for AtomicU8 {
    fn overwrite(&mut self) {
        self.0.with_mut(|_| ());
    }
}

impl Overwrite for AtomicU32 {
    fn overwrite(&mut self) {
        self.0.with_mut(|_| ());
    }
}

impl<T> Overwrite for AtomicPtr<T> {
    fn overwrite(&mut self) {
        self.0.with_mut(|_| ());
    }
}

pub struct Lock<T>(Mutex<T>, Companion);

pub struct Guard<'a, T>(MutexGuard<'a, T>, &'a Companion);

impl<T> Lock<T> {
    pub fn new(value: T) -> Self {
        Self(Mutex::new(value), Companion::default())
    }

    pub fn lock(&self) -> Guard<'_, T> {
        self.1.conflict();
        Guard(self.0.lock().unwrap(), &self.1)
    }

    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        self.1.conflict();
        Some(Guard(self.0.try_lock().ok()?, &self.1))
    }
}

impl<T> core::ops::Deref for Guard<'_, T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> core::ops::DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

impl<T> Drop for Guard<'_, T> {
    fn drop(&mut self) {
        self.1.conflict();
    }
}
