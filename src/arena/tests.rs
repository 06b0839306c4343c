//! Arenas of the tests' own, which no other thread allocates from.

#[path = "../../tests/contract/mod.rs"]
mod contract;

use super::Blocks;
use super::heaps::Arena;
use crate::class::Class;
use crate::heap::{GRANULE, Source};
use crate::policy::limits::{FRAGMENT_CREDIT, LEAST_STEP};

/// Only the first arena moves the break.
fn new_arena() -> Arena {
    let mut arena = Arena::new(1);
    let grant = arena.heap.source().system.grow(64 * LEAST_STEP).unwrap();
    // SAFETY: it is fresh from the heap's source.
    unsafe { arena.heap.add(&grant) }.unwrap();
    arena
}

#[test]
fn the_real_arena_keeps_the_contract() {
    let mut arena = new_arena();
    contract::check(&mut arena);
    assert_eq!((arena.heap.check(), arena.metadata.check()), (Ok(()), Ok(())));
    assert_eq!((arena.heap.used_bytes(), arena.metadata.used_bytes()), (0, 0));
}

#[test]
fn small_objects_fill_many_short_holes_until_their_credit_is_spent() {
    const SIZE: usize = 2000;
    let (mut arena, class) = (new_arena(), Class::of(64).unwrap());
    let mut allocate = |_| arena.allocate(SIZE, GRANULE, false).unwrap().block.addr().get();
    let blocks: Vec<_> = (0..8 * LEAST_STEP / SIZE).map(&mut allocate).collect();
    assert!(!arena.fills_holes(class, 1));
    blocks.iter().step_by(2).for_each(|&block| arena.free(block).unwrap());
    let fills = (0..FRAGMENT_CREDIT).take_while(|_| arena.fills_holes(class, 1)).count();
    assert_eq!(fills, FRAGMENT_CREDIT / class.size());
}
