//! Pools of slabs. A thread takes objects from one pool, which it has to itself if threads are few,
//! but anyone may give objects back to any pool, or take over its slabs.

use super::descriptor::MAX_POOLS;
use super::entry::Entry;
use super::slabs::{ClassUse, PERIOD, Slabs};
use super::{blocks, page_map};
use crate::arena::kept::Cached;
use crate::arena::{Blocks, pending};
use crate::class::{Class, SLAB_CLASSES};
use crate::os::task;
use crate::policy::limits::{LEAST_POOLS, POOL_RESERVE, VISIT_COST};
use crate::policy::sweep::{Cause, Effort};
use crate::sync::{Guard, Lock};
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

#[repr(align(128))]
pub struct Pool {
    classes: [Slabs; SLAB_CLASSES],
    index: usize,
    /// The bytes of its free objects.
    free_bytes: usize,
    reported: Cached,
    pub acquisitions: usize,
}

crate::sync::array_of_locks!(POOLS: [Pool; MAX_POOLS] = Pool::NONE);
static POOLS_IN_USE: AtomicUsize = AtomicUsize::new(0);
/// For each class, the pools that had a surplus when the period began.
static SURPLUS: [AtomicU64; SLAB_CLASSES] = [const { AtomicU64::new(0) }; _];

#[cfg(not(loom))]
pub const FACTS: &[crate::fact::Fact] = {
    use {crate::fact::Fact, core::mem::offset_of};
    &[
        Fact::place("pool_acquisitions", POOLS[0].as_ptr(), offset_of!(Pool, acquisitions)),
        Fact::number("pool_count", MAX_POOLS),
        Fact::number("pool_stride", size_of::<crate::sync::Lock<Pool>>()),
    ]
};

pub fn pool_count() -> usize {
    POOLS_IN_USE.load(Relaxed)
}

/// Puts one more pool to use, unless there are enough. One thread at a time may call it.
pub fn add_pool() -> Option<usize> {
    let index = pool_count();
    let most = || task::cpu_count().map_or(0, |cpus| 2 * cpus).min(MAX_POOLS);
    (index < LEAST_POOLS || index < most()).then(|| POOLS_IN_USE.fetch_add(1, Relaxed))
}

#[inline]
pub fn lock(index: usize) -> Guard<'static, Pool> {
    let mut pool = POOLS[index % MAX_POOLS].lock();
    (pool.index, pool.acquisitions) = (index, pool.acquisitions + 1);
    pool
}

/// Each pool in turn.
pub fn pools() -> impl Iterator<Item = Guard<'static, Pool>> {
    (0..pool_count()).map(lock)
}

impl Pool {
    const NONE: Self = Self {
        classes: [Slabs::NONE; _],
        index: 0,
        free_bytes: 0,
        reported: Cached::NONE,
        acquisitions: 0,
    };

    #[inline(always)]
    fn slabs(&self, class: Class) -> &Slabs {
        &self.classes[class.index().min(SLAB_CLASSES - 1)]
    }

    /// Every change goes through here, so that free objects count towards Kept.
    #[inline(always)]
    fn change<T>(&mut self, class: Class, change: impl FnOnce(&mut Slabs) -> T) -> T {
        let slabs = &mut self.classes[class.index().min(SLAB_CLASSES - 1)];
        let before = slabs.usage.free;
        let result = change(slabs);
        self.free_bytes = self.free_bytes + slabs.usage.free * class.size() - before * class.size();
        self.reported.update(self.free_bytes);
        result
    }

    pub fn usage(&self, class: Class) -> ClassUse {
        self.slabs(class).usage
    }

    /// Writes up to `entries.len()` objects to the start of `entries`, and returns how many.
    #[inline]
    pub fn take(&mut self, class: Class, entries: &mut [MaybeUninit<Entry>]) -> usize {
        self.change(class, |slabs| slabs.take(entries))
    }

    pub fn add_slab(&mut self, class: Class, arena: &mut impl Blocks) -> Option<()> {
        let slab = blocks::create(arena, class, self.index);
        slab.map(|slab| self.change(class, |slabs| slabs.add(slab)))
    }

    /// The bytes of its free objects beyond its reserve.
    fn surplus(&self, class: Class) -> usize {
        (self.usage(class).free * class.size()).saturating_sub(POOL_RESERVE)
    }

    /// Takes over a slab from a pool that had a surplus at the last sweep, and still has. Left there
    /// it would be dissolved, and objects in holes are slower to free.
    #[inline]
    pub fn steal_surplus(&mut self, class: Class) -> bool {
        let pools = &SURPLUS[class.index().min(SLAB_CLASSES - 1)];
        let mut others = pools.load(Relaxed) & !(1 << self.index);
        while others != 0 {
            // Waiting for a second pool could deadlock.
            if let Some(mut other) = POOLS[others.trailing_zeros() as usize % MAX_POOLS].try_lock()
            {
                if other.surplus(class) != 0 {
                    return self.steal_from(&mut other, class);
                }
                pools.fetch_and(!(1 << other.index), Relaxed);
            }
            others &= others - 1;
        }
        false
    }

    /// For when memory is short: takes over any other pool's slab that has a free object.
    #[cold]
    pub fn steal(&mut self, class: Class) -> bool {
        locks().filter_map(Lock::try_lock).any(|mut other| self.steal_from(&mut other, class))
    }

    #[inline(never)]
    fn steal_from(&mut self, other: &mut Self, class: Class) -> bool {
        let Some(slab) = other.slabs(class).next() else { return false };
        other.change(class, |slabs| slabs.remove(slab));
        slab.set_pool(self.index);
        page_map::retag(slab);
        self.change(class, |slabs| slabs.add(slab));
        true
    }
}

/// Puts the leading `entries` that are objects of one pool and class back. Returns how many, which is
/// none if the first has just changed its pool.
#[inline]
pub fn give_back(entries: &[Entry]) -> usize {
    let Some(first) = entries.first() else { return 0 };
    let Some(mut slab) = page_map::find(first.address()) else {
        pending::note_damage(first.address());
        return 1;
    };
    let (index, class, mut rest) = (slab.pool(), slab.class(), entries);
    lock(index).change(class, |slabs| {
        while slab.pool() == index && slab.class() == class {
            let (count, were_out) = slab.put_back(rest);
            slabs.usage.free += were_out;
            if slab.stock().free.get() >= slab.stock().moves_at.get() {
                slabs.settle(slab, were_out);
            }
            if were_out != count.max(1) {
                rest.first().inspect(|entry| pending::note_damage(entry.address()));
            }
            rest = rest.get(count.max(1)..).unwrap_or_default();
            let next = rest.first().filter(|entry| !entry.is_block()).map(|entry| entry.address());
            match next.and_then(page_map::find) {
                Some(next) => slab = next,
                None => break,
            }
        }
    });
    entries.len() - rest.len()
}

/// Ends a period. Returns the bytes that the pools have beyond their reserves.
pub fn start_period() -> usize {
    PERIOD.fetch_add(1, Relaxed);
    let (mut masks, mut bytes) = ([0; SLAB_CLASSES], 0);
    for pool in pools() {
        for (class, mask) in Class::in_slabs().zip(&mut masks) {
            *mask |= u64::from(pool.surplus(class) != 0) << pool.index;
            bytes += pool.surplus(class);
        }
    }
    let changed = SURPLUS.iter().zip(masks).filter(|(old, new)| old.load(Relaxed) != *new);
    changed.for_each(|(old, new)| old.store(new, Relaxed));
    bytes
}

/// Dissolves the sparse slabs that a sweep for this `cause` wants, until the heaps have gained
/// `bytes`, which it counts down. False if the effort ran out first.
pub fn dissolve(cause: Cause, bytes: &mut usize, effort: &mut Effort) -> bool {
    for index in 0..pool_count() {
        let mut pool = lock(index);
        for class in Class::in_slabs() {
            // Other threads may go on freeing, which must not keep this one here.
            for _ in 0..pool.usage(class).slabs {
                if *bytes == 0 || !effort.remains() {
                    return *bytes == 0;
                }
                let Some(gained) = pool.change(class, |it| it.sweep_one(cause)) else { break };
                *bytes = bytes.saturating_sub(gained);
                effort.spend(VISIT_COST);
                // The pool's threads get a turn.
                drop(pool);
                pool = lock(index);
            }
        }
    }
    true
}

fn locks() -> impl Iterator<Item = &'static Lock<Pool>> {
    POOLS.iter().take(pool_count())
}

pub fn is_stuck() -> bool {
    locks().any(Lock::is_stuck)
}

pub fn hold_for_fork() {
    locks().for_each(Lock::hold_for_fork);
}

pub fn release_after_fork() {
    locks().for_each(Lock::release_after_fork);
}
