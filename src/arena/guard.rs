//! A locked arena. Its heap of blocks gets memory and gives it back only through here, and the lock
//! is open during those system calls, so that other threads can use what the heap has.

use super::heaps::Arena;
use super::{pending, totals};
use crate::backing::System;
use crate::heap::{AllocError, Source};
use crate::mistake::Mistake;
use crate::os::lock::{Guard, Lock};
use core::mem::{self, MaybeUninit};
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

/// For each arena, held while its heap's end moves. It is taken before the arena's own lock.
static END_LOCKS: [EndLock; totals::MAX_ARENAS] = [const { EndLock(Lock::new(())) }; _];

#[repr(align(64))]
struct EndLock(Lock<()>);

pub(super) fn end_lock(index: usize) -> &'static Lock<()> {
    &END_LOCKS[index % totals::MAX_ARENAS].0
}

pub struct Locked(Guard<'static, MaybeUninit<Arena>>);

impl Deref for Locked {
    type Target = Arena;
    #[inline(always)]
    fn deref(&self) -> &Arena {
        // SAFETY: the caller of `new` has seen to it.
        unsafe { self.0.assume_init_ref() }
    }
}

impl DerefMut for Locked {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Arena {
        // SAFETY: the caller of `new` has seen to it.
        unsafe { self.0.assume_init_mut() }
    }
}

impl Drop for Locked {
    #[inline(always)]
    fn drop(&mut self) {
        if !self.is_quiet() {
            self.settle();
        }
    }
}

impl Locked {
    /// # Safety
    /// The arena must have been written.
    #[inline(always)]
    pub(super) unsafe fn new(guard: Guard<'static, MaybeUninit<Arena>>) -> Self {
        Self(guard)
    }

    /// Repeats `request` for as long as it fails for want of memory that the system then grants.
    /// Other threads may change the arena in between.
    #[inline(always)]
    pub fn with_growth<T>(
        &mut self,
        mut request: impl FnMut(&mut Arena) -> Option<T>,
    ) -> Option<T> {
        let mut added = 0;
        loop {
            if let Some(served) = request(self) {
                return Some(served);
            } else if self.heap.source().lacking == 0 {
                return None;
            }
            added = self.grow_as_asked(added)?;
        }
    }

    /// Resizes a block in place, growing the heap if the block is at its end. False if there is no room.
    #[inline(always)]
    pub fn resize_with_growth(&mut self, block: NonNull<u8>, size: usize) -> Result<bool, Mistake> {
        let resize =
            |arena: &mut Arena| Some(arena.resize(block, size)).filter(|&it| it != Ok(false));
        self.with_growth(resize).unwrap_or(Ok(false))
    }

    /// The heap counts on its free top. If what was `added` did not continue that, more may not either.
    #[cold]
    #[inline(never)]
    fn grow_as_asked(&mut self, added: usize) -> Option<usize> {
        let lacking = mem::take(&mut self.heap.source().lacking);
        self.grow(lacking + added)
    }

    /// Returns the bytes added, which are none if another thread has moved the end meanwhile.
    fn grow(&mut self, bytes: usize) -> Option<usize> {
        let granted = self.heap.source().system.granted;
        let _end = self.lock_end();
        if self.heap.source().system.granted != granted {
            return Some(0);
        }
        self.heap.source().follow_settings();
        let grant = self.ask(|system| system.grow(bytes))?;
        let grant = self.heap.source().outside_gaps(grant, bytes, 16)?;
        // SAFETY: it is fresh from the heap's own source.
        match unsafe { self.heap.add(&grant) } {
            Ok(()) => {}
            Err(AllocError::Corrupted) => pending::note_damage(0),
            Err(AllocError::Exhausted) => {
                // SAFETY: the heap has not taken it.
                self.ask(|system| unsafe { system.shrink(grant.memory) });
                return None;
            }
        }
        Some(bytes)
    }

    /// Gives back the heap's top, except for `pad` bytes.
    pub(super) fn shrink(&mut self, pad: usize) {
        let (_end, mut above) = (self.lock_end(), 0);
        loop {
            let idle = self.heap.idle_bytes();
            if self.heap.top_bytes() > pad {
                self.advisor.withdraw(usize::MAX);
            }
            self.heap.shrink(pad, above).unwrap_or_else(|_| pending::note_damage(0));
            let idle = idle.saturating_sub(self.heap.idle_bytes());
            let Some(cut) = self.heap.source().cut.take() else { return };
            // SAFETY: the heap has given it up.
            if self.ask(|system| unsafe { system.shrink(cut.clone()) }) {
                totals::RETURNED.fetch_add(idle, Relaxed);
            } else {
                above = cut.end;
                // SAFETY: it is as the heap left it, and no other thread has moved the end.
                let taken = unsafe { self.heap.take_back(cut, idle == 0) };
                taken.unwrap_or_else(|_| pending::note_damage(0));
            }
        }
    }

    fn lock_end(&mut self) -> Guard<'static, ()> {
        let lock = end_lock(self.index);
        lock.try_lock().unwrap_or_else(|| self.0.unlocked(|| lock.lock()))
    }

    /// Makes a request of the system with the arena open. The caller must hold the end's lock.
    fn ask<T>(&mut self, request: impl FnOnce(&mut System) -> T) -> T {
        let mut system = self.heap.source().system.clone();
        let before = system.granted;
        let result = self.0.unlocked(|| request(&mut system));
        // Gaps come and go under the arena's lock alone, and change nothing else.
        let own = &mut self.heap.source().system;
        system.granted = own.granted + system.granted - before;
        *own = system;
        result
    }

    #[inline(never)]
    fn settle(&mut self) {
        self.publish();
        if self.advisor.is_due() {
            self.advise();
        }
    }

    /// Asks for huge pages where the latest fresh block lies, and where the next will.
    #[cold]
    fn advise(&mut self) {
        let used = self.heap.used_bytes();
        let Some(advice) = self.advisor.choose(used) else { return };
        let lack = |arena: &mut Self| arena.heap.lack_after(&advice.block, advice.pages.end);
        let has_room = match lack(self) {
            Some(bytes @ 1..) => self.grow(bytes).is_some() && lack(self) == Some(0),
            lack => lack.is_some(),
        };
        self.advisor.give(advice, has_room);
    }
}
