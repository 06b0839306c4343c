//! Checking blocks without the lock.

use super::erratic::Erratic;
use super::model::{Model, POLICIES, set_state};
use crate::heap::*;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

fn size_in(view: &View, address: usize) -> Option<usize> {
    view.claim(address)
        .filter(|it| it.is_confirmed())
        .inspect(|it| assert!(it.is_live()))
        .map(|it| it.usable())
}

#[test]
fn the_newest_view_knows_every_block_and_no_view_is_wrong() {
    for (seed, policy) in (0..6).zip(POLICIES.into_iter().cycle()) {
        let mut model = Model::new(Heap::new(Erratic::new(seed), policy), seed, 70_000);
        for _ in 0..20 {
            model.run(100);
            // SAFETY: the source keeps every table.
            let views: Vec<_> =
                model.heap.source().views.iter().map(|it| unsafe { it.as_ref() }).collect();
            let sizes = |address| {
                views.iter().filter_map(|view| size_in(view, address)).collect::<Vec<_>>()
            };
            for (&address, &(usable, _)) in &model.live {
                assert_eq!(sizes(address), [usable]);
                assert!([1, 8, 16].iter().all(|&inside| sizes(address + inside).is_empty()));
                set_state(address, CACHED);
                assert_eq!(sizes(address), []);
                set_state(address, 0);
            }
            let others = model.heap.walk().filter(|block| block.kind != Kind::Used);
            let ends = model.heap.memory().map(|memory| memory.end);
            for address in
                others.map(|block| block.payload.addr().get()).chain(ends).chain([0, !15])
            {
                assert_eq!(sizes(address), []);
            }
            assert!(views.iter().all(|view| view.span().start.is_multiple_of(GRANULE)));
        }
    }
}

#[test]
fn a_view_is_right_or_silent_while_the_neighbours_change() {
    for policy in POLICIES {
        let mut model = Model::new(Heap::new(Erratic::new(3), policy), 3, 5000);
        let whole = model.heap.allocate(1 << 20, GRANULE).unwrap();
        model.heap.free(whole.addr().get()).unwrap();
        model.run(300);
        // The model forgets these, so they stay in use.
        let held: Vec<_> = (0..20).filter_map(|_| model.forget_one()).collect();
        let views: Vec<_> =
            model.heap.source().views.iter().map(|view| view.addr().get()).collect();
        let (done, answers) = (AtomicBool::new(false), AtomicUsize::new(0));
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    for (&view, &(address, usable, _)) in
                        views.iter().flat_map(|view| held.iter().map(move |it| (view, it)))
                    {
                        // SAFETY: the source keeps every table.
                        if let Some(size) = size_in(unsafe { &*(view as *const View) }, address) {
                            assert_eq!(size, usable);
                            answers.fetch_add(1, Ordering::Relaxed);
                        }
                    }
                }
            });
            let mut steps = 0;
            while !reader.is_finished()
                && (steps < 20_000 || answers.load(Ordering::Relaxed) < 10_000)
            {
                if model.live.len() < 40 && model.random.bool() {
                    let size = model.size();
                    let block = model.heap.allocate(size, GRANULE).unwrap();
                    model.record(block.addr().get(), size);
                } else if let Some((address, ..)) = model.forget_one() {
                    model.heap.free(address).unwrap();
                }
                steps += 1;
            }
            done.store(true, Ordering::Relaxed);
        });
    }
}

#[test]
fn a_label_lasts_until_its_block_is_freed_or_resized() {
    for policy in POLICIES {
        let mut heap = Heap::new(Erratic::new(1), policy);
        let mut blocks = vec![];
        for step in 1..=255 {
            let size = [24, 1016, 1032, 5000][step % 4];
            let block = heap.allocate(size, GRANULE).unwrap();
            heap.label(block, size, step as u8);
            blocks.push((block.addr().get(), (size > 1024).then_some(step as u8)));
        }
        for (index, (address, label)) in blocks.iter_mut().enumerate() {
            match index % 5 {
                0 => assert!(heap.free(*address).is_ok()),
                1 => assert!(heap.resize(*address, 8).unwrap()),
                _ => continue,
            }
            *label = None;
        }
        // The table is replaced.
        heap.allocate(2 << 20, GRANULE).unwrap();
        // SAFETY: the source keeps every table.
        let views: Vec<_> = heap.source().views.iter().map(|it| unsafe { it.as_ref() }).collect();
        let label_at = |address| views.iter().find_map(|view| view.label(address));
        for (address, label) in blocks {
            assert_eq!(label_at(address), label.map(|it| (it, heap.usable_size(address).unwrap())));
            assert_eq!(
                [1, 16, 1008].map(|inside| label.and(label_at(address + inside))),
                [None; 3]
            );
        }
    }
}
