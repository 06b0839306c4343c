//! Freed blocks wait here, oldest first, so that their addresses are not used again at once.

use super::block::Block;
use super::padded;
use super::stacks::Event;
use crate::inspect::pages::{List, Pages};
use crate::os::lock::{Guard, Lock};
use crate::os::memory;
use crate::process::HELD_ABOVE;

pub struct Freed {
    pub block: Block,
    pub freed: Event,
    /// What it was filled with, unless it is guarded.
    pub pattern: u8,
}

impl Freed {
    #[inline(always)]
    fn count(&self, blocks: isize) {
        if !self.block.is_guarded {
            HELD_ABOVE.count(blocks, self.block.room.len() + padded::RECORD);
        }
    }

    /// A guarded block has no pages left, but takes addresses and one of the kernel's mappings.
    fn cost(&self) -> usize {
        if self.block.is_guarded {
            memory::page_size().max(self.block.room.len() / 4)
        } else {
            self.block.room.len() + size_of::<Self>()
        }
    }
}

/// A ring, which grows until its blocks cost `most`.
pub struct Quarantine {
    places: List<Option<Freed>>,
    oldest: usize,
    len: usize,
    cost: usize,
    pub most: usize,
}

static QUARANTINE: Lock<Quarantine> =
    Lock::new(Quarantine { places: List::new_in(Pages), oldest: 0, len: 0, cost: 0, most: 0 });

/// No checked block is released while this is held.
pub fn lock() -> Guard<'static, Quarantine> {
    QUARANTINE.lock()
}

impl Quarantine {
    /// Gives the block back if there is no memory to note it in.
    #[inline(always)]
    pub fn push(&mut self, freed: Freed) -> Option<Freed> {
        if self.len == self.places.len() && !self.grow() {
            return Some(freed);
        }
        let index = (self.oldest + self.len) & (self.places.len() - 1);
        (self.len, self.cost) = (self.len + 1, self.cost + freed.cost());
        freed.count(1);
        self.places.get_mut(index)?.replace(freed)
    }

    #[cold]
    fn grow(&mut self) -> bool {
        let added = self.len.max(64);
        self.places.try_reserve_exact(added).is_ok() && {
            self.places.rotate_left(core::mem::take(&mut self.oldest));
            self.places.resize_with(self.len + added, || None);
            true
        }
    }

    #[inline(always)]
    pub fn pop(&mut self) -> Option<Freed> {
        let freed = self.places.get_mut(self.oldest)?.take()?;
        self.oldest = (self.oldest + 1) & (self.places.len() - 1);
        (self.len, self.cost) = (self.len - 1, self.cost - freed.cost());
        freed.count(-1);
        Some(freed)
    }

    /// The oldest block, if there are too many. The newest stays, however large.
    #[inline(always)]
    pub fn pop_excess(&mut self) -> Option<Freed> {
        self.has_excess().then(|| self.pop())?
    }

    #[inline(always)]
    pub fn has_excess(&self) -> bool {
        self.cost > self.most && self.len > 1
    }

    pub fn all(&self) -> impl Iterator<Item = &Freed> {
        self.places.iter().flatten()
    }
}

pub fn is_stuck() -> bool {
    QUARANTINE.is_stuck()
}

pub fn hold_for_fork() {
    QUARANTINE.hold_for_fork();
}

pub fn release_after_fork() {
    QUARANTINE.release_after_fork();
}
