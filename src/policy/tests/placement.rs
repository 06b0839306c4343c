//! Where blocks and threads go.

use super::{any_size, seeds};
use crate::policy::limits::*;
use crate::policy::placement::*;
use crate::policy::sweep::{is_fragmented, step, to_dissolve};

#[test]
fn a_large_block_is_mapped_until_one_is_freed_whose_pages_could_be_kept() {
    for mut random in seeds(1000) {
        let (small, large) = (random.usize(..MAP_FROM), MAP_FROM + any_size(&mut random, 1 << 40));
        assert!(!is_mapped(small, 0, || 0));
        assert!(is_mapped(large, 0, || usize::MAX));
        assert!(!is_mapped(large, large, || large));
        assert!(is_mapped(large, large, || large - 1));
    }
}

#[test]
fn gaps_stay_few_in_the_largest_heap() {
    let (mut gaps, mut left) = (0, 1usize << 47);
    let lengths = || (0..47).map(|bits| 1usize << bits);
    while let Some(len) = lengths().find(|&len| len <= left && is_unmapped(len, gaps)) {
        assert!(len >= LEAST_GAP && gaps < 1000);
        (gaps, left) = (gaps + 1, left - len);
    }
    assert!(is_unmapped(LEAST_GAP, 0) && !is_unmapped(usize::MAX, 1 << 20));
}

#[test]
fn holes_are_filled_only_when_they_are_worth_a_step() {
    for mut random in seeds(1000) {
        let used = any_size(&mut random, 1 << 40);
        assert!(!is_fragmented(step(used), used) && is_fragmented(8 * step(used), used));
    }
}

#[test]
fn slabs_dissolve_only_if_their_holes_would_be_filled() {
    for mut random in seeds(1000) {
        let used = any_size(&mut random, 1 << 40);
        let surplus = random.usize(..8 * step(used));
        assert_eq!(to_dissolve(surplus, used) != 0, is_fragmented(surplus, used));
    }
}

#[test]
fn a_thread_is_never_drawn_both_ways() {
    for mut random in seeds(1000) {
        let [free, used] = [(); 2].map(|()| any_size(&mut random, 1 << 40));
        let near = free + random.usize(..step(used));
        assert!(!has_more_room(near, free, used) && !has_more_room(free, near, used));
        assert!(has_more_room(free + 4 * step(used), free, used));
    }
}

#[test]
fn turnover_is_bounded_in_bytes_and_fits_its_counter() {
    for size in (1..=4 * TURNOVER_BYTES).step_by(8) {
        let most = (0..=u8::MAX).find(|&count| !counts_as_turnover(count, size)).unwrap();
        assert!(most == 2 || (most > 2 && usize::from(most - 1) * size < TURNOVER_BYTES));
    }
}

#[test]
fn only_a_thread_that_keeps_waiting_changes_arena() {
    let waits_before_moving = |visits: u8| {
        let visit = |waiting: Waiting| (0..visits).fold(waiting, |it, _| it.after_visit());
        core::iter::successors(Some(Waiting::NONE), |it| it.after_wait().map(visit))
            .take(1000)
            .count()
    };
    assert!(waits_before_moving(0).abs_diff(MOST_WAITS.into()) <= 1);
    assert!(waits_before_moving(WAIT_WEIGHT / 2) < 1000);
    assert_eq!(waits_before_moving(WAIT_WEIGHT), 1000);
}
