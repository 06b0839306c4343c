//! C++'s `operator new` and `operator delete`, which save the hop through the C++ runtime.
//!
//! When the program has replaced an operator or `malloc` itself, they forward as the standard says.
//! When memory runs out they jump to the runtime's own definition, which knows about new-handlers
//! and exceptions. Every forwarding call is the caller's last act, so that it compiles to a jump
//! and an exception meets no frame of ours.

use super::cxx_runtime::{Fallback, jump};
use super::replacements::{Function, none_is_replaced};
use crate::heap::GRANULE;
use crate::process::local::{self, DELETE, NEW};
use crate::process::{self, Call};
use core::ffi::c_void;
use core::ptr::{self, NonNull};

/// One form of `operator new`.
struct Form {
    /// What the standard defines it by.
    basis: Function,
    throws: bool,
    runtime: Fallback,
}

#[inline(never)]
extern "C" fn new_slowly(
    size: usize,
    second: usize,
    third: usize,
    form: &Form,
    align: usize,
) -> *mut c_void {
    if !none_is_replaced() || !align.is_power_of_two() {
        return forward_new(size, second, third, form, align);
    }
    process::open_operator_paths();
    match process::try_allocate_any(size, align).or_else(|| process::allocate(size, align)) {
        Some(block) => block.as_ptr().cast(),
        None => form.runtime.call_out_of_memory(size, second, third),
    }
}

#[inline(never)]
extern "C" fn forward_new(
    size: usize,
    second: usize,
    third: usize,
    form: &Form,
    align: usize,
) -> *mut c_void {
    let target = form.basis.target();
    let block = match target {
        Function::Malloc => jump(target.address(), size.max(1), 0, 0),
        Function::AlignedAlloc => (size.max(1).checked_next_multiple_of(align))
            .map_or(ptr::null_mut(), |size| jump(target.address(), align, size, 0)),
        _ if form.throws => return jump(target.address(), size, second, 0),
        // Only the runtime can catch what a replacement throws.
        _ => return form.runtime.call(size, second, third),
    };
    if block.is_null() { form.runtime.call_out_of_memory(size, second, third) } else { block }
}

#[inline(never)]
extern "C" fn delete_slowly(block: *mut u8, align: usize, basis: Function) {
    if !none_is_replaced() {
        jump(basis.target().address(), block as usize, align, 0);
    } else if let Some(block) = NonNull::new(block) {
        local::open_delete_path();
        process::free(block, Call::Delete);
    }
}

macro_rules! form {
    ($name:ident, $basis:ident, $throws:literal) => {{
        static FORM: Form = Form {
            basis: Function::$basis,
            throws: $throws,
            runtime: Fallback::new(stringify!($name)),
        };
        &FORM
    }};
}

macro_rules! new {
    ($($name:ident => $basis:ident, throws: $throws:literal;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(size: usize, tag: usize) -> *mut c_void {
            match process::try_allocate::<NEW>(size) {
                Some(object) => object.as_ptr().cast(),
                None => new_slowly(size, tag, 0, form!($name, $basis, $throws), GRANULE),
            }
        }
    )*};
}

macro_rules! aligned_new {
    ($($name:ident => $basis:ident, throws: $throws:literal;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(size: usize, align: usize, tag: usize) -> *mut c_void {
            new_slowly(size, align, tag, form!($name, $basis, $throws), align)
        }
    )*};
}

/// The argument after the arrow is the alignment, if the form has one.
macro_rules! delete {
    ($($name:ident($($argument:tt),*) => $basis:ident($align:expr);)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(block: *mut u8, $($argument: usize),*) {
            if !process::try_free::<DELETE>(block) {
                delete_slowly(block, $align, Function::$basis);
            }
        }
    )*};
}

new! {
    _Znwm => Malloc, throws: true;
    _Znam => New, throws: true;
    _ZnwmRKSt9nothrow_t => New, throws: false;
    _ZnamRKSt9nothrow_t => NewArray, throws: false;
}

aligned_new! {
    _ZnwmSt11align_val_t => AlignedAlloc, throws: true;
    _ZnamSt11align_val_t => AlignedNew, throws: true;
    _ZnwmSt11align_val_tRKSt9nothrow_t => AlignedNew, throws: false;
    _ZnamSt11align_val_tRKSt9nothrow_t => AlignedNewArray, throws: false;
}

// A sized delete does not check its size: deleting through a base class with no virtual destructor
// passes a wrong one, and many working programs do that.
delete! {
    _ZdlPv() => Free(0);
    _ZdlPvm(_) => Delete(0);
    _ZdlPvRKSt9nothrow_t(_) => Delete(0);
    _ZdaPv() => Delete(0);
    _ZdaPvm(_) => DeleteArray(0);
    _ZdaPvRKSt9nothrow_t(_) => DeleteArray(0);
    _ZdlPvSt11align_val_t(align) => Free(align);
    _ZdlPvmSt11align_val_t(_, align) => AlignedDelete(align);
    _ZdlPvSt11align_val_tRKSt9nothrow_t(align, _) => AlignedDelete(align);
    _ZdaPvSt11align_val_t(align) => AlignedDelete(align);
    _ZdaPvmSt11align_val_t(_, align) => AlignedDeleteArray(align);
    _ZdaPvSt11align_val_tRKSt9nothrow_t(align, _) => AlignedDeleteArray(align);
}
