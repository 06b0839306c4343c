//! The exported C symbols: argument rules and errno.
#![allow(non_camel_case_types)]

mod compact;
mod heap;
mod keys;
mod status;
