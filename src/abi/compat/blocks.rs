//! The operations behind both libraries' calls, on our heap or through the process's first `malloc`.

use crate::abi::{first, malloc};
use crate::heap::GRANULE;
use crate::os::elf::{Name, Symbols};
use crate::os::{is_process_malloc, loaded};
use core::ffi::c_void;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// Whether these calls take blocks from our heap themselves.
#[inline(always)]
pub fn are_ours() -> bool {
    is_process_malloc() || first_malloc_needs_them()
}

#[inline(never)]
fn first_malloc_needs_them() -> bool {
    const UNKNOWN: u8 = 2;
    static VERDICT: AtomicU8 = AtomicU8::new(UNKNOWN);
    if VERDICT.load(Relaxed) == UNKNOWN {
        let symbols = loaded::owner_of_malloc().and_then(|it| it.symbols());
        VERDICT.store(symbols.is_some_and(|it| may_be_built_on_them(&it)).into(), Relaxed);
    }
    VERDICT.load(Relaxed) != 0
}

/// Such a `malloc` would call itself. It is linked against them, or could look them up in a library
/// behind ours. jemalloc and gperftools, which both have `nallocx`, are built on nothing.
#[cold]
fn may_be_built_on_them(first: &Symbols) -> bool {
    const SOURCES: &[Name] =
        &[Name::new("mallocx"), Name::new("tc_malloc"), Name::new("tc_malloc_skip_new_handler")];
    const NALLOCX: Name = Name::new("nallocx");
    let may_look_up = first.imports_any(const { &[Name::new("dlsym")] })
        && first.find(NALLOCX).is_none()
        && loaded::hidden_definition(NALLOCX).is_some();
    may_look_up || first.requires_any(SOURCES)
}

/// Whether `malloc` is sure to give this alignment. Strict checking gives less than usual.
pub fn is_plain(align: usize) -> bool {
    align == 1 || align <= GRANULE && !crate::check::is_on()
}

/// `align` is a power of two.
#[inline(never)]
pub fn allocate(size: usize, align: usize, zeroed: bool) -> *mut c_void {
    match (are_ours(), is_plain(align), zeroed) {
        (true, true, false) => malloc::allocate(size),
        (true, true, true) => malloc::allocate_zeroed(1, size),
        (true, false, false) => malloc::allocate_leniently_aligned(align, size),
        (true, false, true) => malloc::or_enomem(crate::route::allocate(size, align, true)),
        (false, ..) => first::allocate(size, align, zeroed),
    }
}

/// # Safety
/// As for `free`.
#[inline(never)]
pub unsafe fn free(block: *mut c_void) {
    // SAFETY: passed on to the caller.
    if are_ours() { malloc::release(block) } else { unsafe { first::free(block) } }
}

/// # Safety
/// As for `realloc`.
#[inline(never)]
pub unsafe fn reallocate(block: *mut c_void, size: usize) -> *mut c_void {
    if are_ours() {
        malloc::reallocate(block, size)
    } else {
        // SAFETY: passed on to the caller.
        unsafe { first::realloc(block, size) }
    }
}

/// 0 if the block's allocator cannot tell.
///
/// # Safety
/// As for `malloc_usable_size`.
#[inline(never)]
pub unsafe fn usable_size(block: *mut c_void) -> usize {
    if are_ours() {
        malloc::usable_size(block)
    } else {
        // SAFETY: passed on to the caller.
        unsafe { first::malloc_usable_size(block) }
    }
}
