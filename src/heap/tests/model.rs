//! A plain reference: a list walk for placement, a map for overlap and contents.

use super::erratic::slice;
use crate::heap::source::Fixed;
use crate::heap::*;
use std::collections::BTreeMap;

pub const POLICIES: [Policy; 2] = [Policy::FirstFit, Policy::BestFit];

fn block_bytes(size: usize) -> usize {
    (size + HEADER).next_multiple_of(GRANULE).max(32)
}

/// Does to a header what a cache does.
pub fn set_state(address: usize, state: u8) {
    slice(address - STATE_OFFSET..address)[0] = state;
}

pub struct Model<S> {
    pub heap: Heap<S>,
    /// Address to usable size and fill byte.
    pub live: BTreeMap<usize, (usize, u8)>,
    pub random: fastrand::Rng,
    largest: usize,
}

impl<S: Source> Model<S> {
    pub fn new(heap: Heap<S>, seed: u64, largest: usize) -> Self {
        Self { heap, live: BTreeMap::new(), random: fastrand::Rng::with_seed(seed), largest }
    }

    pub fn holes(&self) -> Vec<Range<usize>> {
        self.heap
            .walk()
            .filter(|block| block.kind == Kind::Free)
            .map(|block| block.extent)
            .collect()
    }

    pub fn size(&mut self) -> usize {
        let bound = [64, 600, 2500, self.largest][self.random.usize(..4)];
        self.random.usize(..=bound)
    }

    pub fn record(&mut self, address: usize, size: usize) {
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

    pub fn forget_one(&mut self) -> Option<(usize, usize, u8)> {
        let address = *self.live.keys().nth(self.random.usize(..self.live.len().max(1)))?;
        let (usable, fill) = self.live.remove(&address)?;
        assert!(slice(address..address + usable).iter().all(|&byte| byte == fill));
        Some((address, usable, fill))
    }

    /// Runs `allocate`, and checks that it started at the hole that the policy prescribes.
    pub fn placing<T>(
        &mut self,
        size: usize,
        allocate: impl FnOnce(&mut Heap<S>) -> Result<(NonNull<u8>, T), AllocError>,
    ) -> Option<(usize, T)> {
        let holes = self.holes();
        let mut fitting = holes.iter().filter(|hole| hole.len() >= block_bytes(size));
        let expected = match self.heap.policy() {
            Policy::FirstFit => fitting.next(),
            Policy::BestFit => fitting.min_by_key(|hole| hole.len()),
        };
        let (address, more) = match allocate(&mut self.heap) {
            Ok((block, more)) => (block.as_ptr() as usize, more),
            Err(error) => {
                assert_eq!((error, expected), (AllocError::Exhausted, None));
                return None;
            }
        };
        if let Some(expected) = expected {
            let taken = holes.iter().find(|hole| hole.start + HEADER == address).unwrap();
            assert_eq!(taken.len(), expected.len());
            assert!(self.heap.policy() == Policy::BestFit || taken == expected);
        }
        Some((address, more))
    }

    pub fn allocate(&mut self) {
        let (size, zeroed) = (self.size(), self.random.bool());
        let allocate = |heap: &mut Heap<S>| match zeroed {
            true => heap.allocate_zeroed(size, GRANULE).map(|block| (block.finish(), ())),
            false => heap.allocate(size, GRANULE).map(|block| (block, ())),
        };
        let Some((address, ())) = self.placing(size, allocate) else { return };
        assert!(!zeroed || slice(address..address + size).iter().all(|&byte| byte == 0));
        self.record(address, size);
    }

    pub fn alignment(&mut self) -> Alignment {
        let to = 1 << self.random.u32(..15);
        let plus = if self.random.bool() { 0 } else { self.random.usize(..to) & !(GRANULE - 1) };
        Alignment { to, plus }
    }

    fn allocate_aligned(&mut self) {
        let (size, align, finds_zeroes) = (self.size(), self.alignment(), self.random.bool());
        let roomy = block_bytes(size) + align.to + GRANULE;
        let must_fit = self.holes().iter().any(|hole| hole.len() >= roomy);
        let before = self.heap.used_bytes() + self.heap.free_bytes();
        let Ok(block) = self.heap.allocate_at(size, align, finds_zeroes) else {
            return assert!(!must_fit);
        };
        assert!(!must_fit || self.heap.used_bytes() + self.heap.free_bytes() == before);
        let address = block.finish().as_ptr() as usize;
        assert_eq!(address % align.to.max(GRANULE), align.plus);
        assert!(slice(address..address + size).iter().all(|&byte| byte == 0));
        self.record(address, size);
    }

    pub fn free(&mut self) {
        let Some((address, usable, _)) = self.forget_one() else { return };
        let inside = address + self.random.usize(1..usable);
        assert_eq!(self.heap.free(inside), Err(Mistake::InteriorPointer));
        set_state(address, CACHED);
        assert_eq!(self.heap.free(address), Err(Mistake::DoubleFree));
        assert_eq!(self.heap.resize(address, 1), Err(Mistake::DoubleFree));
        assert_eq!(self.heap.block_after(address - 1).unwrap().kind, Kind::Cached);
        set_state(address, 0);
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

    fn allocate_run(&mut self) {
        let (size, most) = (self.random.usize(..600), self.random.usize(1..9));
        let Some((first, count)) = self.placing(size, |heap| heap.allocate_run(size, most)) else {
            return;
        };
        assert!((1..=most).contains(&count));
        let stride = block_bytes(size);
        let left = self.heap.hole_after(first + (count - 1) * stride).map_or(0, |hole| hole.len());
        assert!(count == most || left < stride || left == stride + GRANULE);
        for address in (first..).step_by(stride).take(count) {
            assert!(count == 1 || self.heap.usable_size(address) == Ok(stride - HEADER));
            self.record(address, size);
        }
    }

    fn free_part(&mut self) {
        let Some((address, usable, fill)) = self.forget_one() else { return };
        let len = (usable + HEADER) / GRANULE;
        let from = if len < 4 || self.random.bool() { 0 } else { self.random.usize(2..=len - 2) };
        let is_to_end = len < from + 4 || self.random.bool();
        let to = if is_to_end { len } else { self.random.usize(from + 2..=len - 2) };
        let granules =
            |range: Range<usize>| address + range.start * GRANULE..address + range.end * GRANULE;
        set_state(address, CACHED);
        for bad in [1..len, 0..len - 1, 0..len + 2, from..from + 1, from..from] {
            assert_eq!(self.heap.free_cached_part(granules(bad)), Err(Mistake::InteriorPointer));
        }
        assert_eq!(self.heap.free_cached_part(granules(from..to)), Ok(()));
        for left in [0..from, to..len].into_iter().filter(|left| !left.is_empty()) {
            let usable = left.len() * GRANULE - HEADER;
            let start = address + left.start * GRANULE;
            assert_eq!(self.heap.free(start), Err(Mistake::DoubleFree));
            set_state(start, 0);
            self.live.insert(start, (usable, fill));
        }
    }

    pub fn run(&mut self, steps: usize) {
        for step in 0..steps {
            let filling = step / 400 % 2 == 0;
            match self.random.u8(..42) {
                0 => self.heap.shrink(self.random.usize(..10_000), 0).unwrap(),
                1 => self.purge(),
                2 => self.allocate_run(),
                3 => self.free_part(),
                4..7 => self.allocate_aligned(),
                7..10 => self.resize(),
                10..20 => self.allocate(),
                20..31 if filling => self.allocate(),
                40 => self.purge_aged(),
                41 => self.reserve_hole(),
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

pub fn buffer_heap(buffer: &mut [u8], policy: Policy) -> Heap<Fixed> {
    let range = buffer.as_mut_ptr_range();
    // SAFETY: every test keeps its buffer for longer than its heap.
    unsafe { Heap::in_buffer(range.start as usize..range.end as usize, policy) }.unwrap()
}
