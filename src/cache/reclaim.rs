//! What any thread may do to a cache: count it, empty it, hand it on and hold it for a fork.

use super::{Cache, budget, release};
use crate::class::{CLASSES, Class};
use crate::policy::limits::{ENTRY_COST, VISIT_COST};
use crate::policy::sweep::{Cause, Effort};
use crate::slab;
use crate::sync::heavy_barrier;
use core::sync::atomic::Ordering::Relaxed;

impl Cache {
    /// A thread must have no other use of the cache before it sets this, or after it clears it.
    pub fn set_owned(&self, has_owner: bool) {
        if core::mem::replace(&mut self.shared.lock().has_owner, has_owner) != has_owner {
            budget::THREADS.fetch_add(if has_owner { 1 } else { usize::MAX }, Relaxed);
        }
        self.swept.store(slab::period(), Relaxed);
    }

    /// Gives back everything, unless the cache has an owner.
    pub fn clear_if_vacant(&self) {
        let mut shared = self.shared.lock();
        if !shared.has_owner {
            shared.charged.clear();
            // SAFETY: there is no owner, and none can come.
            unsafe { self.empty(&mut shared) };
        }
    }

    /// Shows `visit` how many objects of slabs each stack holds, and how many heap blocks.
    pub fn count(&self, mut visit: impl FnMut(Class, usize, usize)) {
        let _shared = self.shared.lock();
        for (index, (class, stack)) in self.all().enumerate().filter(|(_, it)| it.1.len() != 0) {
            let is_mixed = || index >= CLASSES || stack.fills_holes.get();
            let blocks = match class.is_in_slabs() {
                true if is_mixed() => stack.blocks(),
                true => 0,
                false => stack.len(),
            };
            visit(class, stack.len().saturating_sub(blocks), blocks);
        }
    }

    /// Whether objects are left that only a barrier can reach.
    fn close(&self, is_callers: bool, cause: Cause, effort: &mut Effort) -> bool {
        let mut shared = self.shared.lock();
        if shared.charged.entries == 0 {
            return false;
        }
        let objects: usize = self.all().map(|(_, stack)| stack.len()).sum();
        effort.spend(VISIT_COST + ENTRY_COST * objects);
        if objects == 0 && !cause.takes_room() {
            return false;
        }
        if is_callers || !shared.has_owner {
            if cause.takes_room() {
                shared.charged.clear();
            }
            // SAFETY: as just tested.
            unsafe { self.empty(&mut shared) };
        } else if !core::mem::replace(&mut shared.is_closed, true) {
            self.all().for_each(|(_, stack)| stack.close());
        }
        shared.is_closed
    }

    pub fn is_stuck(&self) -> bool {
        self.shared.is_stuck()
    }

    pub fn hold_for_fork(&self) {
        self.shared.hold_for_fork();
    }

    pub fn release_after_fork(&self) {
        self.shared.release_after_fork();
    }

    /// For a forked child, in which the owner is gone. It may have been in the middle of a call.
    pub fn mend_after_fork(&self) {
        self.all().for_each(|(_, stack)| stack.mend());
    }
}

/// Takes the objects of those `caches` that a sweep for this `cause` wants, whether their threads run
/// or sleep. Where the kernel has no barrier to offer, each thread gives them up at its next call.
/// Returns how many of the caches it came to with this `effort`.
///
/// # Safety
/// One thread at a time may call this, and `own` must be that thread's cache.
pub unsafe fn reclaim<'a>(
    caches: impl Iterator<Item = &'a Cache> + Clone,
    own: Option<&Cache>,
    cause: Cause,
    effort: &mut Effort,
) -> usize {
    let (mut visited, mut any_closed) = (0, false);
    for cache in caches.clone() {
        if !effort.remains() {
            break;
        }
        let is_callers = own.is_some_and(|own| core::ptr::eq(own, cache));
        let is_active = is_callers || slab::period().wrapping_sub(cache.swept.load(Relaxed)) <= 1;
        any_closed |=
            !(is_active && cause.spares_active()) && cache.close(is_callers, cause, effort);
        effort.spend(8 * ENTRY_COST);
        visited += 1;
    }
    if any_closed && heavy_barrier() {
        for cache in caches.take(visited) {
            let mut shared = cache.shared.lock();
            if shared.is_closed && shared.charged.entries != 0 {
                // SAFETY: only this function closes stacks, so that was before the barrier.
                cache.all().for_each(|(_, stack)| unsafe { stack.drain(usize::MAX, release) });
                if cause.takes_room() {
                    shared.charged.clear();
                }
            }
        }
    }
    visited
}
