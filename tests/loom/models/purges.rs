//! The real heap's view, which `directory::class` and `directory::claim` read with no lock, against
//! the returning of the holes on both sides of a block.

use crate::checker::{explore, race, shadow};
use crate::heap::{GRANULE, Grant, HEADER, Heap, Policy, Source, View, Wanted};
use crate::os::memory::{map_table, page_size};
use std::ops::Range;
use std::ptr::NonNull;

const LABEL: u8 = 7;

/// Grants once.
#[derive(Default)]
struct Buffer {
    view: Option<NonNull<View>>,
}

// SAFETY: each mapping is new and zeroed, and lasts for the run.
unsafe impl Source for Buffer {
    fn page_size(&self) -> usize {
        page_size()
    }

    fn grow(&mut self, _: usize) -> Option<Grant> {
        let start = map_table(32 * page_size()).filter(|_| self.view.is_none())?;
        Some(Grant { memory: start..start + 32 * page_size(), follows: None })
    }

    unsafe fn shrink(&mut self, memory: Range<usize>) -> bool {
        shadow::free(memory);
        true
    }

    unsafe fn discard(&mut self, _: Range<usize>) -> bool {
        false
    }

    fn new_table(&mut self, bytes: usize) -> Option<usize> {
        map_table(bytes)
    }

    unsafe fn drop_table(&mut self, _: Range<usize>) {}

    fn publish(&mut self, view: NonNull<View>) {
        self.view = Some(view);
    }
}

/// A labelled block of `usable` bytes whose header ends a page, between an idle hole and the top.
fn heap_with_block(usable: usize) -> (Heap<Buffer>, usize) {
    let mut heap = Heap::new(Buffer::default(), Policy::FirstFit);
    let mut allocate = |size| heap.allocate(size, GRANULE).unwrap();
    let below = allocate(4 * page_size() - GRANULE - HEADER);
    let (block, above) = (allocate(usable), allocate(4 * page_size()));
    assert_eq!(block.addr().get() % page_size(), 0);
    heap.label(block, usable, LABEL);
    [below, above].into_iter().for_each(|it| _ = heap.free(it.addr().get()).unwrap());
    (heap, block.addr().get())
}

/// Its pages are unmapped for as long as the fence stands, and zero afterwards.
fn purge_one(heap: &mut Heap<Buffer>, below: usize) {
    let hole = heap.reserve_idle(Wanted { below, ..Wanted::ALL }).unwrap().unwrap();
    // SAFETY: the pages are fenced off.
    unsafe { (hole.pages.start as *mut u8).write_bytes(0, hole.pages.len()) };
    shadow::without(hole.pages.clone(), loom::thread::yield_now);
    heap.restore(&hole, true).unwrap();
}

/// While the next block changes its kind, a claim `may_miss` its confirmation.
fn read_against(may_miss: bool, change: fn(&mut Heap<Buffer>, usize)) {
    // The next block's seal begins a page, or its header does.
    for usable in [5 * page_size() - HEADER, 5 * page_size() + HEADER] {
        explore(move || {
            let (mut heap, block) = heap_with_block(usable);
            // SAFETY: the table lasts for the run.
            let view = unsafe { heap.source().view.unwrap().as_ref() };
            let (idle, done) = (heap.idle_bytes(), std::rc::Rc::new(std::cell::Cell::new(false)));
            let is_done = done.clone();
            let reader = move || {
                assert_eq!(view.label(block), Some((LABEL, usable)));
                let claim = view.claim(block).unwrap();
                assert!(claim.is_live() && claim.usable() == usable);
                assert!(claim.is_confirmed() || may_miss);
                is_done.get()
            };
            let ((), is_late) = race(|| (change(&mut heap, block), done.set(true)).1, reader);
            assert!(heap.idle_bytes() < idle && heap.check().is_ok());
            assert!(view.claim(block).unwrap().is_confirmed());
            is_late
        });
    }
}

#[test]
fn lock_free_reads_against_a_purge_of_the_hole_below() {
    read_against(false, purge_one);
}

#[test]
fn lock_free_reads_against_a_purge_of_the_hole_above() {
    read_against(true, |heap, _| purge_one(heap, usize::MAX));
}

#[test]
fn lock_free_reads_against_the_unmapping_of_the_top() {
    read_against(false, |heap, _| heap.shrink(0, 0).unwrap());
}
