//! Any calls on a compact arena agree with the model, and damage never leads outside the buffer.
#![no_main]

use arbitrary::Arbitrary;
use mymalloc::ModelledArena;

#[derive(Arbitrary, Debug)]
enum Call {
    AllocSmall { size: u8, fill: u8 },
    Alloc { size: u16, fill: u8 },
    Free { nth: u8 },
    FreeNear { nth: u8, distance: i8 },
    FreeAnywhere { offset: u16 },
}

#[derive(Arbitrary, Debug)]
struct Input {
    len: u16,
    calls: Vec<Call>,
    damage: Vec<(u16, u8)>,
}

fn nth_block(arena: &ModelledArena, nth: u8) -> usize {
    let live = arena.live();
    live.get(usize::from(nth) % live.len().max(1)).copied().unwrap_or(0)
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let mut arena = ModelledArena::new(usize::from(input.len % 16_384).max(2));
    for call in input.calls {
        // The model judges every result.
        match call {
            Call::AllocSmall { size, fill } => _ = arena.alloc(size.into(), fill),
            Call::Alloc { size, fill } => _ = arena.alloc(size.into(), fill),
            Call::Free { nth } => _ = arena.free(nth_block(&arena, nth)),
            Call::FreeNear { nth, distance } => {
                _ = arena.free(nth_block(&arena, nth).wrapping_add_signed(distance.into()));
            }
            Call::FreeAnywhere { offset } => _ = arena.free(offset.into()),
        }
    }
    arena.survive(input.damage.into_iter().map(|(place, byte)| (place.into(), byte)));
});
