//! Arenas, of which caches use the first. Metadata is never reused, so a use after a free is caught.

#[path = "../../../src/arena/contract.rs"]
mod contract;
#[path = "../../../src/arena/pending.rs"]
pub mod pending;

pub use contract::Blocks;

use super::heap::{self, HEAPS, Heap};
use crate::checker::per_run::PerRun;
use crate::checker::shadow;
use crate::class::Class;
use crate::heap::{Alignment, GRANULE, HEADER, PartlyZeroed};
use crate::mistake::Mistake;
use crate::sync::atomic::{AtomicU8, Ordering::Relaxed};
use crate::sync::{Guard, Lock};
use contract::Run;
use std::cell::Cell;
use std::ops::Range;
use std::ptr::NonNull;

pub mod directory {
    pub use crate::stand_ins::heap::index_of as likely_arena;

    use super::*;

    /// The real one misses a block now and then.
    pub static MISSES: PerRun<Cell<bool>> = PerRun(Cell::default);

    /// Stands for a header that is read once.
    #[derive(Clone, Copy)]
    pub struct Claim {
        usable: usize,
        is_live: bool,
    }

    impl Claim {
        pub fn usable(self) -> usize {
            self.usable
        }

        pub fn has_label(self) -> bool {
            Class::of_block(self.usable()).is_some_and(|class| !class.is_in_slabs())
        }

        pub fn is_live(self) -> bool {
            self.is_live
        }

        pub fn is_confirmed(self) -> bool {
            self.is_live
        }
    }

    pub fn claim(address: usize) -> Option<Claim> {
        let usable = heap::usable_size(address).filter(|_| !MISSES.get())?;
        Some(Claim { usable, is_live: heap::state(address).is_live() })
    }

    /// Every block of a class above the slabs' counts as labelled.
    pub fn class(address: usize) -> Option<Class> {
        Class::of_block(usable_size(address)?).filter(|class| !class.is_in_slabs())
    }

    pub fn usable_size(address: usize) -> Option<usize> {
        claim(address).filter(|claim| claim.is_live).map(Claim::usable)
    }
}

/// There are none.
pub mod mappings {
    use crate::mistake::Mistake;

    pub struct Mappings;

    impl Mappings {
        pub fn verify(&self, _: usize) -> Result<Self, Mistake> {
            Err(Mistake::ForeignPointer)
        }

        pub fn usable(&self) -> usize {
            unreachable!()
        }
    }

    pub fn lock() -> Mappings {
        Mappings
    }

    pub fn free(_: usize) -> Result<(), Mistake> {
        Err(Mistake::ForeignPointer)
    }
}

/// The account is exact, and orders nothing.
pub mod kept {
    use super::*;

    pub static CACHED: PerRun<Cell<isize>> = PerRun(Cell::default);

    pub struct Cached(usize);

    impl Cached {
        pub const NONE: Self = Self(0);

        pub fn update(&mut self, bytes: usize) {
            add_cached(bytes as isize - std::mem::replace(&mut self.0, bytes) as isize);
        }
    }

    pub fn add_cached(bytes: isize) {
        CACHED.set(CACHED.get() + bytes);
    }
}

/// For models of code that reads a freed descriptor on purpose. It then stays as it was, until
/// it is purged.
pub static ALLOWS_STALE_READS: PerRun<Cell<bool>> = PerRun(Cell::default);

/// Small objects are heap blocks, where a pool has none.
pub static FILLS_HOLES: PerRun<Cell<bool>> = PerRun(Cell::default);

const POISON: u8 = 0x7f;

#[derive(Clone)]
#[repr(align(64))]
struct Line([u8; 64]);

struct Metadata {
    /// It begins with a line that nobody may write to.
    lines: Vec<Line>,
    is_freed: bool,
}

impl Metadata {
    fn range(&self) -> Range<usize> {
        let lines = self.lines[1..].as_ptr_range();
        lines.start as usize..lines.end as usize
    }
}

pub struct Arena {
    pub heap: Heap,
    index: usize,
    metadata: Vec<Metadata>,
}

pub type Locked = Guard<'static, Arena>;

static ARENAS: PerRun<[Lock<Arena>; HEAPS]> =
    PerRun(|| std::array::from_fn(|index| Lock::new(Arena::new(index))));

pub fn lock(index: usize) -> Locked {
    ARENAS[index].lock()
}

pub fn all() -> impl Iterator<Item = Locked> {
    (0..HEAPS).map(lock)
}

pub fn start() {}

pub fn with_owner<T>(address: usize, action: impl FnOnce(&mut Arena) -> T) -> T {
    action(&mut lock(directory::likely_arena(address)))
}

pub fn free(block: usize) -> Result<(), Mistake> {
    with_owner(block, |arena| arena.free(block))
}

pub struct Affinity;

impl Affinity {
    pub const fn new() -> Self {
        Self
    }

    pub fn lock(&self) -> Locked {
        lock(0)
    }
}

impl Arena {
    /// Its heap has a fixed size.
    pub fn with_growth<T>(&mut self, request: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        request(self)
    }

    fn new(index: usize) -> Self {
        Self { heap: Heap::new(index), index, metadata: Vec::new() }
    }

    pub fn metadata_blocks(&self) -> usize {
        self.metadata.iter().filter(|it| !it.is_freed).count()
    }

    /// Returns the idle pages, which are those of freed metadata. They read as zero afterwards.
    pub fn purge(&mut self) {
        for metadata in self.metadata.iter_mut().filter(|it| it.is_freed) {
            metadata.lines[1..].fill(Line([0; _]));
            for address in shadow::words_in(metadata.range()) {
                // SAFETY: metadata stays readable. The shadow has one word for an atomic of any size.
                unsafe { AtomicU8::from_ptr(address as *mut u8) }.store(0, Relaxed);
            }
        }
    }
}

impl Blocks for Arena {
    fn index(&self) -> usize {
        self.index
    }

    fn allocate_class(
        &mut self,
        class: Class,
        size: usize,
        align: usize,
        _: bool,
    ) -> Option<PartlyZeroed> {
        let align = Alignment { to: align, plus: 0 };
        let block = self.heap.allocate(class.size() + GRANULE, align, false)?;
        Some(PartlyZeroed { block: NonNull::new(block as *mut u8)?, size, zero: 0..0 })
    }

    fn allocate_run(&mut self, class: Class, most: usize) -> Option<Run> {
        let stride = class.size() + GRANULE;
        let first = self.heap.allocate(stride, Alignment { to: GRANULE, plus: 0 }, false)?;
        let others = (first..).step_by(stride).take(most).skip(1);
        let count = 1 + others.take_while(|&it| self.heap.take(it..it + stride, false)).count();
        Some(Run { first: NonNull::new(first as *mut u8)?, count, is_long: false })
    }

    fn allocate_slab(&mut self, size: usize, align: Alignment) -> Option<Range<usize>> {
        self.heap.allocate(size + HEADER, align, true).map(|start| start..start + size + HEADER)
    }

    fn fills_holes(&mut self, _: Class, _: usize) -> bool {
        FILLS_HOLES.get()
    }

    fn free(&mut self, block: usize) -> Result<(), Mistake> {
        self.heap.free(block).map(drop)
    }

    fn free_part(&mut self, part: Range<usize>) {
        self.heap.free_part(part);
    }

    fn allocate_metadata(&mut self, bytes: usize) -> Option<NonNull<u8>> {
        let lines = vec![Line([POISON; _]); 1 + bytes.div_ceil(size_of::<Line>())];
        self.metadata.push(Metadata { lines, is_freed: false });
        let start = self.metadata.last_mut()?.lines[1..].as_mut_ptr();
        // Stands for the plain writes that fill it, which a model can then test a reader against.
        shadow::access_cell(start as usize, true);
        NonNull::new(start.cast())
    }

    fn free_metadata(&mut self, address: usize) {
        let found = self.metadata.iter_mut().find(|it| it.range().start == address && !it.is_freed);
        let metadata = found.expect("metadata was freed twice");
        assert_eq!(metadata.lines[0].0, [POISON; _], "a write before the start of metadata");
        if !ALLOWS_STALE_READS.get() {
            shadow::free(metadata.range());
            metadata.lines.fill(Line([POISON; _]));
        }
        metadata.is_freed = true;
    }
}
