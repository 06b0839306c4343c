//! Seeded runs against a plain reference: a list walk for placement, a map for overlap and contents.

use super::source::Fixed;
use super::*;
use crate::backing::System;
use std::collections::BTreeMap;

const POLICIES: [Policy; 2] = [Policy::FirstFit, Policy::BestFit];
const PAGE: usize = 4096;
const FOREIGN: u8 = 0xF0;

/// A pretend break in a private buffer, which now and then skips some bytes or refuses a call.
struct Erratic {
    buffer: Vec<u8>,
    top: usize,
    last_end: Option<usize>,
    foreign: Vec<Range<usize>>,
    random: fastrand::Rng,
    tables: System,
}

fn slice<'a>(range: Range<usize>) -> &'a mut [u8] {
    // SAFETY: tests pass only ranges of memory that they own.
    unsafe { core::slice::from_raw_parts_mut(range.start as *mut u8, range.len()) }
}

impl Erratic {
    fn new(seed: u64) -> Self {
        let mut buffer = vec![0; 48 << 20];
        let top = buffer.as_mut_ptr() as usize + seed as usize % 100;
        let random = fastrand::Rng::with_seed(seed);
        Self { buffer, top, last_end: None, foreign: vec![], random, tables: System::mapped() }
    }
}

// SAFETY: each part of the zeroed buffer is granted once, and zeroed again when it comes back.
unsafe impl Source for Erratic {
    fn page_size(&self) -> usize {
        PAGE
    }

    fn grow(&mut self, bytes: usize) -> Option<Grant> {
        let skip = if self.random.u8(..6) == 0 { self.random.usize(1..9000) } else { 0 };
        let memory = self.top + skip..(self.top + skip + bytes + PAGE).next_multiple_of(PAGE);
        if memory.end > self.buffer.as_ptr_range().end as usize {
            return None;
        }
        slice(self.top..memory.start).fill(FOREIGN);
        self.foreign.push(self.top..memory.start);
        self.top = memory.end;
        let follows = self.last_end.replace(memory.end).filter(|_| self.random.u8(..4) != 0);
        Some(Grant { memory, follows })
    }

    unsafe fn shrink(&mut self, memory: Range<usize>) -> bool {
        let at_top = memory.end == self.top;
        if at_top {
            (self.top, self.last_end) = (memory.start, Some(memory.start));
            slice(memory).fill(0);
        }
        at_top
    }

    unsafe fn discard(&mut self, pages: Range<usize>) -> bool {
        let obliging = self.random.u8(..5) != 0;
        if obliging {
            slice(pages).fill(0);
        }
        obliging
    }

    fn new_table(&mut self, bytes: usize) -> Option<usize> {
        self.tables.new_table(bytes)
    }

    unsafe fn drop_table(&mut self, table: Range<usize>) {
        // SAFETY: passed on to the caller.
        unsafe { self.tables.drop_table(table) }
    }
}

struct Model<S> {
    heap: Heap<S>,
    /// Address to usable size and fill byte.
    live: BTreeMap<usize, (usize, u8)>,
    random: fastrand::Rng,
    largest: usize,
}

impl<S: Source> Model<S> {
    fn new(heap: Heap<S>, seed: u64, largest: usize) -> Self {
        Self { heap, live: BTreeMap::new(), random: fastrand::Rng::with_seed(seed), largest }
    }

    fn holes(&self) -> Vec<Range<usize>> {
        self.heap
            .walk()
            .filter(|block| block.kind == Kind::Free)
            .map(|block| block.extent)
            .collect()
    }

    fn size(&mut self) -> usize {
        let bound = [64, 600, 2500, self.largest][self.random.usize(..4)];
        self.random.usize(..=bound)
    }

    fn record(&mut self, address: usize, size: usize) {
        let usable = self.heap.usable_size(address).unwrap();
        assert!((size..size.max(24) + 32).contains(&usable), "{usable} bytes for {size}");
        if let Some((&other, &(len, _))) = self.live.range(..address + usable + HEADER).next_back()
        {
            assert!(other + len + HEADER <= address, "blocks overlap");
        }
        let fill = self.random.u8(1..);
        slice(address..address + usable).fill(fill);
        self.live.insert(address, (usable, fill));
    }

    fn forget_one(&mut self) -> Option<(usize, usize, u8)> {
        let address = *self.live.keys().nth(self.random.usize(..self.live.len().max(1)))?;
        let (usable, fill) = self.live.remove(&address)?;
        assert!(slice(address..address + usable).iter().all(|&byte| byte == fill));
        Some((address, usable, fill))
    }

    fn allocate(&mut self) {
        let size = self.size();
        let need = (size + HEADER).next_multiple_of(GRANULE).max(32);
        let holes = self.holes();
        let mut fitting = holes.iter().filter(|hole| hole.len() >= need);
        let expected = match self.heap.policy() {
            Policy::FirstFit => fitting.next(),
            Policy::BestFit => fitting.min_by_key(|hole| hole.len()),
        };
        let zeroed = self.random.bool();
        let result = match zeroed {
            true => self.heap.allocate_zeroed(size, GRANULE).map(PartlyZeroed::finish),
            false => self.heap.allocate(size, GRANULE),
        };
        let Ok(block) = result else {
            return assert_eq!((result, expected), (Err(AllocError::Exhausted), None));
        };
        let address = block.as_ptr() as usize;
        if let Some(expected) = expected {
            let taken = holes.iter().find(|hole| hole.start + HEADER == address).unwrap();
            assert_eq!(taken.len(), expected.len());
            assert!(self.heap.policy() == Policy::BestFit || taken == expected);
        }
        assert!(!zeroed || slice(address..address + size).iter().all(|&byte| byte == 0));
        self.record(address, size);
    }

    fn allocate_aligned(&mut self) {
        let (size, align) = (self.size(), 1 << self.random.u32(..15));
        if let Ok(block) = self.heap.allocate_zeroed(size, align) {
            let address = block.finish().as_ptr() as usize;
            assert!(address.is_multiple_of(align.max(GRANULE)));
            assert!(slice(address..address + size).iter().all(|&byte| byte == 0));
            self.record(address, size);
        }
    }

    fn free(&mut self) {
        let Some((address, usable, _)) = self.forget_one() else { return };
        let inside = address + self.random.usize(1..usable);
        assert_eq!(self.heap.free(inside), Err(Mistake::InteriorPointer));
        assert_eq!(self.heap.free(address), Ok(usable));
        assert_eq!(self.heap.free(address), Err(Mistake::DoubleFree));
    }

    fn resize(&mut self) {
        let Some((address, usable, fill)) = self.forget_one() else { return };
        let size = self.size();
        let room = usable + self.heap.hole_after(address).map_or(0, |hole| hole.len());
        let resized = self.heap.resize(address, size).unwrap();
        assert!(resized || size > room);
        assert!(slice(address..address + usable.min(size)).iter().all(|&byte| byte == fill));
        self.record(address, if resized { size } else { usable });
    }

    fn run(&mut self, steps: usize) {
        for step in 0..steps {
            let filling = step / 400 % 2 == 0;
            match self.random.u8(..40) {
                0 => self.heap.shrink(self.random.usize(..10_000)).unwrap(),
                1 => self.heap.purge(self.random.usize(..50_000)),
                2..5 => self.allocate_aligned(),
                5..10 => self.resize(),
                10..20 => self.allocate(),
                20..30 if filling => self.allocate(),
                _ => self.free(),
            }
            assert_eq!(self.heap.check(), Ok(()), "step {step}");
            let used = self.live.values().map(|(usable, _)| usable + HEADER).sum();
            let usage = self.heap.usage();
            assert_eq!((usage.used_blocks, usage.used_bytes), (self.live.len(), used));
            if step % 50 == 0 {
                let largest = self.holes().iter().map(|hole| hole.len() - HEADER).max();
                assert_eq!(self.heap.largest_free(), largest.unwrap_or(0));
            }
        }
    }
}

fn buffer_heap(buffer: &mut [u8], policy: Policy) -> Heap<Fixed> {
    let range = buffer.as_mut_ptr_range();
    // SAFETY: every test keeps its buffer for longer than its heap.
    unsafe { Heap::in_buffer(range.start as usize..range.end as usize, policy) }.unwrap()
}

#[test]
fn growing_heap_matches_the_reference_and_spares_foreign_memory() {
    for (seed, policy) in (0..16).zip(POLICIES.into_iter().cycle()) {
        let mut model = Model::new(Heap::new(Erratic::new(seed), policy), seed, 70_000);
        model.run(4000);
        for gap in model.heap.source().foreign.clone().into_iter().filter(|gap| !gap.is_empty()) {
            assert!(slice(gap.clone()).iter().all(|&byte| byte == FOREIGN));
            assert!(model.heap.free(gap.start).is_err());
        }
    }
}

#[test]
fn buffer_heap_matches_the_reference_and_loses_nothing() {
    for (seed, policy) in (0..16).zip(POLICIES.into_iter().cycle()) {
        let mut buffer = vec![0xAA; 4096 << (seed / 2)];
        let mut model = Model::new(buffer_heap(&mut buffer[seed as usize..], policy), seed, 9000);
        let whole = model.heap.largest_free();
        model.run(3000);
        while !model.live.is_empty() {
            model.free();
        }
        assert_eq!(model.heap.largest_free(), whole);
    }
}

#[test]
fn reset_frees_everything_and_keeps_zeroing_right() {
    for policy in POLICIES {
        let mut model = Model::new(Heap::new(System::mapped(), policy), 1, 200_000);
        for _ in 0..3 {
            model.run(700);
            model.heap.reset();
            model.live.clear();
            assert_eq!((model.heap.check(), model.heap.used_bytes()), (Ok(()), 0));
        }
        // SAFETY: no block is used again.
        unsafe { model.heap.release() };
        assert_eq!(model.heap.source().granted, 0);
    }
}

#[test]
fn copied_headers_do_not_make_a_block() {
    let mut buffer = vec![0; 8192];
    let mut heap = buffer_heap(&mut buffer, Policy::FirstFit);
    let [small, _, big] =
        [24, 24, 500].map(|size| heap.allocate(size, 16).unwrap().as_ptr() as usize);
    slice(big + 24..big + 96).copy_from_slice(slice(small - HEADER..small + 64));
    assert_eq!(heap.free(big + 32), Err(Mistake::InteriorPointer));
    assert_eq!(heap.free(&raw const heap as usize), Err(Mistake::ForeignPointer));
}

#[test]
fn damage_never_hands_out_a_live_block() {
    for (seed, policy) in (0..200).zip(POLICIES.into_iter().cycle()) {
        let mut buffer = vec![0; 1 << 18];
        let mut model = Model::new(buffer_heap(&mut buffer, policy), seed, 9000);
        model.run(300);
        let holes = model.holes();
        let hole = &holes[model.random.usize(..holes.len())];
        let word = hole.start + 4 * model.random.usize(..hole.len().min(40) / 4);
        let other = holes[model.random.usize(..holes.len())].start - holes[0].start;
        let value =
            [0, !0, model.random.u32(..), (other / GRANULE) as u32 + 1][seed as usize / 2 % 4];
        slice(word..word + 4).copy_from_slice(&value.to_ne_bytes());
        let mut reports = 0;
        for _ in 0..600 {
            let size = model.size();
            match model.heap.allocate(size, GRANULE) {
                Ok(block) => model.record(block.as_ptr() as usize, size),
                Err(error) => reports += usize::from(error == AllocError::Corrupted),
            }
            if let Some((address, ..)) = model.forget_one() {
                reports += usize::from(model.heap.free(address).is_err());
            }
        }
        assert!(reports <= 1, "seed {seed}: one repair is enough");
        assert!(reports == 0 || model.heap.check().is_ok());
    }
}

#[test]
fn a_shrink_that_meets_damage_leaves_the_block_whole() {
    for (policy, word) in POLICIES.into_iter().flat_map(|policy| (0..10).map(move |w| (policy, w)))
    {
        let mut buffer = vec![0; 8192];
        let mut heap = buffer_heap(&mut buffer, policy);
        let block = heap.allocate(264, GRANULE).unwrap().as_ptr() as usize;
        slice(block..block + 264).fill(7);
        slice(block + 264 + 4 * word..block + 268 + 4 * word).fill(0x55);
        let kept = if heap.resize(block, 104).is_ok() { 104 } else { 264 };
        assert_eq!(heap.usable_size(block), Ok(kept));
        assert!(slice(block..block + kept).iter().all(|&byte| byte == 7));
    }
}
