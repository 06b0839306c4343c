//! Asking for huge pages, and collecting the evidence that pays for them.
//!
//! Fresh memory is all zeroes, so a sample of its pages shows how much the program has written. Each
//! thread fills its own sample: a block of another's may be blank only because that one has not got
//! so far. Samples are read with no other lock held, as a read can wait for the program.

use super::pending::Work;
use crate::fact::Fact;
use crate::options::{HugePages, options};
use crate::os::lock::Lock;
use crate::os::untrusted::Reader;
use crate::os::{huge_pages, memory, task};
use crate::policy::huge::{self, Credit, Verdict};
use crate::policy::limits::{LEAST_HUGE_HEAP, SAMPLE_PAGES, SAMPLE_SPACING};
use core::ops::Range;

/// Each advised range splits a mapping, so their number is bounded.
const MAX_RANGES: usize = 32;
/// The place of a sample that is due to be read. The others are the threads'.
const DUE: usize = 0;

#[derive(Clone, Copy)]
struct Sample {
    /// The latest of `count`, in a ring.
    pages: [usize; SAMPLE_PAGES],
    count: usize,
    fresh: usize,
    advised: usize,
}

struct Evidence {
    samples: [Sample; 16],
    credit: Credit,
    turn: usize,
}

pub const FACTS: &[Fact] = &[
    Fact::place("huge_page_variables", EVIDENCE.as_ptr(), 0),
    Fact::number("huge_page_variable_bytes", size_of::<Evidence>()),
];

static EVIDENCE: Lock<Evidence> =
    Lock::new(Evidence { samples: [Sample::NONE; _], credit: Credit::NONE, turn: 0 });

fn own_place() -> usize {
    1 + (task::this_thread().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) % 15
}

impl Sample {
    const NONE: Self = Self { pages: [0; _], count: 0, fresh: 0, advised: 0 };

    fn pages(&self) -> &[usize] {
        self.pages.get(..self.count).unwrap_or(&self.pages)
    }

    fn read(&self) -> Verdict {
        // The program may have protected or unmapped them.
        let (pages, memory, mut written) = (self.pages().len(), Reader::new(), 0);
        for (read, &page) in self.pages().iter().enumerate() {
            if huge::may_be_dense(read - written, pages) {
                written += usize::from(memory.is_written(page) == Some(true));
            }
        }
        Verdict { fresh: self.fresh, advised: self.advised, pages, written }
    }
}

/// Returns whether the last sample that it read had any page written.
fn judge(is_wanted: impl Fn(usize, &Sample) -> bool) -> Option<bool> {
    let mut is_written = None;
    loop {
        let mut evidence = EVIDENCE.lock();
        let mut samples = evidence.samples.iter_mut().enumerate();
        let found = samples.find(|(place, it)| it.count != 0 && is_wanted(*place, it));
        let Some(sample) = found.map(|(_, it)| core::mem::replace(it, Sample::NONE)) else {
            return is_written;
        };
        if evidence.credit.wants_sample() {
            drop(evidence);
            let verdict = sample.read();
            EVIDENCE.lock().credit.record(verdict);
            is_written = Some(verdict.written != 0);
        }
    }
}

pub fn judge_due() {
    judge(|place, _| place == DUE);
}

/// A block of `size` that has huge pages of its own should not wait for the verdict on the last.
#[inline(always)]
pub fn judge_before(size: usize) {
    if size >= SAMPLE_PAGES * SAMPLE_SPACING {
        let own = own_place();
        judge(|place, sample| place == own && sample.count >= SAMPLE_PAGES);
    }
}

/// Reads what evidence there is in `pages`, which are about to be returned. Tells if it shows a write.
pub(super) fn judge_within(pages: &Range<usize>) -> Option<bool> {
    judge(|_, sample| sample.pages().iter().any(|page| pages.contains(page)))
}

/// Adds the last `fresh` bytes of `block` to the thread's sample, and returns those of the `wanted`
/// huge pages that can be paid for. The `earlier` ones have been.
fn pay_for(
    block: &Range<usize>,
    fresh: usize,
    wanted: Range<usize>,
    earlier: &Range<usize>,
) -> Range<usize> {
    let Evidence { samples: [due, others @ ..], credit, turn } = &mut *EVIDENCE.lock();
    let Some(own) = others.get_mut(own_place() - 1) else { return 0..0 };
    if own.count >= SAMPLE_PAGES {
        *due = core::mem::replace(own, Sample::NONE);
        Work::Judge.request();
    }
    let part = block.end - fresh.min(block.len())..block.end;
    for address in huge::sample(part.clone(), part.len() / SAMPLE_SPACING, *turn) {
        own.pages[own.count % SAMPLE_PAGES] = address & !(memory::page_size() - 1);
        (own.count, *turn) = (own.count + 1, *turn + 1);
    }
    let paid = credit.spend(wanted, huge_pages::size());
    own.fresh += fresh;
    own.advised += huge::advised_of(fresh, &part, [earlier, &paid]);
    paid
}

/// The same by the options, with `used` bytes in use.
fn choose(
    block: &Range<usize>,
    fresh: usize,
    used: usize,
    wanted: Range<usize>,
    earlier: &Range<usize>,
) -> Range<usize> {
    match options().huge_pages {
        HugePages::Auto if used >= LEAST_HUGE_HEAP => pay_for(block, fresh, wanted, earlier),
        HugePages::Always => {
            let inner = huge::within(block, huge_pages::size()).end.min(wanted.end);
            wanted.start..pay_for(block, fresh, wanted, earlier).end.max(inner)
        }
        _ => 0..0,
    }
}

/// For the `fresh` pages of a mapping. True if some are advised.
pub(super) fn advise_mapping(fresh: Range<usize>, used: usize) -> bool {
    let pages =
        choose(&fresh, fresh.len(), used, huge::within(&fresh, huge_pages::size()), &(0..0));
    (!pages.is_empty()).then(|| huge_pages::request(pages)).is_some()
}

/// The advice on one heap.
#[derive(Default)]
pub struct Advisor {
    /// The fresh bytes that no sample stands for yet.
    unsampled: usize,
    /// Where the latest ended. What the next skips for its alignment would be backed too.
    frontier: usize,
    /// The latest block, and its part that is fresh, once there are enough such bytes for a sample.
    due: Option<(Range<usize>, Range<usize>)>,
    /// The range advised last, all of them together, and their number.
    latest: Range<usize>,
    hull: Range<usize>,
    ranges: usize,
}

/// Huge pages that have been paid for.
pub struct Advice {
    pub block: Range<usize>,
    pub pages: Range<usize>,
    /// Where those end that lie wholly in the block.
    inner_end: usize,
}

impl Advisor {
    /// After `fresh` bytes of `block` were cut from clean pages.
    pub fn add_fresh(&mut self, block: Range<usize>, fresh: usize) {
        let mut part = block.end - fresh.min(block.len())..block.end;
        let skipped = part.start.wrapping_sub(core::mem::replace(&mut self.frontier, block.end));
        part.start -= if skipped < huge_pages::size() { skipped } else { 0 };
        self.unsampled += part.len();
        self.due = (self.unsampled >= SAMPLE_SPACING).then_some((block, part));
    }

    #[inline(always)]
    pub fn is_due(&self) -> bool {
        self.due.is_some()
    }

    /// Takes the sample that is due, in a heap of `used` bytes. [`Self::give`] must follow.
    pub fn choose(&mut self, used: usize) -> Option<Advice> {
        let (block, part) = self.due.take()?;
        let mut wanted = huge::with_next(&part, huge_pages::size());
        if self.latest.contains(&wanted.start) {
            wanted.start = self.latest.end.min(wanted.end);
        }
        let pages = choose(&part, core::mem::take(&mut self.unsampled), used, wanted, &self.latest);
        let inner_end = huge::within(&part, huge_pages::size()).end;
        (!pages.is_empty()).then_some(Advice { block, pages, inner_end })
    }

    /// It reaches past the block only if the heap `has_room` there.
    pub fn give(&mut self, Advice { mut pages, inner_end, .. }: Advice, has_room: bool) {
        if !has_room {
            let paid = pages.len();
            pages.end = inner_end;
            EVIDENCE.lock().credit.refund(paid - pages.len());
        }
        if !pages.is_empty() {
            self.request(pages);
        }
    }

    fn request(&mut self, pages: Range<usize>) {
        if self.ranges == MAX_RANGES || self.hull.start.abs_diff(pages.start) > 1 << 35 {
            self.withdraw(usize::MAX);
        }
        let join = |old: &Range<usize>| old.start.min(pages.start)..old.end.max(pages.end);
        let continues = (self.latest.start..=self.latest.end).contains(&pages.start);
        self.hull = if self.ranges == 0 { pages.clone() } else { join(&self.hull) };
        self.latest = if continues { join(&self.latest) } else { pages.clone() };
        self.ranges += usize::from(!continues);
        huge_pages::request(pages);
    }

    /// Before pages below `end` are returned, or the kernel would fill the holes again to rebuild
    /// huge pages. Advice above them stays, as that is where the heap is growing.
    pub fn withdraw(&mut self, end: usize) {
        let end = end.min(self.hull.end).next_multiple_of(huge_pages::size());
        if self.ranges == 0 || end <= self.hull.start {
            return;
        }
        huge_pages::refuse(self.hull.start..end);
        self.hull.start = end;
        self.latest.start = end.max(self.latest.start).min(self.latest.end);
        if self.hull.is_empty() {
            (self.ranges, self.latest) = (0, 0..0);
        }
    }
}

pub fn is_stuck() -> bool {
    EVIDENCE.is_stuck()
}

pub(super) fn hold_for_fork() {
    EVIDENCE.hold_for_fork();
}

pub(super) fn release_after_fork() {
    EVIDENCE.release_after_fork();
}

#[cfg(test)]
mod tests;
