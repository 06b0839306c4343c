//! C++'s `operator new` and `operator delete`, which save the hop through the C++ runtime.
//!
//! They handle the plain case only. When memory runs out, or when the program has replaced any
//! operator or `malloc` itself, they jump to the runtime's own definition, which knows about
//! new-handlers, exceptions and which operator stands in for which.

use super::cxx_runtime::{Fallback, is_our_code};
use crate::heap::GRANULE;
use crate::process::local::{self, DELETE, NEW};
use crate::process::{self, Call};
use core::ffi::c_void;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

unsafe extern "C" {
    /// What each of our allocation symbols resolves to in this process, ending with 0.
    static mymalloc_bindings: usize;
}

#[inline(always)]
fn none_is_replaced() -> bool {
    const UNKNOWN: u8 = 0;
    const OURS: u8 = 1;
    const REPLACED: u8 = 2;
    static VERDICT: AtomicU8 = AtomicU8::new(UNKNOWN);

    #[cold]
    fn judge() {
        // SAFETY: the table is read only up to its terminator.
        let bindings =
            (0..).map(|index| unsafe { (&raw const mymalloc_bindings).add(index).read() });
        let ours = bindings.take_while(|&address| address != 0).all(is_our_code);
        VERDICT.store(if ours { OURS } else { REPLACED }, Relaxed);
    }

    VERDICT.load(Relaxed) == OURS || {
        if VERDICT.load(Relaxed) == UNKNOWN {
            judge();
        }
        VERDICT.load(Relaxed) == OURS
    }
}

#[inline(never)]
extern "C" fn new_slowly(
    size: usize,
    second: usize,
    third: usize,
    fallback: &Fallback,
    align: usize,
) -> *mut c_void {
    if none_is_replaced() && align.is_power_of_two() {
        local::open_operator_paths();
        if let Some(block) = process::allocate(size, align) {
            return block.as_ptr().cast();
        }
        // Some runtimes round the size up to the alignment, and would wrap a huge one round to 0.
        return fallback.call_out_of_memory(size.min(isize::MAX as usize), second, third);
    }
    fallback.call(size, second, third)
}

#[inline(never)]
extern "C" fn delete_slowly(block: *mut u8, second: usize, third: usize, fallback: &Fallback) {
    if !none_is_replaced() {
        fallback.call(block as usize, second, third);
    } else if let Some(block) = NonNull::new(block) {
        local::open_operator_paths();
        process::free(block, Call::Delete);
    }
}

macro_rules! fallback {
    ($name:ident) => {{
        static FALLBACK: Fallback = Fallback::new(concat!(stringify!($name), "\0"));
        &FALLBACK
    }};
}

macro_rules! operators {
    (new: $($new:ident)*; aligned new: $($aligned:ident)*; delete: $($delete:ident)*; delete with two more arguments: $($wide:ident)*;) => {
        $(#[unsafe(no_mangle)]
        unsafe extern "C" fn $new(size: usize, tag: usize) -> *mut c_void {
            match process::try_allocate::<NEW>(size) {
                Some(object) => object.as_ptr().cast(),
                None => new_slowly(size, tag, 0, fallback!($new), GRANULE),
            }
        })*

        $(#[unsafe(no_mangle)]
        unsafe extern "C" fn $aligned(size: usize, align: usize, tag: usize) -> *mut c_void {
            new_slowly(size, align, tag, fallback!($aligned), align)
        })*

        $(#[unsafe(no_mangle)]
        unsafe extern "C" fn $delete(block: *mut u8, second: usize) {
            if !process::try_free::<DELETE>(block) {
                delete_slowly(block, second, 0, fallback!($delete));
            }
        })*

        $(#[unsafe(no_mangle)]
        unsafe extern "C" fn $wide(block: *mut u8, second: usize, third: usize) {
            if !process::try_free::<DELETE>(block) {
                delete_slowly(block, second, third, fallback!($wide));
            }
        })*

        // In assembly, because the compiler would take our own definitions for granted.
        core::arch::global_asm!(
            ".pushsection .data.rel.ro.mymalloc_bindings,\"aw\"",
            ".globl mymalloc_bindings",
            ".hidden mymalloc_bindings",
            ".p2align 3",
            "mymalloc_bindings: .8byte malloc, free, aligned_alloc",
            $(concat!(".8byte ", stringify!($new)),)*
            $(concat!(".8byte ", stringify!($aligned)),)*
            $(concat!(".8byte ", stringify!($delete)),)*
            $(concat!(".8byte ", stringify!($wide)),)*
            ".8byte 0",
            ".popsection",
        );
    };
}

// A sized delete does not check its size: deleting through a base class with no virtual destructor
// passes a wrong one, and many working programs do that.
operators! {
    new: _Znwm _Znam _ZnwmRKSt9nothrow_t _ZnamRKSt9nothrow_t;
    aligned new: _ZnwmSt11align_val_t _ZnamSt11align_val_t
        _ZnwmSt11align_val_tRKSt9nothrow_t _ZnamSt11align_val_tRKSt9nothrow_t;
    delete: _ZdlPv _ZdaPv _ZdlPvm _ZdaPvm _ZdlPvRKSt9nothrow_t _ZdaPvRKSt9nothrow_t
        _ZdlPvSt11align_val_t _ZdaPvSt11align_val_t;
    delete with two more arguments: _ZdlPvmSt11align_val_t _ZdaPvmSt11align_val_t
        _ZdlPvSt11align_val_tRKSt9nothrow_t _ZdaPvSt11align_val_tRKSt9nothrow_t;
}
