//! The safe types. Placement is tested in `heap`, and the C calls in `c_tests/arenas`.

use super::{ExplicitHeap, HeapBox, OutOfMemory};
use crate::heap::Policy;
use core::alloc::Layout;
use core::iter::from_fn;
use core::mem::MaybeUninit;
use fastrand::Rng;
use std::rc::Rc;
use std::sync::Mutex;

const POLICIES: [Policy; 2] = [Policy::FirstFit, Policy::BestFit];

fn bytes(size: usize) -> Layout {
    Layout::from_size_align(size, 1).unwrap()
}

/// Random calls, with each block's bytes mirrored in a `Vec`.
fn run_against_vectors(heap: &ExplicitHeap, seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let mut held: Vec<(HeapBox<[u8]>, Vec<u8>, usize)> = Vec::new();
    for _ in 0..3000 {
        let size = rng.usize(..=20_000) >> rng.u32(..10);
        let (choice, victim) = (rng.u8(..8), rng.usize(..held.len().max(1)));
        if held.is_empty() || choice < 3 {
            let layout = Layout::from_size_align(size, 1 << rng.u32(..11)).unwrap();
            let block = heap.alloc_zeroed(layout);
            held.extend(block.map(|block| (block, vec![0; size], layout.align())));
        } else if choice < 6 {
            let (block, mirror, _) = &mut held[victim];
            if block.resize(size).is_ok() {
                mirror.resize(size, 0);
            }
        } else {
            held.swap_remove(victim);
        }
        for (block, mirror, align) in &held {
            assert!(**block == **mirror && block.as_ptr().addr().is_multiple_of(*align));
        }
        if let Some((block, mirror, _)) = held.get_mut(victim) {
            rng.fill(mirror);
            block.copy_from_slice(mirror);
        }
        assert_eq!(heap.check(), Ok(()));

        let (used, free): (Vec<_>, Vec<_>) = heap.blocks().partition(|block| block.in_use);
        let mut addresses: Vec<_> = held.iter().map(|(block, ..)| block.as_ptr().addr()).collect();
        addresses.sort_unstable();
        assert!(used.iter().map(|block| block.address).eq(addresses));
        let stats = heap.stats();
        assert_eq!((stats.live_blocks, stats.free_blocks), (used.len(), free.len()));
        assert_eq!(stats.live_bytes, used.iter().map(|block| block.usable_size).sum());
        assert_eq!(stats.free_bytes, free.iter().map(|block| block.usable_size + 8).sum());
    }
}

#[test]
fn random_calls_keep_contents_alignment_and_figures() {
    for (seed, policy) in (0..6).zip(POLICIES.into_iter().cycle()) {
        run_against_vectors(&ExplicitHeap::growable(policy), seed);

        let mut buffer = vec![MaybeUninit::new(0xaa); 4100 << seed];
        let heap = ExplicitHeap::in_buffer(&mut buffer[seed as usize..], policy).unwrap();
        let empty = heap.stats();
        run_against_vectors(&heap, seed);
        assert_eq!(heap.stats(), empty);
    }
}

#[test]
fn any_buffer_is_refused_or_used_within_its_bounds() {
    for (len, policy) in (0..4200).flat_map(|len| POLICIES.map(|policy| (len, policy))) {
        let mut memory = vec![MaybeUninit::new(0xaa); len + 64];
        let buffer = len % 17..len % 17 + len;
        match ExplicitHeap::in_buffer(&mut memory[buffer.clone()], policy) {
            Ok(heap) => heap.alloc_zeroed(bytes(heap.largest_free())).unwrap().fill(1),
            Err(OutOfMemory) => assert!(len < 1024),
        }
        for guard in memory[..buffer.start].iter().chain(&memory[buffer.end..]) {
            // SAFETY: the bytes outside the buffer were initialised above.
            assert_eq!(unsafe { guard.assume_init() }, 0xaa);
        }
    }
}

#[test]
fn values_are_aligned_and_dropped_once() {
    #[repr(align(4096))]
    struct Page(#[expect(dead_code)] Rc<()>);

    let (heap, counter) = (ExplicitHeap::growable(Policy::BestFit), Rc::new(()));
    let page = heap.alloc(Page(counter.clone())).unwrap();
    assert!((&raw const *page).addr().is_multiple_of(4096));
    assert_eq!(Rc::strong_count(&counter), 2);
    drop((page, heap.alloc(()).unwrap()));
    assert_eq!((Rc::strong_count(&counter), heap.stats().live_blocks), (1, 0));
}

#[test]
fn reset_takes_back_leaked_blocks() {
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut heap = ExplicitHeap::in_buffer(&mut buffer, Policy::FirstFit).unwrap();
    let fill = |heap: &ExplicitHeap| from_fn(|| heap.alloc(7u64).map(HeapBox::leak).ok()).count();
    let capacity = fill(&heap);
    assert!(capacity > 100);
    assert_eq!(fill(&heap), 0);
    heap.reset();
    assert_eq!(fill(&heap), capacity);
}

#[test]
fn threads_free_each_others_blocks() {
    let heap = ExplicitHeap::growable(Policy::BestFit);
    let exchange = Mutex::new(heap.alloc([0; 20]).unwrap());
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for value in 0..20_000 {
                    let mine = heap.alloc([value; 20]).unwrap();
                    let theirs = core::mem::replace(&mut *exchange.lock().unwrap(), mine);
                    assert_eq!(*theirs, [theirs[0]; 20]);
                }
            });
        }
    });
    assert_eq!((heap.check(), heap.stats().live_blocks), (Ok(()), 1));
}
