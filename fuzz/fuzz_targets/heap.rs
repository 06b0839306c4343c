//! Any calls on a heap follow its policy, keep contents and name mistakes. One stray write into a
//! free block may cost that block, but never a block in use.
#![no_main]

use arbitrary::Arbitrary;
use mymalloc::{Mistake, Policy, ReallocError, SharedHeap, WalkedBlock};
use std::ptr::NonNull;

#[derive(Arbitrary, Debug, Clone, Copy)]
struct Size(u8, u8);

impl Size {
    fn bytes(self) -> usize {
        // Few sizes reach the index of long blocks, because filling them is slow.
        usize::from(self.0) << if self.1 == u8::MAX { 12 } else { self.1 % 10 }
    }
}

#[derive(Arbitrary, Debug)]
enum Call {
    Alloc { size: Size },
    AllocZeroed { size: Size, align_shift: u8 },
    Realloc { nth: u8, size: Size },
    Free { nth: u8 },
    FreeNear { nth: u8, distance: i16 },
    Damage { nth: u8, word: u8, value: u32, words: u8 },
    Reset,
}

#[derive(Arbitrary, Debug)]
struct Input {
    best_fit: bool,
    buffer: Option<(Size, u8)>,
    calls: Vec<Call>,
}

struct Held {
    block: NonNull<u8>,
    size: usize,
    fill: u8,
}

impl Held {
    fn address(&self) -> usize {
        self.block.addr().get()
    }

    fn verify(&self) {
        // SAFETY: the block is in use and at least this long.
        let bytes = unsafe { NonNull::slice_from_raw_parts(self.block, self.size).as_ref() };
        assert!(bytes == vec![self.fill; self.size], "contents changed");
    }
}

struct Model {
    heap: SharedHeap,
    policy: Policy,
    held: Vec<Held>,
    damaged: bool,
}

fn pick<T>(items: &mut Vec<T>, nth: u8) -> Option<T> {
    (!items.is_empty()).then(|| items.swap_remove(usize::from(nth) % items.len()))
}

impl Model {
    fn holes(&self) -> Vec<WalkedBlock> {
        self.heap.blocks().filter(|block| !block.in_use).collect()
    }

    fn hold(&mut self, block: NonNull<u8>, size: usize) {
        let new = Held { block, size, fill: (block.addr().get() / 16) as u8 | 1 };
        let before = |a: &Held, b: &Held| a.address() + a.size + 8 <= b.address();
        assert!(self.held.iter().all(|old| before(old, &new) || before(&new, old)), "overlap");
        // SAFETY: the heap has just handed out these bytes.
        unsafe { block.write_bytes(new.fill, size) };
        self.held.push(new);
    }

    fn alloc(&mut self, size: usize) {
        let holes = self.holes();
        let mut fitting = holes.iter().filter(|hole| hole.usable_size >= size);
        let expected = match self.policy {
            Policy::FirstFit => fitting.next(),
            Policy::BestFit => fitting.min_by_key(|hole| hole.usable_size),
        };
        let block = self.heap.allocate(size, 16);
        if let Some(expected) = expected.filter(|_| !self.damaged) {
            let taken = holes.iter().find(|hole| hole.address == block.unwrap().addr().get());
            assert_eq!(taken.unwrap().usable_size, expected.usable_size);
            assert!(self.policy == Policy::BestFit || taken == Some(expected));
        }
        block.inspect(|&block| self.hold(block, size));
    }

    fn alloc_zeroed(&mut self, size: usize, align: usize) {
        let Some(block) = self.heap.allocate_zeroed(size, align) else { return };
        assert!(block.addr().get().is_multiple_of(align));
        Held { block, size, fill: 0 }.verify();
        self.hold(block, size);
    }

    fn realloc(&mut self, old: Held, size: usize) {
        match self.heap.reallocate(old.block, size, 16) {
            Ok(block) => {
                Held { block, size: size.min(old.size), ..old }.verify();
                self.hold(block, size);
            }
            Err(error) => {
                assert!(error == ReallocError::OutOfMemory || self.damaged);
                self.held.push(old);
            }
        }
    }

    fn free(&mut self, old: Held) {
        old.verify();
        let result = self.heap.free(old.address());
        assert!(result.is_ok() || (self.damaged && result == Err(Mistake::Corrupted)));
    }

    fn free_wrongly(&self, address: usize) {
        if self.damaged || self.held.iter().any(|held| held.address() == address) {
            return;
        }
        // A header counts towards the block before it, whose last granule it shares.
        let covers =
            |block: &WalkedBlock| address.wrapping_sub(block.address) < block.usable_size + 8;
        let expected = match self.heap.blocks().find(covers) {
            Some(block) if block.in_use => Mistake::InteriorPointer,
            Some(_) => Mistake::DoubleFree,
            None => Mistake::ForeignPointer,
        };
        let before = self.heap.stats();
        assert_eq!(self.heap.free(address), Err(expected));
        assert_eq!(self.heap.stats(), before);
    }

    /// Overwrites some of the four-byte words of a free block's header and links.
    fn damage(&mut self, nth: u8, word: u8, value: u32, words: u8) {
        let Some(hole) = pick(&mut self.holes(), nth).filter(|_| !self.damaged) else { return };
        let all = 2 + hole.usable_size.min(32) / 4;
        for word in (usize::from(word) % all..all).take(1 + usize::from(words) % all) {
            // SAFETY: the word lies in the free block.
            unsafe { ((hole.address - 8) as *mut u32).add(word).write(value) };
        }
        self.damaged = true;
    }

    fn call(&mut self, call: Call) -> Option<()> {
        match call {
            Call::Alloc { size } => self.alloc(size.bytes()),
            Call::AllocZeroed { size, align_shift } => {
                self.alloc_zeroed(size.bytes(), 1 << (align_shift % 15));
            }
            Call::Realloc { nth, size } => {
                let old = pick(&mut self.held, nth)?;
                self.realloc(old, size.bytes());
            }
            Call::Free { nth } => {
                let old = pick(&mut self.held, nth)?;
                self.free(old);
            }
            Call::FreeNear { nth, distance } => {
                let block = pick(&mut self.heap.blocks().collect(), nth)?;
                self.free_wrongly(block.address.wrapping_add_signed(distance.into()));
            }
            Call::Damage { nth, word, value, words } => self.damage(nth, word, value, words),
            Call::Reset => {
                self.held.drain(..).for_each(|held| held.verify());
                self.heap.reset();
                self.damaged = false;
            }
        }
        if !self.damaged {
            assert_eq!(self.heap.check(), Ok(()));
            assert_eq!(self.heap.stats().live_blocks, self.held.len());
        }
        Some(())
    }
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let policy = if input.best_fit { Policy::BestFit } else { Policy::FirstFit };
    let mut buffer;
    let heap = if let Some((size, offset)) = input.buffer {
        buffer = vec![0xaa_u8; 4096 + 256 + size.bytes()];
        let range = buffer[offset.into()..].as_mut_ptr_range();
        // SAFETY: the buffer outlives the heap.
        unsafe { SharedHeap::in_buffer(range.start as usize..range.end as usize, policy) }.unwrap()
    } else {
        SharedHeap::growable(policy)
    };
    let mut model = Model { heap, policy, held: Vec::new(), damaged: false };
    for call in input.calls {
        model.call(call);
    }
    model.held.iter().for_each(Held::verify);
});
