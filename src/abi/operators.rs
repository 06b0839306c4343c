//! C++'s `operator new` and `operator delete`, which save the hop through the C++ runtime.
//!
//! When the program has replaced an operator or `malloc` itself, they forward as the standard says.
//! When memory runs out they jump to the runtime's own definition, which knows about new-handlers
//! and exceptions. Every forwarding call is the caller's last act, so that it compiles to a jump
//! and an exception meets no frame of ours.

use super::cxx_runtime::{Fallback, jump};
use super::replacements::{Function, none_is_replaced};
use crate::check::{self, Family, Request};
use crate::process::local::{self, DELETE, NEW};
use crate::process::{self, Call};
use crate::route;
use core::ffi::c_void;
use core::ptr::{self, NonNull};

const UNSIZED: usize = usize::MAX;

/// One form of `operator new`.
struct Form {
    /// What the standard defines it by.
    basis: Function,
    throws: bool,
    family: Family,
    runtime: Fallback,
}

#[inline(never)]
extern "C" fn new_further(size: usize, tag: usize, form: &Form) -> *mut c_void {
    match process::try_allocate_block::<NEW>(size) {
        Some(block) => block.as_ptr().cast(),
        None => new_slowly(size, tag, 0, form, 1),
    }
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
    local::open_operators();
    let block = if check::is_on() {
        check::allocate(Request { size, align, zeroed: false, family: form.family })
    } else {
        process::allocate(size, align)
    };
    let Some(block) = block else {
        check::note_mixed_families();
        return form.runtime.call_out_of_memory(size, second, third);
    };
    block.as_ptr().cast()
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
extern "C" fn delete_slowly(
    block: *mut u8,
    align: usize,
    size: usize,
    basis: Function,
    call: Call,
) {
    match NonNull::new(block) {
        Some(block) if is_delete_path_open() && !check::may_concern(block) => {
            process::free(block, call)
        }
        _ => delete_otherwise(block, align, size, basis, call),
    }
}

fn is_delete_path_open() -> bool {
    local::real_cache::<DELETE>().is_some()
}

#[inline(never)]
extern "C" fn delete_otherwise(
    block: *mut u8,
    align: usize,
    size: usize,
    basis: Function,
    call: Call,
) {
    if !none_is_replaced() {
        jump(basis.target().address(), block as usize, align, 0);
    } else if let Some(block) = NonNull::new(block) {
        local::open_operators();
        route::free(block, call, (size != UNSIZED).then_some(size));
    }
}

macro_rules! form {
    ($name:ident, $basis:ident, $throws:literal) => {{
        static FORM: Form = Form {
            basis: Function::$basis,
            throws: $throws,
            // As in the mangled names: `_Znw` is `new`, and `_Zna` is `new[]`.
            family: if stringify!($name).as_bytes()[3] == b'a' {
                Family::NewArray
            } else {
                Family::New
            },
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
                None => new_further(size, tag, form!($name, $basis, $throws)),
            }
        }
    )*};
}

macro_rules! aligned_new {
    ($($name:ident => $basis:ident, throws: $throws:literal;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(size: usize, align: usize, tag: usize) -> *mut c_void {
            let try_allocate = || process::try_allocate_aligned::<NEW>(size, align);
            match align.is_power_of_two().then(try_allocate).flatten() {
                Some(object) => object.as_ptr().cast(),
                None => new_slowly(size, align, tag, form!($name, $basis, $throws), align),
            }
        }
    )*};
}

/// The arguments after the arrow are the alignment, if the form has one, and the size.
macro_rules! delete {
    ($($name:ident($($argument:tt),*) => $basis:ident($align:expr, $size:expr);)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(block: *mut u8, $($argument: usize),*) {
            if !process::try_free::<DELETE>(block) {
                let is_array = const { stringify!($name).as_bytes()[3] == b'a' };
                let call = if is_array { Call::DeleteArray } else { Call::Delete };
                delete_slowly(block, $align, $size, Function::$basis, call);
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

// Only full checking compares a sized delete's size: deleting through a base class with no virtual destructor
// passes a wrong one, and many working programs do that.
delete! {
    _ZdlPv() => Free(0, UNSIZED);
    _ZdlPvm(size) => Delete(0, size);
    _ZdlPvRKSt9nothrow_t(_) => Delete(0, UNSIZED);
    _ZdaPv() => Delete(0, UNSIZED);
    _ZdaPvm(size) => DeleteArray(0, size);
    _ZdaPvRKSt9nothrow_t(_) => DeleteArray(0, UNSIZED);
    _ZdlPvSt11align_val_t(align) => Free(align, UNSIZED);
    _ZdlPvmSt11align_val_t(size, align) => AlignedDelete(align, size);
    _ZdlPvSt11align_val_tRKSt9nothrow_t(align, _) => AlignedDelete(align, UNSIZED);
    _ZdaPvSt11align_val_t(align) => AlignedDelete(align, UNSIZED);
    _ZdaPvmSt11align_val_t(size, align) => AlignedDeleteArray(align, size);
    _ZdaPvSt11align_val_tRKSt9nothrow_t(align, _) => AlignedDeleteArray(align, UNSIZED);
}
