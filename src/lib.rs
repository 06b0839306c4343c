//! A malloc replacement for Linux that is fast, small and checked at once.

mod abi;
mod backing;
mod heap;
mod mistake;
mod os;
