//! Arenas, of which caches use the first. Metadata is never reused, so a use after a free is caught.

#[path = "../../../src/arena/pending.rs"]
pub mod pending;
#[path = "../../../src/arena/turnover.rs"]
mod turnover;

use crate::checker::per_run::PerRun;
use crate::checker::shadow;
use crate::class::Class;
use crate::heap::{Alignment, GRANULE, HEADER, HEAPS, Heap, PartlyZeroed};
use crate::mistake::Mistake;
use crate::slab::State;
use crate::sync::{Guard, Lock};
use std::cell::Cell;
use std::ops::Range;
use std::ptr::NonNull;
use turnover::Turnover;

pub mod directory {
    pub use crate::heap::index_of as likely_arena;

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

        pub fn is_live(self) -> bool {
            self.is_live
        }

        pub fn is_confirmed(self) -> bool {
            self.is_live
        }
    }

    pub fn claim(address: usize) -> Option<Claim> {
        let usable = crate::heap::usable_size(address).filter(|_| !MISSES.get())?;
        // SAFETY: there is a block.
        let is_live = unsafe { State::of_block(NonNull::new(address as *mut u8)?) }.is_live();
        Some(Claim { usable, is_live })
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

pub mod totals {
    pub fn open() -> impl Iterator<Item = usize> {
        0..1
    }

    pub fn used_bytes() -> usize {
        0
    }
}

/// For models of code that reads a freed descriptor on purpose. It then stays as it was.
pub static ALLOWS_STALE_READS: PerRun<Cell<bool>> = PerRun(Cell::default);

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
    pub index: usize,
    pub turnover: Turnover,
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

    pub fn lock_for(&self, _: usize) -> Locked {
        lock(0)
    }
}

impl Arena {
    fn new(index: usize) -> Self {
        Self { heap: Heap::new(index), index, turnover: Turnover::new(true), metadata: Vec::new() }
    }

    pub fn allocate(&mut self, size: usize, align: usize, zeroed: bool) -> Option<PartlyZeroed> {
        self.allocate_at(size, Alignment { to: align, plus: 0 }, zeroed, size)
    }

    pub fn allocate_for(
        &mut self,
        class: Class,
        align: usize,
        zeroed: bool,
    ) -> Option<PartlyZeroed> {
        self.allocate(class.usable(), align, zeroed)
    }

    pub fn allocate_at(
        &mut self,
        size: usize,
        align: Alignment,
        _: bool,
        _: usize,
    ) -> Option<PartlyZeroed> {
        let block = self.heap.allocate((size + HEADER).next_multiple_of(GRANULE), align)?;
        // SAFETY: the block is ours.
        unsafe { State::of_block(block) }.set(State::LIVE);
        Some(PartlyZeroed { block, size, zero: 0..0 })
    }

    pub fn allocate_run(&mut self, size: usize, _: usize) -> Option<(NonNull<u8>, usize)> {
        Some((self.heap.allocate(size + GRANULE, Alignment { to: GRANULE, plus: GRANULE })?, 1))
    }

    pub fn free(&mut self, block: usize) -> Result<(), Mistake> {
        self.heap.free(block).map(|usable| self.turnover.note_freed(usable))
    }

    pub fn free_part(&mut self, part: Range<usize>) {
        self.heap.free_part(part);
    }

    pub fn takes_fragments(&self, _: usize, _: usize) -> bool {
        false
    }

    pub fn note_freed(&mut self) {}

    pub fn label(&mut self, _: NonNull<u8>, _: Class) {}

    pub fn allocate_metadata(&mut self, bytes: usize) -> Option<NonNull<u8>> {
        let lines = vec![Line([POISON; _]); 1 + bytes.div_ceil(size_of::<Line>())];
        self.metadata.push(Metadata { lines, is_freed: false });
        let start = self.metadata.last_mut()?.lines[1..].as_mut_ptr();
        // Stands for the plain writes that fill it, which a model can then test a reader against.
        shadow::access_cell(start as usize, true);
        NonNull::new(start.cast())
    }

    pub fn free_metadata(&mut self, address: usize) {
        let found = self.metadata.iter_mut().find(|it| it.range().start == address && !it.is_freed);
        let metadata = found.expect("metadata was freed twice");
        assert_eq!(metadata.lines[0].0, [POISON; _], "a write before the start of metadata");
        if !ALLOWS_STALE_READS.get() {
            shadow::free(metadata.range());
            metadata.lines.fill(Line([POISON; _]));
        }
        metadata.is_freed = true;
    }

    pub fn metadata_blocks(&self) -> usize {
        self.metadata.iter().filter(|it| !it.is_freed).count()
    }
}
