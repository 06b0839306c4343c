//! A plugin with an allocator of its own, and far more thread-local data than the loader reserves.

use std::{cell::RefCell, hint::black_box};

#[global_allocator]
static ALLOCATOR: mymalloc::MyMalloc = mymalloc::MyMalloc;

thread_local!(static SCRATCH: RefCell<[u8; 1 << 16]> = const { RefCell::new([0; 1 << 16]) });

#[unsafe(no_mangle)]
pub extern "C" fn work() -> usize {
    let digits = (0..1000).map(|number| number.to_string()).collect::<Vec<_>>().concat();
    SCRATCH.with_borrow_mut(|scratch| black_box(scratch).fill(1));
    digits.len()
}
