//! Pending work: each request is taken once, and a report has its address.

use crate::arena::pending::{self, Work};
use crate::checker::{explore, race};

#[test]
fn one_of_two_threads_takes_a_request() {
    explore(|| {
        Work::Purge.request();
        let (first, second) = race(|| Work::Purge.take(), || Work::Purge.take());
        assert_ne!(first, second);
        assert!(!pending::any());
        first
    });
}

#[test]
fn a_request_survives_the_taking_of_another() {
    explore(|| {
        Work::Purge.request();
        let take_both = || [Work::Purge.take(), Work::Sweep.take()];
        let (_, [purges, sweeps]) = race(|| Work::Sweep.request(), take_both);
        assert!(purges && !Work::Purge.take());
        assert_ne!(sweeps, Work::Sweep.take());
        sweeps
    });
}

#[test]
fn damage_is_reported_with_its_address() {
    explore(|| {
        let (_, early) = race(|| pending::note_damage(64), pending::take_damage);
        assert_eq!(early.xor(pending::take_damage()), Some(64));
        early.is_some()
    });
}
