use core::iter::{from_fn, repeat_with};
use core::ptr::NonNull;

use fastrand::Rng;

use super::model::ModelledArena;
use super::{CompactArena, CompactError, RawArena};

/// The payload size of a block in use with this total; there is none for 1 and 64.
fn size_for(total: usize) -> Option<usize> {
    match total {
        2..=63 => Some(total - 1),
        65.. => Some(total - 2),
        _ => None,
    }
}

#[test]
fn headers_match_the_published_examples() {
    let mut arena = ModelledArena::new(4096);
    assert_eq!(arena.alloc(28, 0), Some(1));
    assert_eq!(arena.alloc(2000, 0), Some(31));
    assert_eq!(arena.bytes()[0], 0b0111_0101);
    assert_eq!(arena.bytes()[29..31], [0b0100_1011, 0b0001_1111]);
}

#[test]
fn every_byte_is_usable() {
    let mut buffer = [0; 4096];
    let arena = CompactArena::new(&mut buffer).unwrap();
    let blocks: Vec<_> = from_fn(|| arena.alloc(1)).collect();
    assert_eq!(blocks.len(), 2048);
    drop(blocks);
    assert!(arena.alloc(4095).is_none());
    assert_eq!(arena.alloc(4094).unwrap().len(), 4094);
}

#[test]
fn buffers_outside_the_format_are_refused_untouched() {
    for (len, error) in [
        (0, CompactError::BufferTooSmall),
        (1, CompactError::BufferTooSmall),
        (16_384, CompactError::BufferTooLarge),
        (65_536 + 100, CompactError::BufferTooLarge),
    ] {
        let mut buffer = vec![7; len];
        assert_eq!(CompactArena::new(&mut buffer).unwrap_err(), error);
        assert_eq!(buffer, vec![7; len]);
    }
}

#[test]
fn every_request_size_in_the_largest_buffer() {
    let mut arena = ModelledArena::new(16_383);
    for size in (0..=16_390).chain([65_537, usize::MAX - 1, usize::MAX]) {
        let block = arena.alloc(size, size as u8);
        assert_eq!(block.is_some(), (1..=16_381).contains(&size));
        block.inspect(|&block| arena.free(block).unwrap());
    }
}

#[test]
fn every_left_over_of_the_top_near_the_edge() {
    for len in 2..=200 {
        let mut arena = ModelledArena::new(len);
        for size in 1..=len {
            arena.alloc(size, 0xff).inspect(|&block| arena.free(block).unwrap());
        }
    }
}

#[test]
fn every_merge_and_left_over_of_a_hole_near_the_edge() {
    // Two blocks make the hole, since no single block in use has a total of 64.
    for (left, right) in (2..=70).flat_map(|left| [2, 3, 33, 63, 65].map(|right| (left, right))) {
        let Some(left_size) = size_for(left) else { continue };
        let mut arena = ModelledArena::new(300);
        let pair = [left_size, size_for(right).unwrap()].map(|size| arena.alloc(size, 1).unwrap());
        let fence = arena.alloc(1, 2).unwrap();
        arena.free(pair[left % 2]).unwrap();
        arena.free(pair[1 - left % 2]).unwrap();
        for total in 2..=left + right + 2 {
            let Some(size) = size_for(total) else { continue };
            let block = arena.alloc(size, 3).unwrap();
            assert_eq!(block < fence, total <= left + right);
            arena.free(block).unwrap();
        }
    }
}

fn random_arena(rng: &mut Rng, steps: usize) -> ModelledArena {
    let len = rng.choice([2, 31, 33, 64, 65, 257, 1000, 4096, 4097, 16_383]).unwrap();
    let max_size = rng.choice([1, 3, 20, 70, 130, 600]).unwrap();
    let mut arena = ModelledArena::new(len);
    let mut held = Vec::new();
    for step in 0..steps {
        let alloc_share = if step / 250 % 2 == 0 { 70 } else { 40 };
        if held.is_empty() || rng.u32(..100) < alloc_share {
            held.extend(arena.alloc(rng.usize(1..=max_size), rng.u8(..)));
        } else {
            let victim = if rng.bool() { held.len() - 1 } else { rng.usize(..held.len()) };
            arena.free(held.remove(victim)).unwrap();
        }
    }
    arena
}

#[test]
fn random_calls_agree_with_the_model() {
    for seed in 0..150 {
        let mut rng = Rng::with_seed(seed);
        let mut arena = random_arena(&mut rng, 1200);
        let mut live = arena.live();
        rng.shuffle(&mut live);
        live.into_iter().for_each(|block| arena.free(block).unwrap());
    }
}

#[test]
fn every_wrong_pointer_is_named_whatever_the_payloads_hold() {
    for seed in 0..20 {
        let mut arena = random_arena(&mut Rng::with_seed(seed), 300);
        let live = arena.live();
        let near = 0..arena.bytes().len().min(4200) + 3;
        for offset in near.chain([65_537, usize::MAX]).filter(|offset| !live.contains(offset)) {
            assert!(arena.free(offset).is_err());
        }
    }
}

#[test]
fn overwritten_headers_never_lead_outside_the_buffer() {
    for seed in 0..300 {
        let mut rng = Rng::with_seed(seed);
        let arena = random_arena(&mut rng, 100);
        arena.survive(repeat_with(|| (rng.usize(..), rng.u8(..))).take(300));
    }
}

#[test]
fn calls_read_only_the_headers_near_their_block() {
    let mut buffer = [0u8; 4096];
    // SAFETY: the buffer outlives the arena.
    let mut arena = unsafe { RawArena::new(NonNull::from(&mut buffer).cast(), 4096) }.unwrap();
    let blocks: Vec<_> = from_fn(|| arena.alloc(1)).collect();
    for block in blocks.iter().step_by(2) {
        arena.free(block.as_ptr()).unwrap();
    }
    // A walk through any of these zeroed headers would fail.
    // SAFETY: the bytes are inside the buffer.
    unsafe { blocks[0].write_bytes(0, 3800) };

    assert_eq!(arena.free(blocks[2001].as_ptr()), Ok(()));
    assert_eq!(arena.alloc(2), Some(blocks[2000]));
    assert_eq!(arena.free(blocks[101].as_ptr()), Err(CompactError::Corrupted));
}
