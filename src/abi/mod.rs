//! The exported C symbols: argument rules and errno.
#![allow(non_camel_case_types)]

/// cbindgen:ignore
#[cfg(feature = "replace-operator-new")]
mod advice;
/// cbindgen:ignore
mod c_library;
mod compact;
/// cbindgen:ignore
#[cfg(feature = "replace-operator-new")]
mod compat;
/// cbindgen:ignore
#[cfg(feature = "replace-operator-new")]
mod cxx_runtime;
/// cbindgen:ignore
mod description;
/// cbindgen:ignore
#[cfg(all(feature = "replace-operator-new", any(target_arch = "x86_64", target_arch = "aarch64")))]
mod dlfcn;
/// cbindgen:ignore
#[cfg(feature = "replace-operator-new")]
mod endings;
#[cfg(all(feature = "replace-operator-new", any(target_arch = "x86_64", target_arch = "aarch64")))]
mod exec;
/// cbindgen:ignore
#[cfg(feature = "replace-malloc")]
mod first;
/// cbindgen:ignore
mod fork;
mod heap;
/// cbindgen:ignore
mod helpers;
mod inspect;
mod keys;
/// cbindgen:ignore
mod libc_symbols;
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
/// cbindgen:ignore
#[cfg(feature = "replace-operator-new")]
mod replacements;
/// cbindgen:ignore
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod signals;
mod status;
/// cbindgen:ignore
mod wrapper;
