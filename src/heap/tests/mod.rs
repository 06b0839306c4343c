//! Seeded runs against a plain reference.

mod damage;
mod erratic;
mod model;
mod pages;
mod purging;
mod view;

use super::*;
use crate::backing::System;
use erratic::{Erratic, FOREIGN, slice};
use model::{Model, POLICIES, buffer_heap};

#[test]
fn growing_heap_matches_the_reference_and_spares_foreign_memory() {
    for (seed, policy) in (0..16).zip(POLICIES.into_iter().cycle()) {
        let mut model = Model::new(Heap::new(Erratic::new(seed), policy), seed, 70_000);
        model.run(4000);
        for gap in model.heap.source().foreign.clone().into_iter().filter(|gap| !gap.is_empty()) {
            assert!(slice(gap.clone()).iter().all(|&byte| byte == FOREIGN));
            assert!(model.heap.free(gap.start).is_err());
        }
    }
}

#[test]
fn buffer_heap_matches_the_reference_and_loses_nothing() {
    for (seed, policy) in (0..16).zip(POLICIES.into_iter().cycle()) {
        let mut buffer = vec![0xAA; 4096 << (seed / 2)];
        let mut model = Model::new(buffer_heap(&mut buffer[seed as usize..], policy), seed, 9000);
        let whole = model.heap.largest_free();
        model.run(3000);
        while !model.live.is_empty() {
            model.free();
        }
        assert_eq!(model.heap.largest_free(), whole);
    }
}

#[test]
fn reset_frees_everything_and_keeps_zeroing_right() {
    for policy in POLICIES {
        let mut model = Model::new(Heap::new(System::mapped(), policy), 1, 200_000);
        for _ in 0..3 {
            model.run(700);
            model.heap.reset();
            model.live.clear();
            assert_eq!((model.heap.check(), model.heap.used_bytes()), (Ok(()), 0));
        }
        // SAFETY: no block is used again.
        unsafe { model.heap.release() };
        assert_eq!(model.heap.source().granted, 0);
    }
}

/// The blocks are never touched, so they can be long enough for every level of both indexes.
#[test]
fn long_blocks_are_placed_exactly() {
    // Around the length from which first-fit's cards cannot tell blocks apart, and far above it.
    let sizes = [(512 << 10) - 100..(512 << 10) + 100, 0..5000, 0..2 << 20, 0..200 << 20];
    for (seed, policy) in (0..4).zip(POLICIES.into_iter().cycle()) {
        let mut model = Model::new(Heap::new(System::mapped(), policy), seed, 0);
        let (kinds, mut live) = (3 + seed as usize / 2, vec![]);
        for step in 0..3000 {
            let kind = model.random.usize(..kinds);
            let size = model.random.usize(sizes[kind].clone());
            if model.random.usize(..300) < live.len() {
                let address = live.swap_remove(model.random.usize(..live.len()));
                model.heap.free(address).unwrap();
            } else if step % 8 == 0 {
                let align = model.alignment();
                let address =
                    model.heap.allocate_at(size, align, false).unwrap().block.addr().get();
                assert_eq!(address % align.to.max(GRANULE), align.plus);
                live.push(address);
            } else {
                let placed = model.placing(size, |heap| Ok((heap.allocate(size, GRANULE)?, ())));
                live.push(placed.unwrap().0);
            }
            if step % 10 == 0 {
                assert_eq!(model.heap.check(), Ok(()));
                let largest = model.holes().iter().map(|hole| hole.len() - HEADER).max();
                assert_eq!(model.heap.largest_free(), largest.unwrap_or(0));
            }
        }
        // SAFETY: no block is used again.
        unsafe { model.heap.release() };
    }
}

#[test]
fn bookkeeping_stays_within_its_bounds() {
    for policy in POLICIES {
        let mut buffer = vec![0; 4 << 20];
        assert!(buffer_heap(&mut buffer, policy).largest_free() > buffer.len() / 100 * 99);

        let mut heap = Heap::new(System::mapped(), policy);
        heap.allocate(1 << 20, GRANULE).unwrap();
        while heap.used_bytes() < 1 << 30 {
            let Usage { used_bytes, free_bytes, table_bytes, .. } = heap.usage();
            assert!(
                table_bytes <= (used_bytes + free_bytes) / 50,
                "{table_bytes} for {used_bytes}"
            );
            heap.allocate(used_bytes / 16, GRANULE).unwrap();
        }
        // SAFETY: no block is used again.
        unsafe { heap.release() };
    }
}
