//! C++'s `operator new` and `operator delete`, which save the hop through the C++ runtime.
//!
//! They handle the plain case only. When memory runs out, or when the program has replaced any
//! operator or `malloc` itself, they jump to the runtime's own definition, which knows about
//! new-handlers, exceptions and which operator stands in for which.

use crate::heap::GRANULE;
use crate::process::local::{self, DELETE, NEW};
use crate::process::output::Sink;
use crate::process::{self, Call};
use core::ffi::{CStr, c_void};
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicPtr, AtomicU8, Ordering::Relaxed};

/// Every operator takes up to three words and returns at most one. Unused ones are passed on unread.
type Operator = unsafe extern "C" fn(usize, usize, usize) -> *mut c_void;

/// The C++ runtime's definition of one operator.
struct Fallback {
    name: &'static str,
    found: AtomicPtr<c_void>,
}

impl Fallback {
    /// A plugin's runtime is not in the global scope, and may even be hidden inside the plugin.
    #[cold]
    fn find(&self) -> *mut c_void {
        const RUNTIMES: [(&CStr, i32); 3] = [
            (c"libstdc++.so.6", libc::RTLD_NOLOAD),
            (c"libc++.so.1", libc::RTLD_NOLOAD),
            (c"libstdc++.so.6", 0),
        ];
        // SAFETY: the names end in NUL. The handles stay open, as the address is kept.
        let found = unsafe {
            let opened = RUNTIMES
                .iter()
                .map(|(file, flags)| libc::dlopen(file.as_ptr(), libc::RTLD_LAZY | flags));
            core::iter::once(libc::RTLD_NEXT)
                .chain(opened.filter(|handle| !handle.is_null()))
                .map(|handle| libc::dlsym(handle, self.name.as_ptr().cast()))
                .find(|address| !address.is_null())
        };
        let Some(found) = found else {
            let mut line = Sink::for_diagnostics();
            line.write_bytes(
                b"mymalloc: operator new or delete needs a C++ runtime, and none is loaded\n",
            );
            let _ = line.finish();
            crate::os::task::abort();
        };
        self.found.store(found, Relaxed);
        found
    }

    /// Must be the caller's last act, so that it compiles to a jump and an exception meets no
    /// frame of ours.
    #[inline(always)]
    fn call(&self, first: usize, second: usize, third: usize) -> *mut c_void {
        let found =
            NonNull::new(self.found.load(Relaxed)).map_or_else(|| self.find(), NonNull::as_ptr);
        // SAFETY: this is the operator that the program called, given the same arguments.
        unsafe { core::mem::transmute::<*mut c_void, Operator>(found)(first, second, third) }
    }
}

unsafe extern "C" {
    static __ehdr_start: u8;
    static _etext: u8;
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
        let our_code = &raw const __ehdr_start as usize..&raw const _etext as usize;
        // SAFETY: the table is read only up to its terminator.
        let bindings =
            (0..).map(|index| unsafe { (&raw const mymalloc_bindings).add(index).read() });
        let ours =
            bindings.take_while(|&address| address != 0).all(|address| our_code.contains(&address));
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
    mut size: usize,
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
        size = size.min(isize::MAX as usize);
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
        static FALLBACK: Fallback = Fallback {
            name: concat!(stringify!($name), "\0"),
            found: AtomicPtr::new(ptr::null_mut()),
        };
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
