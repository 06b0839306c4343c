//! The primitives that slabs are built on, which the model checker replaces with its own.

#[cfg(loom)]
pub use {
    super::model_tests::primitives::{AtomicBool, AtomicPtr, AtomicU8, AtomicU32, Lock},
    loom::{cell::Cell, sync::atomic::fence},
};
#[cfg(not(loom))]
pub use {
    crate::os::lock::Lock,
    core::cell::Cell,
    core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU32, fence},
};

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
