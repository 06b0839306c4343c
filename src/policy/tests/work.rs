//! Work: a call does one slice of upkeep, and the clock is seldom read but never for long ignored.

use super::{any_size, seeds};
use crate::policy::capacity::MAX_CACHE_ENTRIES;
use crate::policy::idle::{Limit, Usage};
use crate::policy::limits::*;
use crate::policy::sweep::{Effort, next_due, pace};

#[test]
fn a_call_does_one_slice_beyond_its_own_size() {
    for mut random in seeds(200) {
        let own = any_size(&mut random, 1 << 28);
        let (mut effort, mut done, mut last) = (Effort::slice(own), 0, 0);
        while effort.remains() {
            assert_eq!(effort.left(), SLICE + own - done);
            last = VISIT_COST + any_size(&mut random, MAX_CACHE_ENTRIES * ENTRY_COST);
            effort.spend(last);
            done += last;
        }
        assert!(done >= SLICE + own && done - last < SLICE + own);
    }
}

#[test]
fn an_excess_is_exceeded_by_at_most_a_slice() {
    for mut random in seeds(1000) {
        let used = any_size(&mut random, 1 << 36);
        let usage = Usage { used, cached: random.usize(..=used), idle: 0 };
        let over = any_size(&mut random, 1 << 30);
        let idle = Limit::Kept.bytes(usage) + over;
        let excess = Limit::Kept.headroom(Usage { idle, ..usage }).unwrap_err();
        assert_eq!(excess.least, over);
        assert!((over..=over + SLICE).contains(&excess.most));
    }
}

#[test]
fn a_sweep_lets_the_program_run_between_its_slices() {
    for mut random in seeds(50) {
        let slices = random.u64(1..100);
        let (mut due, mut done) = (0, vec![]);
        // Ten calls in each millisecond.
        for now in (0..30 * TICK_MS).map(|call| call / 10) {
            if now >= due {
                done.push(now);
                due = next_due(now, (done.len() as u64).is_multiple_of(slices));
            }
        }
        assert!(done.len() as u64 > 2 * slices);
        for (slice, pair) in (1..).zip(done.windows(2)) {
            let pauses = if slice % slices == 0 { TICK_MS..TICK_MS + 1 } else { 1..TICK_MS / 100 };
            assert!(pauses.contains(&(pair[1] - pair[0])));
        }
    }
}

/// The calls between a thread's looks at the clock, when each takes `call_us`.
fn paces(first: usize, call_us: u64, is_sweeping: bool) -> impl Iterator<Item = usize> {
    let next = move |&last: &usize| Some(pace(last, last as u64 * call_us / 1000, is_sweeping));
    core::iter::successors(Some(first), next).skip(1).take(100)
}

#[test]
fn a_busy_thread_seldom_looks_at_the_clock_unless_a_sweep_waits() {
    assert!(paces(0, 1, false).skip(20).all(|calls| calls == LONGEST_PACE));
    assert!(paces(LONGEST_PACE, 1, true).all(|calls| (2..LONGEST_PACE).contains(&calls)));
}

#[test]
fn a_thread_that_slows_down_soon_looks_in_time() {
    for mut random in seeds(500) {
        let call_us = any_size(&mut random, 10_000_000) as u64;
        for calls in paces(random.usize(..=LONGEST_PACE), call_us, random.bool()) {
            assert!((1..=LONGEST_PACE).contains(&calls));
            assert!(calls <= 2 || calls as u64 * call_us <= 2 * SLOW_PACE_MS * 1000);
        }
    }
}
