//! The blocks as the program sees them, where the library keeps a record of each or guards some.

use std::ops::Range;

use anyhow::{Result, ensure};

use super::{blocks::Blocks, graph, reader::Reader, room};
use crate::live::{
    Subject,
    guarded::Guarded,
    heap::Heap,
    record,
    target::{self, Target},
};

/// The hash of a stack above the id of a thread, or 0.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Origin(pub u64);

impl Origin {
    pub fn thread(self) -> u32 {
        self.0 as u32
    }

    pub fn stack(self) -> Option<u32> {
        Some((self.0 >> 32) as u32).filter(|&hash| hash != 0)
    }
}

pub struct Inventory {
    pub blocks: Blocks,
    /// For each block, as far as the last that has one.
    origins: Vec<Origin>,
    /// Whether all have records, and so were cleared when they were allocated.
    pub is_recorded: bool,
}

impl Inventory {
    pub fn take(
        subject: &Subject,
        heap: &Heap,
        guarded: &[Guarded],
        written: &[Range<u64>],
    ) -> Result<Self> {
        let target = subject.target;
        let is_recorded = record::are_kept(target, &subject.layout)?;
        let bytes = heap
            .ranges()
            .iter()
            .map(target::length)
            .sum::<u64>()
            .min(written.iter().map(target::length).sum());
        let (blocks, most) = (Blocks::new(bytes), (bytes / (2 * record::BYTES)) as usize);
        let mut this =
            Self { blocks, origins: room::array(if is_recorded { most } else { 0 }), is_recorded };
        let mut reader = Reader::new(target, written);
        let mut inner = |outer: Range<u64>| match is_recorded {
            true => unwrap(&mut reader, outer),
            false => Some((outer, Origin::default())),
        };

        let guarded = guarded.iter().map(|it| (it.bytes.clone(), Origin(it.origin)));
        let mut outside: Vec<_> =
            heap.live_mappings().filter_map(&mut inner).chain(guarded).collect();
        outside.sort_unstable_by_key(|it| std::cmp::Reverse(it.0.start));
        heap.live_in_heap().for_each(
            #[inline(always)]
            |outer| {
                while let Some(lower) = outside.pop_if(|it| it.0.start < outer.start) {
                    this.add(lower);
                }
                inner(outer).into_iter().for_each(|block| this.add(block));
            },
        );
        outside.into_iter().rev().for_each(|block| this.add(block));
        ensure!(this.blocks.count() < graph::MOST, "it has too many blocks");
        Ok(this)
    }

    #[inline(always)]
    fn add(&mut self, (block, origin): (Range<u64>, Origin)) {
        if self.blocks.push(block) && origin != Origin::default() {
            self.origins.resize(self.blocks.count() - 1, Origin::default());
            self.origins.push(origin);
        }
    }

    #[inline(always)]
    pub fn origin(&self, block: u32) -> Origin {
        self.origins.get(block as usize).copied().unwrap_or_default()
    }
}

/// None if it is in quarantine.
#[inline(always)]
fn unwrap(reader: &mut Reader, outer: Range<u64>) -> Option<(Range<u64>, Origin)> {
    let mut words = [0; 2];
    let store = |at, word| words[usize::from(at != outer.start)] = word;
    reader.each_word(outer.start..outer.start + record::BYTES, store);
    record::unwrap(outer, words).map(|(bytes, origin)| (bytes, Origin(origin)))
}

/// The library's table of stacks: rows of frames, and then places of a hash and a row's index.
pub struct StackTable<'a> {
    target: &'a dyn Target,
    start: u64,
    count: u64,
    depth: u64,
    ways: u64,
}

impl<'a> StackTable<'a> {
    pub fn of(subject: &Subject<'a>) -> Result<Self> {
        let (target, facts) = (subject.target, subject.leak_facts()?);
        let word = |offset| target.word(facts.stack_table.0 + offset);
        let (start, count) = (word(0)?.min(target::ADDRESS_LIMIT), word(8)?.min(u32::MAX.into()));
        let (depth, ways) = (facts.stack_table_depth.into(), facts.stack_table_ways.into());
        Ok(Self { target, start, count, depth, ways })
    }

    fn places(&self) -> u64 {
        self.start + self.count * self.depth * 8
    }

    pub fn memory(&self) -> Range<u64> {
        self.start..self.places() + self.count * 8
    }

    /// Innermost first. None if another has taken its place.
    pub fn frames(&self, hash: u32) -> Option<Vec<u64>> {
        let words = |start: u64, count: u64| {
            let mut bytes = vec![0; count as usize * 8];
            self.target.read(start, &mut bytes).ok().map(|()| Vec::from_iter(target::words(&bytes)))
        };
        let first = u64::from(hash).checked_rem(self.count)?.checked_div(self.ways)? * self.ways;
        let places = words(self.places() + first * 8, self.ways)?;
        let row = places.into_iter().find(|&place| place as u32 == hash)? >> 32;
        let frames = words(self.start + row * self.depth * 8, self.depth)?;
        Some(frames.into_iter().take_while(|&frame| frame != 0).collect())
    }
}
