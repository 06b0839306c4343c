//! The blocks that the program can reach without going through another.
//!
//! All that it has written is a root, and each register, but for the allocator's own memory and the
//! parts of stacks that are out of use.

use std::ops::Range;

use anyhow::Result;

use super::{reader::Reader, records::Inventory, threads};
use crate::live::{
    Subject,
    heap::Heap,
    layout::LeakFacts,
    record,
    target::{self, ADDRESS_LIMIT, PAGE, Thread},
};

/// What no list leads to, and may start at this address by the look of one word.
enum Landmark {
    EndedThread(u64),
    /// One of the checker's or the profiler's.
    Table(u64),
    /// It stays, with addresses in its heap, in the first page of a side table that was outgrown.
    FormerRegion(u64),
}

pub struct Roots<'a> {
    pub subject: &'a Subject<'a>,
    pub facts: &'a LeakFacts,
    pub heap: &'a Heap,
    /// The checker's memory outside the heap.
    pub checker: Vec<Range<u64>>,
    /// Each stack pointer is the lowest address in use.
    pub threads: &'a [Thread],
    pub written: &'a [Range<u64>],
}

impl Roots<'_> {
    /// A block may come up more than once.
    pub fn search(&self, inventory: &Inventory) -> Result<Vec<u32>> {
        let (&Subject { target, ref modules, .. }, blocks) = (self.subject, &inventory.blocks);
        let mappings = target.mappings()?;
        let mut excluded = self.ours();
        excluded
            .extend(self.threads.iter().filter_map(|it| threads::unused(target, &mappings, it)));

        let (mut pointers, mut landmarks) = (Vec::new(), Vec::new());
        let mut reader = Reader::new(target, self.written);
        let roots = gaps(excluded);
        for range in &roots {
            reader.each_word(range.clone(), |address, word| match blocks.find(word) {
                Some(block) => pointers.push((address, block)),
                None => landmarks.extend(self.landmark(address, word)),
            });
        }
        // Generated code has pointers inside its instructions.
        let code = mappings.iter().filter(|it| it.is_executable && !it.is_file());
        for range in code.flat_map(|it| target::within(&roots, it.range.clone())) {
            reader.each_unaligned(range, |address, word| {
                pointers.extend(blocks.find(word).map(|block| (address, block)));
            });
        }
        let mut left_behind = Vec::new();
        if target.byte(self.facts.is_forked.0)? != 0 {
            // A fork leaves the other threads' stacks behind with all that they were working on.
            left_behind
                .extend(landmarks.extract_if(.., |it| matches!(it, Landmark::EndedThread(_))));
        }
        let had_threads = left_behind.into_iter().any(|it| self.extent(it).is_some());
        let live = gaps(landmarks.into_iter().filter_map(|it| self.extent(it)).flatten().collect());
        pointers.retain(|&(at, _)| target::within(&live, at..at + 1).next().is_some());

        let registers = self.threads.iter().flat_map(|it| threads::registers(it, modules));
        let in_kernel = self.subject.process.map(|it| it.epoll_data()).unwrap_or_default();
        let held = registers.chain(in_kernel).filter_map(|word| blocks.find(word));
        let mut roots: Vec<_> = pointers.into_iter().map(|(_, block)| block).chain(held).collect();
        if inventory.is_recorded {
            roots.extend(self.being_allocated().filter_map(|start| blocks.find(start)));
        }
        // Their registers are gone, so what is older than this process is left to its parent's scan.
        if let Some(pid) = target.identity().origin.pid.filter(|_| had_threads) {
            let is_older = |&block: &u32| (1..pid).contains(&inventory.origin(block).thread());
            roots.extend((0..blocks.count() as u32).filter(is_older));
        }
        Ok(roots)
    }

    /// A thread inside the allocator holds a block by its record, which may still be its last owner's.
    fn being_allocated(&self) -> impl Iterator<Item = u64> {
        let (target, heap) = (self.subject.target, self.heap.ranges());
        let stopped = self.threads.iter().filter(|it| it.instruction.is_some());
        let words = stopped.flat_map(move |thread| threads::in_hand(target, thread));
        words
            .filter(move |it| {
                it.is_multiple_of(record::BYTES) && heap.iter().any(|r| r.contains(it))
            })
            .filter_map(move |outer| record::bytes_after(target, outer))
    }

    #[inline]
    fn landmark(&self, address: u64, word: u64) -> Option<Landmark> {
        if word == address && address.is_multiple_of(threads::DESCRIPTOR_ALIGNMENT) {
            Some(Landmark::EndedThread(address))
        } else if word == address ^ self.facts.table_tag {
            Some(Landmark::Table(address))
        } else {
            let region = || address.checked_sub(self.subject.layout.region_table_start.into());
            (word == address / PAGE * PAGE).then(region)?.map(Landmark::FormerRegion)
        }
    }

    /// None if it is not what it seemed.
    fn extent(&self, landmark: Landmark) -> Option<Vec<Range<u64>>> {
        let Subject { target, layout, .. } = self.subject;
        let word = |start: u64, offset: u16| target.word(start + u64::from(offset)).ok();
        let alone = |range| Vec::from([range]);
        match landmark {
            Landmark::EndedThread(address) => threads::ended(*target, self.threads, address),
            Landmark::Table(start) => {
                Some(alone(start..start + word(start, 8)?.min(ADDRESS_LIMIT)))
            }
            Landmark::FormerRegion(region) => {
                let page = word(region, layout.region_table_start)?;
                let parts = [layout.region_idle, layout.region_map, layout.region_table_end];
                let [idle, map, end] = parts.map(|offset| word(region, offset));
                let is_region = [page, region, idle?, map?, end?].is_sorted_by(|a, b| a < b);
                is_region.then(|| alone(page..page + PAGE))
            }
        }
    }

    /// The allocator's blocks, holes, tables and variables.
    fn ours(&self) -> Vec<Range<u64>> {
        let layout = &self.subject.layout;
        let mut ours = self.heap.ranges();
        ours.extend(self.heap.metadata.iter().chain(&self.checker).cloned());
        ours.extend(self.subject.library());
        // In a program that contains the library, these are the variables that point into the heap.
        let arenas = u64::from(layout.arena_count) * u64::from(layout.arena_stride);
        let variables = [
            (layout.arenas, arenas),
            (self.facts.mapping_variables, self.facts.mapping_variable_bytes.into()),
            (self.facts.huge_page_variables, self.facts.huge_page_variable_bytes.into()),
        ];
        ours.extend(variables.map(|(start, length)| start.0..start.0 + length));
        ours
    }
}

/// All addresses but those in `ranges`, disjoint and rising.
fn gaps(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_unstable_by_key(|it| it.start);
    let (mut gaps, mut next) = (Vec::new(), PAGE);
    for range in ranges.into_iter().chain(std::iter::once(ADDRESS_LIMIT..ADDRESS_LIMIT)) {
        gaps.extend(Some(next..range.start).filter(|it| !it.is_empty()));
        next = next.max(range.end);
    }
    gaps
}
