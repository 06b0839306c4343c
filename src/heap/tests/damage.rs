//! Writes over the heap's own data.

use super::erratic::{Erratic, slice};
use super::model::{Model, POLICIES, buffer_heap, set_state};
use crate::heap::*;

fn write_word(address: usize, value: u64) {
    slice(address..address + 8).copy_from_slice(&value.to_ne_bytes());
}

#[test]
fn copied_headers_do_not_make_a_block() {
    let mut buffer = vec![0; 8192];
    let mut heap = buffer_heap(&mut buffer, Policy::FirstFit);
    let [small, _, big] =
        [24, 24, 500].map(|size| heap.allocate(size, 16).unwrap().as_ptr() as usize);
    slice(big + 24..big + 96).copy_from_slice(slice(small - HEADER..small + 64));
    assert_eq!(heap.free(big + 32), Err(Mistake::InteriorPointer));
    assert_eq!(heap.free(&raw const heap as usize), Err(Mistake::ForeignPointer));
}

#[test]
fn damage_never_hands_out_a_live_block() {
    for (seed, policy) in (0..200).zip(POLICIES.into_iter().cycle()) {
        let mut buffer = vec![0; 1 << 18];
        let mut model = Model::new(buffer_heap(&mut buffer, policy), seed, 9000);
        model.run(300);
        let holes = model.holes();
        let hole = &holes[model.random.usize(..holes.len())];
        let word = hole.start + 4 * model.random.usize(..hole.len().min(40) / 4);
        let other = holes[model.random.usize(..holes.len())].start - holes[0].start;
        let value =
            [0, !0, model.random.u32(..), (other / GRANULE) as u32 + 1][seed as usize / 2 % 4];
        slice(word..word + 4).copy_from_slice(&value.to_ne_bytes());
        let mut reports = 0;
        for _ in 0..600 {
            let size = model.size();
            match model.heap.allocate(size, GRANULE) {
                Ok(block) => model.record(block.as_ptr() as usize, size),
                Err(error) => reports += usize::from(error == AllocError::Corrupted),
            }
            if let Some((address, ..)) = model.forget_one() {
                reports += usize::from(model.heap.free(address).is_err());
            }
        }
        assert!(reports <= 1, "seed {seed}: one repair is enough");
        assert!(reports == 0 || model.heap.check().is_ok());
    }
}

#[test]
fn a_shrink_that_meets_damage_leaves_the_block_whole() {
    for (policy, word) in POLICIES.into_iter().flat_map(|policy| (0..10).map(move |w| (policy, w)))
    {
        let mut buffer = vec![0; 8192];
        let mut heap = buffer_heap(&mut buffer, policy);
        let block = heap.allocate(264, GRANULE).unwrap().as_ptr() as usize;
        slice(block..block + 264).fill(7);
        slice(block + 264 + 4 * word..block + 268 + 4 * word).fill(0x55);
        let kept = if heap.resize(block, 104).is_ok() { 104 } else { 264 };
        assert_eq!(heap.usable_size(block), Ok(kept));
        assert!(slice(block..block + kept).iter().all(|&byte| byte == 7));
    }
}

/// One call of any kind. True if it reported damage.
fn meets_damage(model: &mut Model<Erratic>) -> bool {
    let (size, call) = (model.size(), model.random.u8(..12));
    let allocated = match call {
        0 => return model.heap.shrink(size, 0).is_err(),
        1 => {
            let Ok(hole) = model.heap.reserve_idle(Wanted::ALL) else { return true };
            return hole.is_some_and(|hole| model.heap.restore(&hole, false).is_err());
        }
        2 => {
            let align = model.alignment();
            model.heap.allocate_at(size, align, true).map(PartlyZeroed::finish)
        }
        3 => model.heap.allocate_run(size, 1).map(|(block, _)| block),
        4..8 => model.heap.allocate(size, GRANULE),
        _ => {
            let Some((address, usable, fill)) = model.forget_one() else { return false };
            let result = match call {
                8 => model
                    .heap
                    .resize(address, size)
                    .map(|done| Some(if done { size } else { usable })),
                _ => model.heap.free(address).map(|_| None),
            };
            assert!(matches!(result, Ok(_) | Err(Mistake::Corrupted)));
            if let Some(size) = result.unwrap_or(Some(usable)) {
                assert!(slice(address..address + size.min(usable)).iter().all(|&it| it == fill));
                // Asking for the size may be what meets the damage.
                let met = model.heap.usable_size(address).is_err();
                model.record(address, size);
                return met || result.is_err();
            }
            return false;
        }
    };
    let address = allocated.map(|block| block.addr().get());
    let met = address.is_ok_and(|address| model.heap.usable_size(address).is_err());
    address.into_iter().for_each(|address| model.record(address, size));
    met || allocated == Err(AllocError::Corrupted)
}

#[test]
fn every_call_survives_damage_and_one_repair_is_enough() {
    for (seed, policy) in (0..300).zip(POLICIES.into_iter().cycle()) {
        let mut model = Model::new(Heap::new(Erratic::new(seed), policy), seed, 40_000);
        for _ in 0..5 {
            assert!((0..60).all(|_| !meets_damage(&mut model)), "seed {seed}");
            let holes = model.holes();
            let Some(hole) = model.random.choice(&holes) else { continue };
            // From the header to the last link, or any stretch of that.
            let start = hole.start + model.random.usize(..32);
            let end = model.random.usize(start + 1..=hole.end.min(hole.start + 40));
            match model.random.u8(..3) {
                0 => slice(start..end).fill(0),
                1 => slice(start..end).fill(model.random.u8(..)),
                _ => slice(start..end)[0] ^= 1 << model.random.u8(..8),
            }
            if (0..300).any(|_| meets_damage(&mut model)) {
                assert_eq!(model.heap.check(), Ok(()), "seed {seed}");
                assert_eq!(model.heap.usage().used_blocks, model.live.len(), "seed {seed}");
            } else if model.heap.check().is_err() {
                break;
            }
        }
        while model.forget_one().is_some() {}
    }
}

/// The map places a free block only within two granules, so its own bytes can pose as one.
#[test]
fn a_hole_that_is_forged_in_freed_memory_never_covers_a_live_block() {
    for (policy, shift) in POLICIES.into_iter().flat_map(|policy| [(policy, 24), (policy, 40)]) {
        let mut buffer = vec![0; 8192];
        let mut heap = buffer_heap(&mut buffer, policy);
        let [low, _, freed, live, last, _] = [24, shift, 104, 104, 104, 24]
            .map(|size| heap.allocate(size, GRANULE).unwrap().addr().get());
        heap.free(low).unwrap();
        heap.free(freed).unwrap();
        let (forged, links) = (freed + GRANULE, slice(freed..freed + 8).to_vec());
        let header = (last - forged) as u64;
        write_word(forged - HEADER, header);
        slice(forged..forged + 8).copy_from_slice(&links);
        write_word(forged + 8, header.wrapping_sub((forged - HEADER) as u64));
        // Its neighbours in the list are made to link to the forgery.
        let top = heap.walk().last().unwrap().payload.addr().get();
        for link in [low + 4, top].map(|address| slice(address..address + 4)) {
            link.copy_from_slice(
                &(u32::from_ne_bytes((*link).try_into().unwrap()) + 1).to_ne_bytes(),
            );
        }
        slice(live..live + 104).fill(7);
        _ = heap.free(last);
        for size in [300, 200, 100, 100, 100] {
            if let Ok(block) = heap.allocate(size, GRANULE).map(|block| block.addr().get()) {
                slice(block..block + size).fill(0);
            }
        }
        assert!(slice(live..live + 104).iter().all(|&byte| byte == 7));
    }
}

#[test]
fn a_repair_keeps_cached_blocks_and_reserved_holes() {
    for (policy, harms_fence) in POLICIES.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let mut heap = Heap::new(Erratic::new(1), policy);
        let [cached, harmed, long, _] =
            [100, 100, 50_000, 100].map(|size| heap.allocate(size, GRANULE).unwrap().addr().get());
        heap.free(long).unwrap();
        let hole =
            heap.reserve_idle(Wanted { below: long + 50_000, ..Wanted::ALL }).unwrap().unwrap();
        set_state(cached, CACHED);
        write_word(harmed - HEADER, 0);
        if harms_fence {
            write_word(hole.block.start - HEADER, 0);
        }
        assert_eq!(heap.free(harmed), Err(Mistake::Corrupted));
        assert_eq!((heap.check(), heap.free(cached)), (Ok(()), Err(Mistake::DoubleFree)));
        assert!(!hole.block.contains(&heap.allocate(100, GRANULE).unwrap().addr().get()));
        assert_eq!(heap.restore(&hole, false).is_err(), harms_fence);
        assert_eq!((heap.check(), heap.free(long)), (Ok(()), Err(Mistake::DoubleFree)));
    }
}
