//! Sites by their stacks. It grows in small pieces and moves nothing, so that no call takes long.

use super::frame::Frame;
use super::published::Word;
use super::site::Site;
use super::stack::Stack;
use crate::fact::Fact;
use crate::inspect::pages::{List, Pages};
use core::hash::BuildHasher;
use core::mem::offset_of;
use core::ops::{Index, IndexMut};
use hashbrown::{DefaultHashBuilder, HashTable};

const PIECE: usize = 256;

#[derive(Clone)]
pub struct Row {
    pub stack: Stack,
    pub site: Site,
    /// Whether it waits in the queue of dead stacks, and has been sampled since it joined.
    pub is_queued: bool,
    pub is_recent: bool,
}

pub const FACTS: &[Fact] = &[
    Fact::number("piece_rows", PIECE),
    Fact::number("row_stride", size_of::<Row>()),
    Fact::number("row_stack", offset_of!(Row, stack)),
    Fact::number("row_site", offset_of!(Row, site)),
];

impl Row {
    pub fn empty() -> Self {
        Self { stack: Stack::EMPTY, site: Site::default(), is_queued: false, is_recent: false }
    }
}

pub struct Table {
    pieces: List<List<Row>>,
    /// Where each piece has its rows.
    addresses: List<usize>,
    /// A hash and a row's index.
    by_stack: HashTable<(u32, u32), Pages>,
    hasher: DefaultHashBuilder,
}

/// The table wants good bits at both ends.
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Table {
    pub fn new() -> Self {
        let (by_stack, hasher) = Default::default();
        Self { pieces: List::new_in(Pages), addresses: List::new_in(Pages), by_stack, hasher }
    }

    pub fn publish(&self, list: Word) {
        list.set_list(self.addresses.as_ptr(), self.len());
    }

    pub fn len(&self) -> usize {
        self.by_stack.len()
    }

    fn hash(&self, stack: &[Frame]) -> u32 {
        self.hasher.hash_one(stack) as u32
    }

    pub fn find(&self, stack: &[Frame]) -> Option<usize> {
        let hash = self.hash(stack);
        let is_it = |it: &(u32, u32)| it.0 == hash && self[it.1 as usize].stack.frames() == stack;
        self.by_stack.find(spread(hash), is_it).map(|it| it.1 as usize)
    }

    /// Gives a new stack a row, that of `old` or else another. `None` if memory has run out.
    pub fn insert(&mut self, stack: &[Frame], old: Option<usize>) -> Option<usize> {
        self.by_stack.try_reserve(1, |it| spread(it.0)).ok()?;
        let index = old.or_else(|| self.add_row())?;
        if old.is_some() {
            let hash = spread(self.hash(self[index].stack.frames()));
            self.by_stack.find_entry(hash, |it| it.1 as usize == index).ok()?.remove();
            self[index].site = Site::default();
        }
        self[index].stack.set(stack);
        let hash = self.hash(stack);
        self.by_stack.insert_unique(spread(hash), (hash, index as u32), |it| spread(it.0));
        Some(index)
    }

    fn add_row(&mut self) -> Option<usize> {
        let index = self.len();
        if index.is_multiple_of(PIECE) {
            let mut piece = List::new_in(Pages);
            piece.try_reserve_exact(PIECE).and(self.pieces.try_reserve(1)).ok()?;
            self.addresses.try_reserve(1).ok()?;
            self.addresses.push(piece.as_ptr() as usize);
            self.pieces.push(piece);
        }
        self.pieces.last_mut()?.push(Row::empty());
        Some(index)
    }
}

impl Index<usize> for Table {
    type Output = Row;

    fn index(&self, index: usize) -> &Row {
        &self.pieces[index / PIECE][index % PIECE]
    }
}

impl IndexMut<usize> for Table {
    fn index_mut(&mut self, index: usize) -> &mut Row {
        &mut self.pieces[index / PIECE][index % PIECE]
    }
}
