//! Which arena a thread allocates from. All start in the first.

use super::locks::{self, Locked};
use super::totals::{self, MAX_ARENAS};
use crate::os::task;
use crate::policy::placement::{self, Waiting};
use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

pub struct Affinity {
    arena: Cell<u8>,
    waiting: Cell<Waiting>,
}

impl Affinity {
    pub const fn new() -> Self {
        Self { arena: Cell::new(0), waiting: Cell::new(Waiting::NONE) }
    }

    /// A thread that keeps having to wait moves to the arena of its processor.
    #[inline]
    pub fn lock(&self) -> Locked {
        let Some(arena) = locks::try_lock(self.arena.get().into()) else { return self.wait() };
        self.waiting.set(self.waiting.get().after_visit());
        arena
    }

    #[cold]
    fn wait(&self) -> Locked {
        let waiting = self.waiting.get().after_wait();
        self.waiting.set(waiting.unwrap_or(Waiting::NONE));
        if waiting.is_none()
            && let index = task::current_cpu() % MAX_ARENAS
            && locks::try_open(index)
        {
            self.arena.set(index as u8);
        }
        locks::lock(self.arena.get().into())
    }

    /// Moves to the arena with most free memory, if that is clearly another. True if so.
    pub fn follow_free_memory(&self) -> bool {
        let free = |&arena: &usize| {
            let published = totals::of(arena);
            published.backed.load(Relaxed).saturating_sub(published.used.load(Relaxed))
        };
        let (own, best) = (self.arena.get().into(), totals::open().max_by_key(free).unwrap_or(0));
        let moves = placement::has_more_room(free(&best), free(&own), totals::used_bytes());
        self.arena.set(if moves { best } else { own } as u8);
        moves
    }

    /// Tries `request` from each arena, staying in the one where it succeeds.
    pub fn try_each<T>(&self, mut request: impl FnMut() -> Option<T>) -> Option<T> {
        totals::open().find_map(|index| {
            self.arena.set(index as u8);
            request()
        })
    }
}
