//! From an address to its arena and the view of its region, with no lock.
//!
//! There is one entry for each 256 MiB, modulo 8 TiB. Where two regions meet in one, the later has it,
//! and the other's blocks are found under the arenas' locks.

use crate::class::Class;
use crate::heap::{Claim, HEADER, View};
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};

/// A view begins a page, which leaves room for its arena's index.
const ARENA_MASK: usize = 0xff;

/// Short enough for 64 arenas to lie apart in an address space of 37 bits.
const SPAN: usize = 1 << 28;

static ENTRIES: [AtomicUsize; 1 << 15] = [const { AtomicUsize::new(0) }; _];

#[inline(always)]
fn entry(address: usize) -> &'static AtomicUsize {
    &ENTRIES[address / SPAN % ENTRIES.len()]
}

/// # Safety
/// The view, and the table behind it, must stay readable for ever.
pub unsafe fn publish(view: NonNull<View>, arena: usize) {
    // SAFETY: passed on to the caller.
    let span = unsafe { view.as_ref() }.span();
    for address in span.clone().step_by(SPAN).chain([span.end - 1]) {
        entry(address).store(view.as_ptr() as usize | arena, Release);
    }
}

/// The arena that most likely has `address`.
#[inline(always)]
pub fn likely_arena(address: usize) -> usize {
    entry(address).load(Acquire) & ARENA_MASK
}

#[inline(always)]
fn view(address: usize) -> Option<&'static View> {
    // SAFETY: published views stay readable.
    unsafe { ((entry(address).load(Acquire) & !ARENA_MASK) as *const View).as_ref() }
}

/// The class that the heap block at `address` was allocated for, if the program holds it, and it
/// still has exactly that size.
#[inline(always)]
pub fn class(address: usize) -> Option<Class> {
    let (label, usable) = view(address)?.label(address)?;
    // SAFETY: arenas give no other labels.
    Some(unsafe { Class::from_label(label) }).filter(|class| class.size() + HEADER == usable)
}

/// The heap block at `address`. None if there is none, and now and then even if there is.
#[inline(always)]
pub fn claim(address: usize) -> Option<Claim<'static>> {
    view(address)?.claim(address)
}

/// Its usable size, if the program holds it.
#[inline(always)]
pub fn usable_size(address: usize) -> Option<usize> {
    claim(address).filter(|claim| claim.is_confirmed()).map(Claim::usable)
}
