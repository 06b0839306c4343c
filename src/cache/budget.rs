//! The room of all caches together.

use crate::arena::kept;
use crate::class::Class;
use crate::os::task;
use crate::policy::capacity::{Budget, MAX_CACHE_ENTRIES};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static SPENT: AtomicUsize = AtomicUsize::new(0);
pub static THREADS: AtomicUsize = AtomicUsize::new(0);
/// How many ticks there have been, at each of which unused room is given up.
pub static TICKS: AtomicUsize = AtomicUsize::new(0);

pub fn count_tick() {
    TICKS.fetch_add(1, Relaxed);
}

fn processors() -> usize {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    if COUNT.load(Relaxed) == 0 {
        COUNT.store(task::cpu_count().unwrap_or(1), Relaxed);
    }
    COUNT.load(Relaxed)
}

fn budget(spent: usize) -> Budget {
    Budget { spent, threads: THREADS.load(Relaxed) }
}

/// One cache's room.
pub struct Account {
    bytes: usize,
    pub entries: usize,
}

impl Account {
    pub const NONE: Self = Self { bytes: 0, entries: 0 };

    /// For a stack whose capacity changes. False, with nothing charged, if it may not grow so.
    pub fn change(&mut self, class: Class, old: usize, new: usize) -> bool {
        let added = (new as isize - old as isize) * class.size() as isize;
        let (own, entries) = (self.bytes.wrapping_add_signed(added), self.entries + new - old);
        let allowed = |spent| entries <= MAX_CACHE_ENTRIES && budget(spent).allows(own, processors);
        let add = |spent: usize| {
            Some(spent.wrapping_add_signed(added)).filter(|&spent| new < old || allowed(spent))
        };
        let is_done = SPENT.fetch_update(Relaxed, Relaxed, add).is_ok();
        if is_done {
            kept::add_cached(added);
            *self = Self { bytes: own, entries };
        }
        is_done
    }

    /// Takes back a change that could not be carried out.
    pub fn undo(&mut self, class: Class, old: usize, new: usize) {
        let bytes = self.bytes + old * class.size() - new * class.size();
        self.set(bytes, self.entries + old - new);
    }

    pub fn clear(&mut self) {
        self.set(0, 0);
    }

    fn set(&mut self, bytes: usize, entries: usize) {
        let added = bytes.wrapping_sub(self.bytes);
        SPENT.fetch_add(added, Relaxed);
        kept::add_cached(added as isize);
        *self = Self { bytes, entries };
    }

    pub fn is_unfair(&self) -> bool {
        budget(SPENT.load(Relaxed)).is_unfair(self.bytes, processors)
    }
}
