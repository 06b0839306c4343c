//! Which arena a thread allocates from. All start in the first.

use super::contract::Blocks;
use super::directory;
use super::guard::Locked;
use super::locks;
use super::totals::{self, MAX_ARENAS};
use crate::os::task;
use crate::policy::placement::{self, Waiting};
use core::cell::Cell;
use core::ptr;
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
        self.enter(arena)
    }

    #[inline(always)]
    fn enter(&self, mut arena: Locked) -> Locked {
        arena.last_user = ptr::from_ref(self).addr();
        arena
    }

    #[cold]
    fn wait(&self) -> Locked {
        let mut arena = locks::lock(self.arena.get().into());
        // Whoever only frees, sweeps or takes a snapshot would follow the thread to any arena.
        if arena.last_user == ptr::from_ref(self).addr() {
            return arena;
        }
        let waiting = self.waiting.get().after_wait();
        self.waiting.set(waiting.unwrap_or(Waiting::NONE));
        if waiting.is_none() {
            drop(arena);
            let index = task::current_cpu() % MAX_ARENAS;
            if locks::try_open(index) {
                self.arena.set(index as u8);
            }
            arena = locks::lock(self.arena.get().into());
        }
        self.enter(arena)
    }

    /// Locks the arena that most likely has `address`. A wait for the thread's own counts as above.
    #[inline]
    pub fn lock_for(&self, address: usize) -> Locked {
        let index = directory::likely_arena(address);
        let own = (index == self.arena.get().into()).then(|| self.lock());
        own.filter(|arena| arena.index() == index).unwrap_or_else(|| locks::lock(index))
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

#[cfg(test)]
mod tests {
    use super::*;

    /// Keeps this thread on its processor, and returns that.
    fn pin() -> usize {
        let cpu = task::current_cpu();
        // SAFETY: all zeroes is an empty set, and the size is its own.
        unsafe {
            let mut set = core::mem::zeroed();
            libc::CPU_SET(cpu, &mut set);
            assert_eq!(libc::sched_setaffinity(0, size_of_val(&set), &set), 0);
        }
        cpu
    }

    #[test]
    fn resizing_counts_as_allocating_only_in_the_threads_own_arena() {
        let address = locks::lock(0).with_growth(|it| it.allocate(8, 16, false));
        let address = address.unwrap().block.addr().get();
        let affinities = [0, 1].map(|it| Affinity { arena: Cell::new(it), ..Affinity::new() });
        let visits = affinities.each_ref().map(|it| {
            let arena = it.lock_for(address);
            (arena.index(), arena.last_user == ptr::from_ref(it).addr())
        });
        assert_eq!(visits, [(0, true), (0, false)]);
        locks::free(address).unwrap();
    }

    #[test]
    fn waiting_moves_a_thread_only_if_another_allocates_in_its_arena() {
        let near = pin() % MAX_ARENAS;
        let far = (near + MAX_ARENAS / 2) % MAX_ARENAS;
        while !(locks::try_open(far) && locks::try_open(near)) {}
        let [own, other] =
            [(); 2].map(|()| Affinity { arena: Cell::new(far as u8), ..Affinity::new() });
        for (is_shared, expected) in [(false, far), (true, near)] {
            for _ in 0..100 {
                drop(if is_shared { other.lock() } else { locks::lock(far) });
                drop(own.wait());
            }
            assert_eq!(usize::from(own.arena.get()), expected);
        }
    }
}
