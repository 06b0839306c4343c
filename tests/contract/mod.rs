//! What caches and pools rely on in an arena. The unit tests run it on the real one, and the model
//! checker on its stand-in.

use crate::arena::Blocks;
use crate::class::Class;
use crate::heap::{Alignment, GRANULE, HEADER};
use crate::slab::State;
use std::ops::Range;
use std::ptr::NonNull;

const UNIT: usize = 1 << 10;

/// `arena` must be new. It ends with nothing in use.
pub fn check(arena: &mut impl Blocks) {
    blocks_are_freed_once(arena);
    runs_are_neighbours(arena);
    slabs_go_in_parts(arena);
    metadata_is_apart(arena);
}

fn state(address: usize) -> &'static State {
    // SAFETY: callers pass a block that they have.
    unsafe { State::of_block(NonNull::new(address as *mut u8).unwrap()) }
}

fn block_class() -> Class {
    Class::all().find(|class| !class.is_in_slabs()).unwrap()
}

fn assert_apart(ranges: &[Range<usize>]) {
    let mut ranges = ranges.to_vec();
    ranges.sort_by_key(|range| range.start);
    assert!(ranges.windows(2).all(|pair| pair[0].end <= pair[1].start), "blocks overlap");
}

fn blocks_are_freed_once(arena: &mut impl Blocks) {
    let class = block_class();
    assert!(!arena.fills_holes(Class::in_slabs().next().unwrap(), 1), "there are no holes");
    let mut allocate = |align| {
        let block = arena.allocate_class(class, class.usable(), align, false).unwrap();
        let address = block.block.addr().get();
        assert_eq!((address % align, block.size), (0, class.usable()));
        assert_eq!(state(address).get(), State::LIVE);
        address - HEADER..address + class.usable()
    };
    let blocks = [GRANULE, 256].map(&mut allocate);
    assert_apart(&blocks);
    for address in blocks.map(|block| block.start + HEADER) {
        assert!(arena.free(address + GRANULE).is_err());
        state(address).set(State::FREE);
        assert!(arena.free(address).is_err(), "a cached block was freed");
        state(address).set(State::LIVE);
        assert_eq!(arena.free(address), Ok(()));
        assert!(arena.free(address).is_err());
    }
    // Now that the class comes back, a shorter request gets a block of the class's whole size.
    let size = class.usable() - GRANULE;
    let mut allocate = || arena.allocate_class(class, size, GRANULE, false).unwrap().block;
    let starts = [(); 2].map(|()| allocate().addr().get());
    assert_apart(&starts.map(|start| start - HEADER..start + class.usable()));
    assert_eq!(starts.map(|start| arena.free(start)), [Ok(()); 2]);
}

fn runs_are_neighbours(arena: &mut impl Blocks) {
    for class in Class::in_slabs() {
        let (stride, mut blocks) = (class.size() + GRANULE, vec![]);
        for most in [1, 3] {
            let run = arena.allocate_run(class, most).unwrap();
            assert_eq!((run.count, run.is_long), (most, false), "the heap has room for all");
            let starts = (run.first.addr().get()..).step_by(stride).take(run.count);
            blocks.extend(starts.map(|start| start..start + stride));
        }
        assert_apart(&blocks);
        for block in blocks {
            assert_eq!(state(block.start).get(), State::LIVE);
            assert_eq!(arena.free(block.start), Ok(()));
        }
    }
}

fn slabs_go_in_parts(arena: &mut impl Blocks) {
    let allocate = |arena: &mut _| {
        let align = Alignment { to: UNIT, plus: GRANULE };
        let slab = Blocks::allocate_slab(arena, UNIT - HEADER, align).unwrap();
        assert_eq!(slab.start % UNIT, GRANULE);
        assert!([UNIT, UNIT + GRANULE].contains(&slab.len()));
        assert_eq!(state(slab.start).get(), State::LIVE);
        state(slab.start).set(State::FREE);
        slab
    };
    let slab = allocate(arena);
    let middle = slab.start + UNIT / 4..slab.start + UNIT / 2;
    arena.free_part(middle.clone());
    for rest in [slab.start, middle.end] {
        assert!(arena.free(rest).is_err(), "an object passed for the block that it begins");
    }
    let next = allocate(arena);
    assert_apart(&[slab.clone(), next.clone()]);
    for part in [middle.end..slab.end, slab.start..middle.start, next] {
        arena.free_part(part);
    }
    assert_eq!(allocate(arena), slab, "the parts have not merged");
    arena.free_part(slab);
}

fn metadata_is_apart(arena: &mut impl Blocks) {
    let places = [1, 56, 64, 1000].map(|size| {
        let start = arena.allocate_metadata(size).unwrap().addr().get();
        assert_eq!(start % 64, 0);
        start..start + size
    });
    assert_apart(&places);
    places.into_iter().for_each(|place| arena.free_metadata(place.start));
}
