//! Alternate stacks, without which a thread that overflows its stack would die with no report.

use crate::os::{memory, protect, signal, task};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicU32, AtomicUsize};

/// The program's handlers may run on it too, so it has room, and below it a guard.
const SIZE: usize = 1 << 20;
const GUARD: usize = 256 << 10;

/// Each stack's thread and start, or zeroes. It passes to another thread once its own has ended.
static STACKS: [(AtomicU32, AtomicUsize); 64] =
    [const { (AtomicU32::new(0), AtomicUsize::new(0)) }; _];

/// Gives this `thread` one, unless it has one, or all are taken.
#[cold]
pub fn provide(thread: u32) {
    if let Some(current) = signal::alternate_stack() {
        // In a forked child the thread has a new id.
        let own = STACKS.iter().filter(|(_, start)| start.load(Relaxed) == current);
        return own.for_each(|(owner, _)| owner.store(thread, Relaxed));
    }
    let claim = |(owner, _): &&(AtomicU32, _)| {
        let former = owner.load(Acquire);
        (former == 0 || former == thread || !task::has_thread(former))
            && owner.compare_exchange(former, thread, AcqRel, Relaxed).is_ok()
    };
    let Some((_, place)) = STACKS.iter().find(claim) else { return };
    let known = Some(place.load(Relaxed)).filter(|&start| start != 0);
    if let Some(start) = known.or_else(map) {
        place.store(start, Relaxed);
        // SAFETY: the mapping stays, and is this thread's until it ends.
        unsafe { signal::set_alternate_stack(start..start + SIZE) };
    }
}

fn map() -> Option<usize> {
    let start = memory::map_table(GUARD + SIZE)?;
    // SAFETY: the pages are new. Those that cannot be guarded are merely never used.
    unsafe { protect(start..start + GUARD, libc::PROT_NONE) }.ok().map(|()| start + GUARD)
}
