//! Held: huge pages add at most 16 MiB and an eighth of what the program wrote.

use super::{MIB, any_size, seeds};
use crate::policy::huge::{self, Credit, Verdict};
use crate::policy::limits::*;
use core::ops::Range;

const PAGE: usize = 4096;
const HUGE: usize = 2 * MIB;

/// Whether it writes the page with this number.
type Program<'a> = &'a dyn Fn(usize) -> bool;

/// Gives a program one block after another, and judges each a block late. Returns the share of all
/// huge pages that were advised.
fn run(random: &mut fastrand::Rng, writes: Program, is_sampled: bool) -> f64 {
    let (mut credit, mut due, mut turn) = (Credit::NONE, None, random.usize(..1000));
    let (mut end, mut written, mut wasted, mut advised) = (0, 0, 0, 0);
    let count =
        |it: &Range<usize>| (it.start / PAGE..it.end / PAGE).filter(|&it| writes(it)).count();
    let largest = 1 << random.u32(..7);
    while end < 1024 * MIB {
        let block = end..end + any_size(random, largest) * HUGE;
        let paid = credit.spend(block.clone(), HUGE);
        assert!(paid.start == block.start && paid.end <= block.end && paid.len() % HUGE == 0);
        let (pages, found) = if is_sampled {
            let sample = huge::sample(block.clone(), SAMPLE_PAGES, turn);
            (SAMPLE_PAGES, sample.filter(|at| writes(at / PAGE)).count())
        } else {
            (block.len() / PAGE, count(&block))
        };
        let verdict = Verdict { fresh: block.len(), advised: paid.len(), pages, written: found };
        due.replace(verdict).inspect(|&verdict| credit.record(verdict));
        (end, turn, advised) = (block.end, turn + SAMPLE_PAGES, advised + paid.len());
        written += count(&block) * PAGE;
        wasted += paid.len() - count(&paid) * PAGE;
        assert!(wasted <= 16 * MIB + written / 8, "{wasted} wasted for {written}, at {end}");
    }
    advised as f64 / end as f64
}

#[test]
fn a_program_that_writes_everything_gets_huge_pages() {
    for mut random in seeds(20) {
        assert!(run(&mut random, &|_| true, true) > 0.3);
    }
}

#[test]
fn a_sparse_or_strided_program_gets_next_to_none() {
    for (mut random, stride) in seeds(40).zip([4, 5, 8, 16, 32, 64, 512, 1000].into_iter().cycle())
    {
        assert!(run(&mut random, &|page| page % stride == 0, true) < 0.05);
    }
}

#[test]
fn a_program_that_skips_pages_stays_within_the_bound() {
    for (mut random, stride) in seeds(40).zip([2, 3, 4, 5, 6, 8, 16, 32].into_iter().cycle()) {
        for is_sampled in [false, true] {
            let share = run(&mut random, &|page| page % stride != 0, is_sampled);
            assert!(stride < 16 || share > 0.2);
        }
    }
}

#[test]
fn a_program_that_changes_its_ways_stays_within_the_bound() {
    for mut random in seeds(60) {
        let [dense, blank] = [(); 2].map(|()| (128 * MIB / PAGE) << random.u32(..3));
        run(&mut random, &|page| page % (dense + blank) < dense, true);
    }
}

/// The program writes so many blocks and leaves so many blank, again and again. Returns the bytes
/// that were advised.
fn run_with_advice_ahead(dense: usize, blank: usize) -> usize {
    const BLOCK: usize = SAMPLE_SPACING;
    let (mut credit, mut latest, mut advised) = (Credit::NONE, 0..0, 0);
    let (mut written, mut wasted) = (0, 0);
    for first in (0..1024 * MIB / BLOCK).step_by(SAMPLE_PAGES) {
        let fresh = SAMPLE_PAGES * BLOCK;
        let mut verdict = Verdict { fresh, advised: 0, pages: SAMPLE_PAGES, written: 0 };
        for index in first..first + SAMPLE_PAGES {
            let block = index * BLOCK..(index + 1) * BLOCK;
            let wanted = huge::with_next(&block, HUGE);
            let paid = credit.spend(wanted.start.max(latest.end).min(wanted.end)..wanted.end, HUGE);
            verdict.advised += huge::advised_of(BLOCK, &block, [&latest, &paid]);
            advised += paid.len();
            if !paid.is_empty() {
                latest = if paid.start == latest.end { latest.start } else { paid.start }..paid.end;
            }
            if index % (dense + blank) < dense {
                (verdict.written, written) = (verdict.written + 1, written + BLOCK);
            } else if latest.contains(&block.start) {
                wasted += BLOCK;
            }
            assert!(wasted <= 16 * MIB + written / 8, "{dense} written for {blank} blank");
        }
        credit.record(verdict);
    }
    advised
}

#[test]
fn written_blocks_do_not_vouch_for_the_huge_page_after_them() {
    for (dense, blank) in (2..=12).flat_map(|dense| (1..=12).map(move |blank| (dense, blank))) {
        run_with_advice_ahead(dense * SAMPLE_PAGES / 2, blank * SAMPLE_PAGES / 2);
    }
    assert!(run_with_advice_ahead(1, 0) > 1000 * MIB);
}

#[test]
fn one_wrong_guess_costs_little_however_much_was_written() {
    let mut credit = Credit::NONE;
    assert!(credit.spend(0..1 << 40, HUGE).is_empty());
    credit.record(Verdict { fresh: 1 << 40, advised: 0, pages: 16, written: 16 });
    assert_eq!(
        credit.spend(0..1 << 40, HUGE).len(),
        (MAX_HUGE_CREDIT + HUGE_OVERDRAFT) & !(HUGE - 1)
    );
    assert!(credit.spend(0..1 << 40, HUGE).is_empty());
}

#[test]
fn a_sample_has_an_address_in_each_part_of_its_block() {
    for mut random in seeds(1000) {
        let (start, len) = (random.usize(..1 << 46), PAGE + any_size(&mut random, 1 << 40));
        let wanted = random.usize(..2 * SAMPLE_PAGES);
        let sample: Vec<_> = huge::sample(start..start + len, wanted, random.usize(..)).collect();
        assert_eq!(sample.len(), wanted.clamp(1, SAMPLE_PAGES));
        let parts = sample.iter().map(|at| (at - start) / (len / sample.len()));
        assert!(parts.eq(0..sample.len()));
    }
}

#[test]
fn advice_begins_in_its_block_and_reaches_only_a_little_past_it() {
    for mut random in seeds(1000) {
        let start = random.usize(..1 << 46);
        let block = start..start + any_size(&mut random, 64 * HUGE);
        let (inner, ahead) = (huge::within(&block, HUGE), huge::with_next(&block, HUGE));
        let whole = (block.end / HUGE).saturating_sub(start.div_ceil(HUGE));
        assert_eq!((inner.start, inner.len()), (start.next_multiple_of(HUGE), whole * HUGE));
        assert!(ahead.start == inner.start && ahead.end >= inner.end && ahead.end % HUGE == 0);
        assert!(ahead.end <= block.end + HUGE_OVERDRAFT);
    }
}
