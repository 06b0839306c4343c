//! A first-fit heap that knows who has each granule, and so catches memory with two holders.

use crate::checker::per_run::PerRun;
use crate::checker::shadow;
use crate::heap::{Alignment, GRANULE, HEADER};
use crate::mistake::Mistake;
use crate::slab::State;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::LazyLock;

const BYTES: usize = 16 << 10;

/// What a leaf of the page map covers, and what its large table does, with the models' small slabs.
const LEAF_SPAN: usize = 2 << 20;
const LARGE_SPAN: usize = 256 << 10;
/// Where each heap lies. With the first, the second shares its entries in the small table, and the
/// third in both. All share a leaf.
const OFFSETS: [usize; HEAPS] = [0, BYTES, LARGE_SPAN];
pub const HEAPS: usize = 3;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Holder {
    Heap,
    /// A slab or a cache.
    Allocator,
    Program,
}

static ORIGIN: LazyLock<usize> = LazyLock::new(|| {
    use real_libc::{MAP_ANONYMOUS, MAP_FAILED, MAP_PRIVATE, PROT_READ, mmap};
    let (bytes, flags) = (LEAF_SPAN + LARGE_SPAN + BYTES, MAP_PRIVATE | MAP_ANONYMOUS);
    // SAFETY: a new mapping. It can be read-only, as all writes go to the shadow.
    let start = unsafe { mmap(std::ptr::null_mut(), bytes, PROT_READ, flags, -1, 0) };
    assert_ne!(start, MAP_FAILED);
    (start as usize).next_multiple_of(LEAF_SPAN)
});
static HOLDERS: PerRun<[[Cell<Holder>; BYTES / GRANULE]; HEAPS]> =
    PerRun(|| [const { [const { Cell::new(Holder::Heap) }; _] }; _]);
/// By its start, each block's end, and whether it is a slab or a part of one.
static BLOCKS: PerRun<RefCell<BTreeMap<usize, (usize, bool)>>> = PerRun(RefCell::default);

fn origin(heap: usize) -> usize {
    *ORIGIN + OFFSETS[heap]
}

pub fn index_of(address: usize) -> usize {
    (0..HEAPS).rfind(|&heap| origin(heap) <= address).unwrap()
}

pub fn usable_size(block: usize) -> Option<usize> {
    BLOCKS.borrow().get(&block).map(|(end, _)| end - block - HEADER)
}

/// Whether a block that is no slab starts at `address`. Asking lets no other thread run.
pub fn is_block(address: usize) -> bool {
    BLOCKS.borrow().get(&address).is_some_and(|(_, is_slab)| !is_slab)
}

pub fn state(block: usize) -> &'static State {
    // SAFETY: all of a heap stays readable.
    unsafe { State::of_block(NonNull::new(block as *mut u8).unwrap()) }
}

fn is_free(memory: &Range<usize>) -> bool {
    memory.end < origin(index_of(memory.start)) + BYTES
        && holders(memory).iter().all(|it| it.get() == Holder::Heap)
}

fn holders(memory: &Range<usize>) -> &'static [Cell<Holder>] {
    let heap = index_of(memory.start);
    &HOLDERS[heap][(memory.start - origin(heap)) / GRANULE..][..memory.len() / GRANULE]
}

pub fn hand_over(memory: Range<usize>, from: Holder, to: Holder) {
    for holder in holders(&memory) {
        assert_eq!(holder.replace(to), from, "memory on its way to {to:?} has the wrong holder");
    }
}

/// A block runs from its payload to that of the next.
pub struct Heap {
    origin: usize,
    used_bytes: usize,
}

impl Heap {
    pub fn new(index: usize) -> Self {
        Self { origin: origin(index), used_bytes: 0 }
    }

    pub fn allocate(&mut self, bytes: usize, align: Alignment, is_slab: bool) -> Option<usize> {
        let origin = self.origin;
        let starts = (origin + align.plus..origin + BYTES).step_by(align.to);
        starts.filter(|&it| it != origin).find(|&it| self.take(it..it + bytes, is_slab))
    }

    /// Makes a block of exactly this memory, if it is free.
    pub fn take(&mut self, block: Range<usize>, is_slab: bool) -> bool {
        if !is_free(&block) {
            return false;
        }
        hand_over(block.clone(), Holder::Heap, Holder::Allocator);
        state(block.start).set(State::LIVE);
        BLOCKS.borrow_mut().insert(block.start, (block.end, is_slab));
        self.used_bytes += block.len();
        true
    }

    pub fn usable_size(&self, block: usize) -> Result<usize, Mistake> {
        let usable = usable_size(block).ok_or(Mistake::InteriorPointer)?;
        state(block).is_live().then_some(usable).ok_or(Mistake::DoubleFree)
    }

    pub fn free(&mut self, block: usize) -> Result<usize, Mistake> {
        self.usable_size(block).inspect(|usable| self.free_part(block..block + usable + HEADER))
    }

    pub fn free_part(&mut self, part: Range<usize>) {
        let (&start, &(end, is_slab)) = BLOCKS.borrow().range(..=part.start).next_back().unwrap();
        assert!(part.end <= end, "a part is not within one block");
        if part.end < end {
            state(part.end).set(State::FREE);
        }
        let mut blocks = BLOCKS.borrow_mut();
        blocks.remove(&start);
        for rest in [start..part.start, part.end..end].into_iter().filter(|it| !it.is_empty()) {
            blocks.insert(rest.start, (rest.end, is_slab));
        }
        hand_over(part.clone(), Holder::Allocator, Holder::Heap);
        shadow::overwrite(part.start - HEADER..part.end - HEADER);
        self.used_bytes -= part.len();
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes
    }
}
