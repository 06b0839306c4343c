mod fragments;
mod lock;
mod page_map;
mod pending;
mod pools;
mod purges;
mod stacks;
mod threads;

/// The models hold for the real arena only as far as the stand-in behaves like it.
#[test]
fn the_stand_in_arena_keeps_the_contract() {
    crate::checker::check(|| {
        let mut arena = crate::arena::lock(0);
        crate::contract::check(&mut *arena);
        assert_eq!((arena.heap.used_bytes(), arena.metadata_blocks()), (0, 0));
    });
}
