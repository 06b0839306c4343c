//! The exported C symbols: argument rules and errno.
#![allow(non_camel_case_types)]

mod compact;
/// cbindgen:ignore
#[cfg(feature = "replace-operator-new")]
mod cxx_runtime;
mod heap;
mod inspect;
mod keys;
/// cbindgen:ignore
mod lifecycle;
/// cbindgen:ignore
#[cfg(feature = "replace-malloc")]
mod mallinfo;
/// cbindgen:ignore
#[cfg(feature = "replace-malloc")]
mod malloc;
/// cbindgen:ignore
#[cfg(feature = "replace-operator-new")]
mod operators;
mod status;
