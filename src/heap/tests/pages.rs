//! Returning pages, and sparing those that are zero.

use super::erratic::{Erratic, PAGE, slice};
use super::model::{Model, POLICIES};
use crate::heap::*;

#[test]
fn closed_holes_are_left_alone_and_taken_back_before_growing() {
    for (seed, policy) in (0..8).zip(POLICIES.into_iter().cycle()) {
        let mut model = Model::new(Heap::new(Erratic::new(seed), policy), seed, 70_000);
        for _ in 0..30 {
            model.run(40);
            (0..model.live.len() / 2).for_each(|_| model.free());
            if let Some(hole) = model.heap.reserve_idle(Wanted::ALL).unwrap() {
                model.heap.source().close(hole);
            }
        }
        assert!(model.heap.source().reopened > 0);
    }
}

#[test]
fn a_closed_hole_does_not_hold_up_the_top() {
    let mut heap = Heap::new(Erratic::new(0), Policy::FirstFit);
    let whole = heap.allocate(1 << 20, GRANULE).unwrap().addr().get();
    heap.free(whole).unwrap();
    let [low, high] = [500_000, 100].map(|size| heap.allocate(size, GRANULE).unwrap().addr().get());
    heap.free(low).unwrap();
    let hole = heap.reserve_idle(Wanted { below: high, ..Wanted::ALL }).unwrap().unwrap();
    assert_eq!((hole.block.clone(), hole.is_top), (low..high, false));
    heap.source().close(hole);
    heap.free(high).unwrap();
    assert!(heap.idle_bytes() > 500_000);
    heap.shrink(0, 0).unwrap();
    assert!(heap.memory().map(|memory| memory.len()).sum::<usize>() <= 2 * PAGE);
    assert_eq!((heap.check(), heap.idle_bytes()), (Ok(()), 0));
}

/// Each hole is restored before the next is reserved, as one thread alone would do.
#[test]
fn returning_pages_ends_whether_or_not_they_go() {
    for (seed, succeeds) in (0..20).zip([true, false].into_iter().cycle()) {
        let mut model = Model::new(Heap::new(Erratic::new(seed), Policy::FirstFit), seed, 200_000);
        model.run(300);
        (0..model.live.len() * 3 / 4).for_each(|_| model.free());
        let (keep, mut below) = (model.heap.idle_bytes() / 3, usize::MAX);
        let mut holes = model.holes().len();
        while let bytes = model.heap.idle_bytes().saturating_sub(keep)
            && let Some(hole) = model.reserve(Wanted { below, bytes, ..Wanted::ALL })
        {
            assert!(hole.block.start < below);
            below = hole.block.start;
            if succeeds {
                holes = holes.checked_sub(1).expect("each hole is visited once");
                slice(hole.idle.clone()).fill(0);
            }
            model.heap.restore(&hole, succeeds).unwrap();
        }
        assert!(!succeeds || model.heap.idle_bytes() == keep / PAGE * PAGE);
        model.run(100);
    }
}

#[test]
fn a_long_stretch_is_cut_at_multiples_of_the_unit() {
    const UNIT: usize = 16 * PAGE;
    for seed in 0..20 {
        let mut model = Model::new(Heap::new(Erratic::new(seed), Policy::FirstFit), seed, 0);
        let whole = model.heap.allocate(20 * UNIT, GRANULE).unwrap().addr().get();
        model.heap.free(whole).unwrap();
        let sizes = [model.random.usize(..UNIT), model.random.usize(8 * UNIT..9 * UNIT), 100];
        let [_, long, above] =
            sizes.map(|it| model.heap.allocate(it, GRANULE).unwrap().addr().get());
        model.heap.free(long).unwrap();
        let bytes = model.random.usize(1..5 * UNIT);
        let hole =
            model.reserve(Wanted { below: above, bytes, unit: UNIT, ..Wanted::ALL }).unwrap();
        let end = (above - GRANULE) / UNIT * UNIT;
        assert_eq!(hole.idle, end - bytes.next_multiple_of(UNIT)..end);
    }
}

/// Bytes in which some whole pages are zero, and some are zero but for one byte.
fn patchy(random: &mut fastrand::Rng) -> Vec<u128> {
    let mut words = vec![0; 16 * PAGE / 16];
    let bytes = slice(words.as_mut_ptr() as usize..words.as_ptr_range().end as usize);
    for _ in 0..random.usize(..12) {
        let start = random.usize(..bytes.len());
        let len = [1, random.usize(..2 * PAGE)][random.usize(..2)];
        bytes[start..].iter_mut().take(len).for_each(|byte| *byte = random.u8(1..));
    }
    words
}

#[test]
fn clearing_and_copying_change_exactly_their_bytes() {
    let mut random = fastrand::Rng::with_seed(0);
    let bytes = |words: &mut Vec<u128>| {
        slice(words.as_mut_ptr() as usize..words.as_ptr_range().end as usize)
    };
    for _ in 0..2000 {
        let (mut source, mut target) = (patchy(&mut random), patchy(&mut random));
        let (source, target) = (bytes(&mut source), bytes(&mut target));
        let [from, to] = [(); 2].map(|()| random.usize(..2 * PAGE) & !(GRANULE - 1));
        let (len, mut expected) = (random.usize(..14 * PAGE), target.to_vec());
        let block = NonNull::from(&mut target[to..]).cast::<u8>();
        if random.bool() {
            expected[to..to + len].copy_from_slice(&source[from..from + len]);
            // SAFETY: both stretches lie in their vectors, and are aligned.
            unsafe { copy_block(NonNull::from(&source[from..]).cast(), block, len, &(0..0)) };
        } else {
            // What is said to be zero is not written, so here it keeps its contents.
            let start = random.usize(..=len);
            let zero = start..start + random.usize(..8) * PAGE;
            (0..len).filter(|at| !zero.contains(at)).for_each(|at| expected[to + at] = 0);
            let zero = block.addr().get() + zero.start..block.addr().get() + zero.end;
            assert_eq!(PartlyZeroed { block, size: len, zero }.finish(), block);
        }
        assert!(*target == *expected);
    }
}
