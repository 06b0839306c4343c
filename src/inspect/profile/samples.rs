//! The sampled blocks that are still live. They lie in a plain list, which the command can read.

use super::published::Word;
use super::site::Amount;
use crate::fact::Fact;
use crate::inspect::pages::{List, Map, Pages};
use core::mem::offset_of;

/// The two tables of sites.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Form {
    Whole,
    Folded,
}

#[derive(Clone, Copy)]
pub struct Sample {
    pub weight: Amount,
    pub form: Form,
    pub row: u16,
    pub generation: u32,
}

struct Slot {
    /// The block's address inverted, so that a search for leaks finds no pointer here; 0 if vacant.
    key: usize,
    sample: Sample,
    next_vacant: Option<u32>,
}

pub const FACTS: &[Fact] = &[
    Fact::number("sample_stride", size_of::<Slot>()),
    Fact::number("sample_key", offset_of!(Slot, key)),
    Fact::number("sample_is_folded", offset_of!(Slot, sample.form)),
    Fact::number("sample_row", offset_of!(Slot, sample.row)),
];

pub struct Samples {
    slots: List<Slot>,
    by_key: Map<usize, u32>,
    vacant: Option<u32>,
}

impl Samples {
    pub fn new() -> Self {
        Self { slots: List::new_in(Pages), by_key: Map::default(), vacant: None }
    }

    /// Makes room for one more. `None` if memory has run out.
    pub fn reserve(&mut self) -> Option<()> {
        self.by_key.try_reserve(1).ok()?;
        self.slots.try_reserve(self.vacant.is_none().into()).ok()
    }

    /// There must be room, and no sample of `block`.
    pub fn insert(&mut self, block: usize, sample: Sample) {
        let slot = Slot { key: !block, sample, next_vacant: None };
        let index = self.vacant.unwrap_or(self.slots.len() as u32);
        match self.slots.get_mut(index as usize) {
            Some(vacant) => self.vacant = core::mem::replace(vacant, slot).next_vacant,
            None => self.slots.push(slot),
        }
        self.by_key.insert(!block, index);
    }

    pub fn remove(&mut self, block: usize) -> Option<Sample> {
        let index = self.by_key.remove(&!block)?;
        let slot = self.slots.get_mut(index as usize)?;
        (slot.key, slot.next_vacant) = (0, self.vacant.replace(index));
        Some(slot.sample)
    }

    pub fn publish(&self) {
        Word::Samples.set_list(self.slots.as_ptr(), self.slots.len());
    }
}
