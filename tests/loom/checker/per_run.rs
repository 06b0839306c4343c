//! Statics that each run of a model gets afresh.

use std::any::Any;
use std::cell::RefCell;

thread_local! {
    static VALUES: RefCell<Vec<(usize, Box<dyn Any>)>> = RefCell::default();
}

/// No reference to the value may be kept beyond the run.
pub struct PerRun<T>(pub fn() -> T);

impl<T: 'static> std::ops::Deref for PerRun<T> {
    type Target = T;
    fn deref(&self) -> &T {
        value_of(self, self.0)
    }
}

/// This run's value for the static `owner`.
pub fn value_of<T: 'static>(owner: &impl Sized, make: impl FnOnce() -> T) -> &T {
    let key = std::ptr::from_ref(owner) as usize;
    let value = VALUES.with_borrow_mut(|values| {
        let index = values.iter().position(|(it, _)| *it == key).unwrap_or_else(|| {
            values.push((key, Box::new(make())));
            values.len() - 1
        });
        std::ptr::from_ref(values[index].1.downcast_ref().unwrap())
    });
    // SAFETY: the box stays until the next run.
    unsafe { &*value }
}

pub(super) fn reset() {
    VALUES.take();
}
