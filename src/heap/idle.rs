//! Which free pages still hold old contents.
//!
//! A page is *inner* when it lies wholly in a free block, clear of its header and links. An inner
//! page is either *idle* (its bit is set: used before, and worth returning to the system) or
//! *clean* (it reads as zero and costs no memory). No other page has its bit set. An idle page is
//! *young* if it was freed since the heap was last aged.

use super::block::{GRANULE, LINK_BYTES};
use super::table::{Array, Carver};
use core::ops::Range;

/// A page so large that no block has one inside: for heaps that do not track pages.
pub const NO_PAGES: u32 = 40;
/// The granules at the start of a payload that links may take.
pub const LINK_GRANULES: usize = LINK_BYTES / GRANULE;

/// The inner pages of a heap.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct PageCounts {
    pub idle: usize,
    pub clean: usize,
}

/// Which idle pages are sought.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Pages {
    Any,
    /// Those in runs of eight or more, which repay a system call.
    Long,
    /// Those that are not young.
    Aged,
}

/// The bits of 64 pages.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Word {
    pub(super) idle: u64,
    young: u64,
}

impl Word {
    fn of(self, kind: Pages) -> u64 {
        match kind {
            Pages::Any => self.idle,
            Pages::Long => [1, 2, 4].into_iter().fold(self.idle, |bits, by| bits & bits << by),
            Pages::Aged => self.idle & !self.young,
        }
    }
}

/// The words in a group.
const GROUP: usize = 64;

pub struct IdlePages {
    pub(super) bits: Array<Word>,
    /// Whether a group may have an idle page. A search costs next to nothing in the others.
    groups: Array<bool>,
    /// The granules in a page, and their logarithm.
    pub page: usize,
    shift: u32,
}

/// The mask for `pages`, which are not none, if they lie in one word.
#[inline(always)]
fn mask_in_word(pages: &Range<usize>) -> Option<u64> {
    (pages.start ^ pages.end < 64).then(|| (1 << (pages.end % 64)) - (1 << (pages.start % 64)))
}

/// For `bits` that are not zero. They are mostly one run, and x86-64 promises no instruction to count.
#[inline(always)]
fn count_ones(bits: u64) -> usize {
    let run = bits >> bits.trailing_zeros();
    if run & run.wrapping_add(1) == 0 {
        run.ilog2() as usize + 1
    } else {
        run.count_ones() as usize
    }
}

impl IdlePages {
    pub fn carve(table: &mut Carver, capacity: usize, page_shift: u32) -> Self {
        let shift = page_shift - GRANULE.ilog2();
        let words = (capacity >> shift) / 64 + 1;
        let (bits, groups) = (table.array(words), table.array(words.div_ceil(GROUP)));
        Self { bits, groups, page: 1 << shift, shift }
    }

    pub fn copy_from(&mut self, old: &Self) {
        self.bits.copy_from(&old.bits);
        self.groups.copy_from(&old.groups);
    }

    /// The page that holds the granule `at`.
    #[inline(always)]
    pub fn page_of(&self, at: usize) -> usize {
        at >> self.shift
    }

    /// The first page that lies wholly above the links of a free block at `at`.
    #[inline(always)]
    pub fn past_links(&self, at: usize) -> usize {
        self.page_of(at + LINK_GRANULES + self.page - 1)
    }

    /// The inner pages of a free block that covers `granules`.
    #[inline]
    pub fn inner(&self, granules: Range<usize>) -> Range<usize> {
        self.past_links(granules.start)..self.page_of(granules.end - 1)
    }

    /// The inner pages of the free block `whole` that are not inner once `part` of it is in use.
    #[inline(always)]
    pub fn under(&self, part: Range<usize>, whole: Range<usize>) -> Range<usize> {
        let past_links = LINK_GRANULES + self.page;
        self.page_of((whole.start + past_links).max(part.start) - 1)
            ..self.page_of((part.end + past_links).min(whole.end) - 1)
    }

    /// Notes that `part` of the free block `whole` has just been freed.
    #[inline(always)]
    pub fn release(&mut self, counts: &mut PageCounts, part: Range<usize>, whole: Range<usize>) {
        if whole.end - whole.start > self.page
            && let pages = self.under(part, whole)
            && !pages.is_empty()
        {
            counts.idle += pages.end - pages.start;
            match mask_in_word(&pages) {
                Some(mask) => self.mark(pages.start / 64, mask, mask),
                None => self.insert_young(pages),
            }
        }
    }

    /// Notes that `part` of the free block `whole` is no longer free.
    #[inline(always)]
    pub fn claim(&mut self, counts: &mut PageCounts, part: Range<usize>, whole: Range<usize>) {
        if whole.end - whole.start > self.page
            && let pages = self.under(part, whole)
            && !pages.is_empty()
        {
            let word = &mut self.bits[pages.start / 64].idle;
            match mask_in_word(&pages) {
                Some(mask) if *word & mask == mask => {
                    *word ^= mask;
                    counts.idle -= pages.end - pages.start;
                }
                Some(mask) if *word & mask == 0 => counts.clean -= pages.end - pages.start,
                _ => self.claim_pages(counts, pages),
            }
        }
    }

    #[inline(never)]
    fn claim_pages(&mut self, counts: &mut PageCounts, pages: Range<usize>) {
        let idle = self.remove(pages.clone());
        counts.idle -= idle;
        counts.clean -= pages.len() - idle;
    }

    #[inline(always)]
    fn mark(&mut self, word: usize, idle: u64, young: u64) {
        self.bits[word].idle |= idle;
        self.bits[word].young |= young;
        self.groups[word / GROUP] = true;
    }

    #[inline(never)]
    fn insert_young(&mut self, pages: Range<usize>) {
        each_word(pages, |word, mask| self.mark(word, mask, mask));
    }

    /// Marks pages as idle, with the age that they had.
    #[inline(never)]
    pub fn insert(&mut self, pages: Range<usize>) {
        each_word(pages, |word, mask| self.mark(word, mask, 0));
    }

    /// Clears the pages' bits and returns how many were set.
    #[inline]
    pub fn remove(&mut self, pages: Range<usize>) -> usize {
        let mut removed = 0;
        each_word(pages, |word, mask| {
            // A word that stays zero is not written, so that its page of the table costs nothing.
            let word = &mut self.bits[word].idle;
            if *word & mask != 0 {
                removed += count_ones(*word & mask);
                *word &= !mask;
            }
        });
        removed
    }

    pub fn count_aged(&self) -> usize {
        let groups = (0..self.groups.len()).filter(|&group| self.groups[group]);
        let words = groups.flat_map(|it| it * GROUP..self.bits.len().min((it + 1) * GROUP));
        words.map(|word| self.bits[word].of(Pages::Aged).count_ones() as usize).sum()
    }

    /// From now on, no page is young until it has been freed again.
    pub fn age(&mut self) {
        for group in 0..self.groups.len() {
            if self.groups[group] {
                let mut any = 0;
                for word in group * GROUP..self.bits.len().min((group + 1) * GROUP) {
                    any |= self.bits[word].idle;
                    if self.bits[word].young != 0 {
                        self.bits[word].young = 0;
                    }
                }
                self.groups[group] = any != 0;
            }
        }
    }

    pub fn has(&self, page: usize) -> bool {
        self.bits[page / 64].idle >> (page % 64) & 1 != 0
    }

    pub fn count_in(&self, pages: Range<usize>) -> usize {
        let mut count = 0;
        each_word(pages, |word, mask| count += (self.bits[word].idle & mask).count_ones() as usize);
        count
    }

    /// The last of `pages` whose bit is set in what `wanted` makes of its word.
    fn last_where(&self, pages: Range<usize>, wanted: impl Fn(Word) -> u64) -> Option<usize> {
        let (skips, mut end) = (wanted(Word::default()) == 0, pages.end);
        while end > pages.start {
            let word = (end - 1) / 64;
            if skips && !self.groups[word / GROUP] {
                end = word / GROUP * GROUP * 64;
                continue;
            }
            let bits = wanted(self.bits[word]) & (!0 >> (63 - (end - 1) % 64));
            if let Some(bit) = bits.checked_ilog2() {
                return Some(word * 64 + bit as usize).filter(|&page| page >= pages.start);
            }
            end = word * 64;
        }
        None
    }

    /// The last of `pages` that is idle, and of this `kind`.
    pub fn last(&self, pages: Range<usize>, kind: Pages) -> Option<usize> {
        self.last_where(pages, |word| word.of(kind))
    }

    pub fn last_young(&self, pages: Range<usize>) -> Option<usize> {
        self.last_where(pages, |word| word.idle & word.young)
    }

    /// The first of `pages` that is idle.
    pub fn first(&self, pages: Range<usize>) -> Option<usize> {
        let last = self.last(pages.clone(), Pages::Any)?;
        (pages.start / 64..=last / 64).find_map(|word| {
            let bits = self.bits[word].idle & (!0 << pages.start.saturating_sub(word * 64));
            (bits != 0).then(|| word * 64 + bits.trailing_zeros() as usize)
        })
    }

    /// The last run within `pages` that is all idle, or all not.
    pub fn last_run(&self, pages: Range<usize>, idle: bool) -> Option<Range<usize>> {
        let flip = if idle { 0 } else { !0 };
        let last = self.last_where(pages.clone(), |word| word.idle ^ flip)?;
        let other = self.last_where(pages.start..last, |word| !word.idle ^ flip);
        Some(other.map_or(pages.start, |other| other + 1)..last + 1)
    }
}

/// Shows `visit` each word that has bits of `pages`, and the mask of those.
#[inline(always)]
fn each_word(pages: Range<usize>, mut visit: impl FnMut(usize, u64)) {
    if pages.is_empty() {
        return;
    }
    let (mut word, last) = (pages.start / 64, (pages.end - 1) / 64);
    let mut mask = !0 << (pages.start % 64);
    while word != last {
        visit(word, mask);
        (word, mask) = (word + 1, !0);
    }
    visit(last, mask & (!0 >> (63 - (pages.end - 1) % 64)));
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn the_last_page_of_a_kind_is_found_across_long_stretches() {
        const PAGES: usize = 20_000;
        let mut random = fastrand::Rng::with_seed(1);
        for idle in [true, false].repeat(100) {
            let mut words = vec![0u64; PAGES / 16];
            let mut table = Carver { next: words.as_mut_ptr() as usize };
            let mut pages = IdlePages::carve(&mut table, PAGES * 4096 / GRANULE, 12);
            pages.insert(0..if idle { 0 } else { PAGES });
            for page in (0..3).map(|_| random.usize(..PAGES)) {
                if idle { pages.insert(page..page + 1) } else { _ = pages.remove(page..page + 1) }
            }
            pages.age();
            for end in [PAGES, 16_384, random.usize(..PAGES)] {
                let range = random.usize(..=end)..end;
                let expected = range.clone().rfind(|&page| pages.has(page) == idle);
                assert_eq!(pages.last_run(range.clone(), idle).map(|run| run.end - 1), expected);
                assert_eq!(pages.first(range.clone()), range.into_iter().find(|&it| pages.has(it)));
            }
        }
    }
}
