//! A first-fit heap that knows who has each granule, and so catches memory with two holders.

use crate::checker::per_run::PerRun;
use crate::checker::shadow;
use crate::mistake::Mistake;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::LazyLock;

pub const GRANULE: usize = 16;
pub const HEADER: usize = 8;
pub const STATE_OFFSET: usize = 1;
pub const CACHED: u8 = 0x80;
const BYTES: usize = 16 << 10;

/// What a leaf of the page map covers, and what its direct table does, with the models' small slabs.
const LEAF_SPAN: usize = 64 << 20;
const DIRECT_SPAN: usize = 1 << 30;
/// Where each heap lies. With the first, the second shares a leaf and the third its direct entries.
const OFFSETS: [usize; HEAPS] = [0, BYTES, DIRECT_SPAN];
pub const HEAPS: usize = 3;

pub struct PartlyZeroed {
    pub block: NonNull<u8>,
    pub size: usize,
    pub zero: Range<usize>,
}

pub struct Alignment {
    pub to: usize,
    pub plus: usize,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Holder {
    Heap,
    /// A slab or a cache.
    Allocator,
    Program,
}

static ORIGIN: LazyLock<usize> = LazyLock::new(|| {
    use real_libc::{MAP_ANONYMOUS, MAP_FAILED, MAP_PRIVATE, PROT_READ, mmap};
    let (bytes, flags) = (LEAF_SPAN + DIRECT_SPAN + BYTES, MAP_PRIVATE | MAP_ANONYMOUS);
    // SAFETY: a new mapping. It can be read-only, as all writes go to the shadow.
    let start = unsafe { mmap(std::ptr::null_mut(), bytes, PROT_READ, flags, -1, 0) };
    assert_ne!(start, MAP_FAILED);
    (start as usize).next_multiple_of(LEAF_SPAN)
});
static HOLDERS: PerRun<[[Cell<Holder>; BYTES / GRANULE]; HEAPS]> =
    PerRun(|| [const { [const { Cell::new(Holder::Heap) }; _] }; _]);
/// The end of each block, by its start.
static BLOCKS: PerRun<RefCell<BTreeMap<usize, usize>>> = PerRun(RefCell::default);

fn origin(heap: usize) -> usize {
    *ORIGIN + OFFSETS[heap]
}

pub fn index_of(address: usize) -> usize {
    (0..HEAPS).rfind(|&heap| origin(heap) <= address).unwrap()
}

pub fn usable_size(block: usize) -> Option<usize> {
    BLOCKS.borrow().get(&block).map(|end| end - block - HEADER)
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

    pub fn allocate(&mut self, bytes: usize, align: Alignment) -> Option<NonNull<u8>> {
        let block = (self.origin + align.plus..self.origin + BYTES - bytes)
            .step_by(align.to)
            .map(|start| start..start + bytes)
            .find(|block| holders(block).iter().all(|it| it.get() == Holder::Heap))?;
        hand_over(block.clone(), Holder::Heap, Holder::Allocator);
        BLOCKS.borrow_mut().insert(block.start, block.end);
        self.used_bytes += bytes;
        NonNull::new(block.start as *mut u8)
    }

    pub fn usable_size(&self, block: usize) -> Result<usize, Mistake> {
        usable_size(block).ok_or(Mistake::InteriorPointer)
    }

    pub fn free(&mut self, block: usize) -> Result<usize, Mistake> {
        let end = BLOCKS.borrow_mut().remove(&block).expect("a block was freed twice");
        self.free_part(block..end);
        Ok(end - block - HEADER)
    }

    pub fn free_part(&mut self, part: Range<usize>) {
        hand_over(part.clone(), Holder::Allocator, Holder::Heap);
        shadow::overwrite(part.start - HEADER..part.end - HEADER);
        self.used_bytes -= part.len();
    }

    pub fn idle_bytes(&self) -> usize {
        0
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes
    }
}
