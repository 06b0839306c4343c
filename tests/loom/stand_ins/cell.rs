//! `core::cell`, with a `Cell` that reports races.

pub use std::cell::UnsafeCell;

use crate::checker::shadow::access_cell;

#[repr(transparent)]
pub struct Cell<T>(std::cell::Cell<T>);

impl<T: Copy> Cell<T> {
    pub const fn new(value: T) -> Self {
        Self(std::cell::Cell::new(value))
    }

    pub fn from_mut(value: &mut T) -> &Self {
        // SAFETY: both kinds of cell are transparent.
        unsafe { &*std::ptr::from_mut(value).cast() }
    }

    pub fn get(&self) -> T {
        access_cell(self.0.as_ptr() as usize, false);
        self.0.get()
    }

    pub fn set(&self, value: T) {
        self.replace(value);
    }

    pub fn replace(&self, value: T) -> T {
        access_cell(self.0.as_ptr() as usize, true);
        self.0.replace(value)
    }
}
