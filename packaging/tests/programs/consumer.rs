//! Ends holding 3 MB from Rust (`rust`) or from libc (`c`), or survives a panic (`panic`).

use std::ffi::{c_char, c_int};
use std::{env, hint::black_box, panic, ptr, thread};

#[global_allocator]
static ALLOCATOR: mymalloc::MyMalloc = mymalloc::MyMalloc;

unsafe extern "C" {
    fn asprintf(text: *mut *mut c_char, format: *const c_char, ...) -> c_int;
}

fn main() {
    match env::args().nth(1).as_deref() {
        Some("rust") => {
            black_box(thread::spawn(|| vec![1u8; 3_000_000]).join().unwrap().leak());
        }
        Some("c") => {
            // SAFETY: the format takes one int.
            let length = unsafe { asprintf(&mut ptr::null_mut(), c"%3000000d".as_ptr(), 1) };
            assert_eq!(length, 3_000_000);
        }
        Some("panic") => {
            assert!(panic::catch_unwind(|| panic::resume_unwind(Box::new(()))).is_err());
        }
        other => panic!("unknown case {other:?}"),
    }
}
