//! A malloc replacement for Linux that is fast, small and checked at once.

mod abi;
