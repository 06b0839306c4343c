//! The model's steps that fence holes off and return their pages.

use super::erratic::{PAGE, slice};
use super::model::Model;
use crate::heap::*;
use std::collections::BTreeSet;

/// The pages in a run that is always long, wherever the words of the table divide it.
const SURELY_LONG: usize = 15;
const LONG: usize = 8;

fn has_run(pages: &BTreeSet<usize>, within: &Range<usize>, len: usize, page: usize) -> bool {
    pages.range(within.clone()).any(|at| (1..len).all(|it| pages.contains(&(at + it * page))))
}

impl<S: Source> Model<S> {
    fn page(&mut self) -> usize {
        self.heap.source().page_size()
    }

    /// Their addresses, from each page's own bit.
    fn idle_pages(&self) -> BTreeSet<usize> {
        let pages = self.heap.regions().flat_map(|region| {
            let idle = &region.tiles.idle;
            let pages = (0..idle.page_of(region.tiles.blocks.end)).filter(|&it| idle.has(it));
            pages.map(|page| region.page_addresses(0..page).end)
        });
        pages.collect()
    }

    /// What holds for every fence. `idle` are the idle pages from before it.
    fn check_fence(&mut self, hole: &Reserved, idle: &BTreeSet<usize>) {
        let fence = self.heap.block_around(hole.block.start).unwrap();
        assert_eq!((fence.kind, fence.extent.end + HEADER), (Kind::Fence, hole.block.end));
        assert!(
            hole.table.iter().all(|part| slice(part.start..part.end).iter().all(|&it| it == 0))
        );
        if !hole.pages.is_empty() {
            assert!(hole.block.start < hole.pages.start && hole.pages.end <= fence.extent.end);
            assert!(hole.pages.start <= hole.idle.start && hole.idle.end <= hole.pages.end);
            assert!(idle.range(hole.pages.clone()).all(|page| hole.idle.contains(page)));
        }
    }

    /// `reserve_idle`, checked against the pages that were idle.
    pub fn reserve(&mut self, wanted: Wanted) -> Option<Reserved> {
        let (idle, page, clean) = (self.idle_pages(), self.page(), self.heap.clean_bytes());
        let Some(hole) = self.heap.reserve_idle(wanted).unwrap() else {
            let run = match wanted.kind {
                Pages::Any => 1,
                Pages::Long => SURELY_LONG,
                Pages::Aged => return None,
            };
            let below = idle.range(..wanted.below).copied().collect();
            assert!(wanted.bytes == 0 || !has_run(&below, &(0..usize::MAX), run, page));
            return None;
        };
        self.check_fence(&hole, &idle);
        assert!(idle.contains(&hole.idle.start) && idle.contains(&(hole.idle.end - page)));
        assert!(hole.idle.end - page <= wanted.below);
        let taken = idle.range(hole.idle.clone()).count() * page;
        assert_eq!(clean - self.heap.clean_bytes(), hole.pages.len() - taken, "a page was dirtied");
        // The top is cut at its lower end only, and what lies above the last multiple goes too.
        let rounding = page + (wanted.unit - 1) * (1 + usize::from(hole.is_top));
        assert!(taken < wanted.bytes.saturating_add(rounding));
        if wanted.kind == Pages::Long {
            let before = self.heap.block_around(hole.block.start - GRANULE);
            let start = before.filter(|it| it.kind == Kind::Free).map(|it| it.extent.start);
            let after = self.heap.block_around(hole.block.end).filter(|it| it.kind == Kind::Free);
            let whole =
                start.unwrap_or(hole.block.start)..after.map_or(hole.block.end, |it| it.extent.end);
            assert!(has_run(&idle, &whole, LONG, page));
        }
        Some(hole)
    }

    fn discard_and_restore(&mut self, hole: &Reserved) {
        // SAFETY: the hole is fenced off.
        let clean =
            !hole.idle.is_empty() && unsafe { self.heap.source().discard(hole.idle.clone()) };
        assert_eq!(self.heap.restore(hole, clean), Ok(()));
    }

    /// Returns idle pages while the heap is in use, as another thread would.
    pub fn purge(&mut self) {
        let kind = [Pages::Any, Pages::Any, Pages::Long, Pages::Aged][self.random.usize(..4)];
        let unit = [1, 1, 4 * PAGE, 16 * PAGE][self.random.usize(..4)];
        let (keep, mut below, mut holes) = (self.random.usize(..50_000), usize::MAX, vec![]);
        while let bytes = self.heap.idle_bytes().saturating_sub(keep)
            && let Some(hole) = self.reserve(Wanted { kind, below, bytes, unit })
        {
            below = hole.block.start;
            holes.push(hole);
        }
        assert!(kind != Pages::Any || unit != 1 || self.heap.idle_bytes() <= keep);
        assert_eq!(self.heap.check(), Ok(()));
        self.free();
        self.allocate();
        holes.iter().for_each(|hole| self.discard_and_restore(hole));
    }

    /// Takes every page that has stayed idle since the heap was aged, and none that was freed since.
    pub fn purge_aged(&mut self) {
        self.heap.age();
        let (mut aged, mut young) = (self.idle_pages(), BTreeSet::new());
        assert_eq!(self.heap.aged_bytes(), self.heap.idle_bytes());
        for frees in [true, false, true, true, false] {
            let before = self.idle_pages();
            if frees {
                self.free()
            } else {
                self.allocate()
            }
            let idle = self.idle_pages();
            young.extend(idle.difference(&before).filter(|_| frees));
            (aged, young) = (&aged & &idle, &young & &idle);
        }
        assert!(self.heap.aged_bytes() >= aged.len() * PAGE);
        assert!(self.heap.aged_bytes() + young.len() * PAGE <= self.heap.idle_bytes());
        let bytes = [usize::MAX, 3 * PAGE][self.random.usize(..2)];
        let mut wanted = Wanted { kind: Pages::Aged, bytes, ..Wanted::ALL };
        while let Some(hole) = self.reserve(wanted) {
            assert_eq!(young.range(hole.pages.clone()).next(), None, "a young page was taken");
            aged.retain(|page| !hole.idle.contains(page));
            wanted.below = hole.block.start;
            self.discard_and_restore(&hole);
        }
        assert_eq!(aged.first(), None, "an aged page was left");
    }

    pub fn reserve_hole(&mut self) {
        let (size, holes, idle) = (self.size(), self.holes(), self.idle_pages());
        let mut fitting = holes.iter().filter(|hole| hole.len() >= size + HEADER);
        let Some(hole) = self.heap.reserve_hole(size).unwrap() else {
            return assert_eq!(fitting.next(), None);
        };
        assert!(fitting.any(|it| (it.start + HEADER..it.end + HEADER) == hole.block));
        self.check_fence(&hole, &idle);
        assert_eq!(self.heap.check(), Ok(()));
        self.free();
        self.discard_and_restore(&hole);
    }
}
