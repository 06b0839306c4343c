//! The slabs of one class in one pool.
//!
//! Time is counted in *periods*, each of which ends with a sweep. A slab that has waited on its list
//! for a whole period is *cold*.

use super::descriptor::{Place, SlabRef};
use super::entry::Entry;
use super::list::List;
use super::{blocks, page_map};
use crate::arena;
use crate::policy::limits::SPARSE_SHARE;
use crate::policy::sweep::Cause;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

pub(super) static PERIOD: AtomicU32 = AtomicU32::new(0);

#[inline(always)]
pub fn period() -> u32 {
    PERIOD.load(Relaxed)
}

/// When this wraps, a cold slab passes for a warm one for a while.
fn age(slab: SlabRef) -> u16 {
    (period() as u16).wrapping_sub(slab.stock().since.get())
}

/// The slabs of one class.
#[derive(Clone, Copy)]
pub struct ClassUse {
    pub slabs: usize,
    /// The heap blocks that they consist of, and their bytes.
    pub blocks: usize,
    pub bytes: usize,
    /// The objects that they have, and how many of those are in the pool.
    pub capacity: usize,
    pub free: usize,
}

impl ClassUse {
    pub const NONE: Self = Self { slabs: 0, blocks: 0, bytes: 0, capacity: 0, free: 0 };

    fn of(slab: SlabRef) -> Self {
        let (capacity, free) = (slab.capacity.into(), slab.stock().free.get().into());
        Self { slabs: 1, blocks: 1, bytes: slab.block().len(), capacity, free }
    }

    fn combine(&mut self, other: Self, apply: impl Fn(usize, usize) -> usize) {
        *self = Self {
            slabs: apply(self.slabs, other.slabs),
            blocks: apply(self.blocks, other.blocks),
            bytes: apply(self.bytes, other.bytes),
            capacity: apply(self.capacity, other.capacity),
            free: apply(self.free, other.free),
        };
    }
}

impl core::ops::AddAssign for ClassUse {
    fn add_assign(&mut self, other: Self) {
        self.combine(other, usize::wrapping_add);
    }
}

pub(super) struct Slabs {
    sparse: List,
    scattered: List,
    dense: List,
    pub usage: ClassUse,
}

impl Slabs {
    pub const NONE: Self = Self {
        sparse: List::EMPTY,
        scattered: List::EMPTY,
        dense: List::EMPTY,
        usage: ClassUse::NONE,
    };

    /// The slab that gives out objects next.
    #[inline(always)]
    pub fn next(&self) -> Option<SlabRef> {
        self.sparse.front.or(self.scattered.front).or(self.dense.front)
    }

    /// Writes up to `entries.len()` objects to the start of `entries`, and returns how many.
    #[inline]
    pub fn take(&mut self, entries: &mut [MaybeUninit<Entry>]) -> usize {
        let count = entries.len().min(self.usage.free);
        let mut left = count;
        while left != 0
            && let Some(slab) = self.next()
        {
            let rest = left.saturating_sub(slab.stock().free.get().into());
            slab.take(entries.get_mut(rest..left).unwrap_or_default());
            slab.stock().since.set(period() as u16);
            if slab.stock().free.get() == 0 {
                self.unlist(slab);
            }
            left = rest;
        }
        self.usage.free -= count;
        count
    }

    /// Deals with one sparse slab that a sweep for this `cause` wants, and returns the bytes that the
    /// heap gains. None if there is none. No slab comes up twice, unless objects have come back to it.
    pub fn sweep_one(&mut self, cause: Cause) -> Option<usize> {
        let scattered = self.scattered.oldest().filter(|_| !cause.wants_pages());
        let mut sparse = scattered.chain(self.sparse.oldest());
        let slab = sparse.find(|&slab| !cause.spares_active() || age(slab) > 1)?;
        drop(sparse);
        let free = slab.stock().free.get();
        let bytes = usize::from(free) * slab.size();
        if cause.wants_pages() && free != slab.capacity && !blocks::has_free_page(slab) {
            self.unlist(slab);
            self.scattered.push_back(slab);
            slab.stock().place.set(Place::Scattered);
            slab.stock().moves_at.set(free + 1);
            return Some(0);
        }
        self.dissolve(slab).then_some(bytes)
    }

    fn unlist(&mut self, slab: SlabRef) {
        match slab.stock().place.replace(Place::Full) {
            Place::Dense => self.dense.remove(slab),
            Place::Sparse => self.sparse.remove(slab),
            Place::Scattered => self.scattered.remove(slab),
            Place::Full | Place::Dissolved => {}
        }
        slab.stock().moves_at.set(1);
    }

    /// Puts a slab that has free objects at the back of the list that suits it.
    fn list(&mut self, slab: SlabRef) {
        let (list, place, moves_at) = match slab.capacity / SPARSE_SHARE {
            quarter if slab.stock().free.get() < quarter => {
                (&mut self.dense, Place::Dense, quarter)
            }
            _ => (&mut self.sparse, Place::Sparse, slab.capacity),
        };
        list.push_back(slab);
        slab.stock().place.set(place);
        slab.stock().moves_at.set(moves_at);
        slab.stock().since.set(period() as u16);
    }

    pub fn add(&mut self, slab: SlabRef) {
        self.list(slab);
        self.usage += ClassUse::of(slab);
    }

    pub fn remove(&mut self, slab: SlabRef) {
        self.unlist(slab);
        self.usage.combine(ClassUse::of(slab), usize::wrapping_sub);
    }

    /// After `count` objects have come back to a slab that now has to move.
    #[inline(never)]
    pub fn settle(&mut self, slab: SlabRef, count: usize) {
        if slab.stock().place.get() == Place::Dissolved {
            self.release_runs(slab, count);
        } else if slab.stock().free.get() == slab.capacity {
            self.dissolve(slab);
        } else if slab.stock().place.get() != Place::Sparse {
            self.unlist(slab);
            self.list(slab);
        }
    }

    /// Gives the heap all that the slab has free, now and from now on. False if memory is too short.
    fn dissolve(&mut self, slab: SlabRef) -> bool {
        if slab.stock().free.get() == slab.capacity {
            self.remove(slab);
            blocks::release(&mut *arena::lock(slab.arena.into()), slab);
        } else if page_map::demote(slab) {
            self.unlist(slab);
            slab.stock().place.set(Place::Dissolved);
            slab.mark_dissolved();
            self.release_runs(slab, slab.stock().free.get().into());
        } else {
            return false;
        }
        true
    }

    /// `count` of the dissolved slab's free objects are still counted as the pool's.
    fn release_runs(&mut self, slab: SlabRef, count: usize) {
        let (usage, mut arena) = (&mut self.usage, arena::lock(slab.arena.into()));
        let (bytes, more) = blocks::release_runs(&mut *arena, slab);
        (usage.capacity, usage.free) = (usage.capacity - count, usage.free - count);
        (usage.bytes, usage.blocks) = (usage.bytes - bytes, usage.blocks.wrapping_add_signed(more));
        if slab.stock().free.get() == slab.capacity {
            usage.slabs -= 1;
            blocks::forget(&mut *arena, slab);
        }
    }
}
