//! Kept: idle pages and caches stay within `idle::bound`.

use super::{MIB, any_size, seeds};
use crate::policy::capacity::Budget;
use crate::policy::idle::{Excess, Limit, Usage, bound};
use crate::policy::limits::*;

#[derive(Clone, Copy, Default)]
struct Arena {
    used: usize,
    idle: usize,
    ceiling: isize,
    /// What its pool and caches have, and what the total knows of that.
    cached: usize,
    reported: usize,
}

/// Keeps its account as `arena/kept.rs` does, with an arena and a pool for each processor.
struct Process {
    arenas: Vec<Arena>,
    cached_ceiling: usize,
    purges: usize,
}

impl Process {
    fn usage(&self, cached: fn(&Arena) -> usize) -> Usage {
        let sum = |part: fn(&Arena) -> usize| self.arenas.iter().map(part).sum();
        Usage { used: sum(|it| it.used), cached: sum(cached), idle: sum(|it| it.idle) }
    }

    fn review(&mut self) -> Option<Excess> {
        let usage = self.usage(|it| it.reported);
        let headroom = Limit::Kept.headroom(usage);
        let share = headroom.unwrap_or(0) / (self.arenas.len() + 1);
        for arena in &mut self.arenas {
            arena.ceiling = Limit::Kept.weigh(arena.idle, arena.used) + share as isize;
        }
        self.cached_ceiling = usage.cached + Limit::cached_within(share);
        headroom.err()
    }

    /// Ends a call in this arena. While upkeep `is_busy`, only an urgent excess is dealt with.
    fn finish(&mut self, index: usize, is_busy: bool) {
        let arena = &mut self.arenas[index];
        if arena.cached.abs_diff(arena.reported) >= REPORT_STEP {
            arena.reported = arena.cached;
        }
        let is_over = Limit::Kept.weigh(arena.idle, arena.used) > arena.ceiling
            || self.usage(|it| it.reported).cached > self.cached_ceiling;
        if is_over
            && let Some(excess) = self.review()
            && (excess.is_urgent || !is_busy)
        {
            let mut left = excess.least;
            for arena in &mut self.arenas {
                let bytes = left.min(arena.idle);
                (arena.idle, left) = (arena.idle - bytes, left - bytes);
            }
            assert_eq!(self.review(), None);
            self.purges += 1;
        }
    }
}

/// The most that `Budget` lets all caches have.
fn most_cached(processors: usize) -> usize {
    let allows = |&spent: &usize| Budget { spent, threads: 1 }.allows(0, || processors);
    (0..=bound(0, processors)).step_by(REPORT_STEP).take_while(allows).last().unwrap()
}

#[test]
fn a_process_that_follows_its_limit_stays_within_the_bound() {
    let mut purges = 0;
    for mut random in seeds(200) {
        let processors = any_size(&mut random, 32);
        let arenas = vec![Arena::default(); processors];
        let mut process = Process { arenas, cached_ceiling: 0, purges: 0 };
        let (largest, busy) = (MIB << random.u32(..8), random.u8(..=4));
        let most_cached = most_cached(processors);
        for step in 0..3000 {
            let (index, bytes) = (random.usize(..processors), any_size(&mut random, largest));
            let room = most_cached - process.usage(|it| it.cached).cached;
            let arena = &mut process.arenas[index];
            let live = bytes.min(arena.used - arena.cached);
            match (random.u8(..8), step / 500 % 2 == 0) {
                (0, _) => arena.cached -= bytes.min(arena.cached) / 4,
                (1..3, _) => arena.cached += live.min(room),
                (3, _) | (4..7, true) => {
                    (arena.used, arena.idle) =
                        (arena.used + bytes, arena.idle.saturating_sub(bytes))
                }
                _ => (arena.used, arena.idle) = (arena.used - live, arena.idle + live),
            }
            process.finish(index, random.u8(..4) < busy);
            let Usage { used, cached, idle } = process.usage(|it| it.cached);
            assert!(idle + cached <= bound(used - cached, processors), "step {step}");
        }
        purges += process.purges;
    }
    assert!(purges > 1000, "the limit was hardly met");
}

#[test]
fn the_bound_is_the_one_promised() {
    for (live, processors) in [(0, 1), (1000 * MIB, 2), (MIB, 256)] {
        assert!(bound(live, processors) <= 64 * MIB + live / 2 + processors * MIB);
    }
}

#[test]
fn full_caches_leave_room_for_the_least_idle_limit_and_late_reports() {
    for processors in 1..=256 {
        let late = SLICE + 2 * processors.max(LEAST_POOLS) * REPORT_STEP;
        assert!(most_cached(processors) + LEAST_IDLE_LIMIT + late <= bound(0, processors));
    }
}

#[test]
fn a_cache_gets_its_share_although_another_came_first() {
    for mut random in seeds(100) {
        let (threads, processors) = (random.usize(2..200), any_size(&mut random, 64));
        let mut caches = vec![0; threads];
        for index in 0..threads {
            let spent: usize = caches.iter().sum::<usize>() + REPORT_STEP;
            let allows = |&added: &usize| {
                Budget { spent: spent + added, threads }.allows(added + REPORT_STEP, || processors)
            };
            let steps = (0..bound(0, processors)).step_by(REPORT_STEP).take_while(allows);
            caches[index] = steps.count() * REPORT_STEP;
        }
        assert!(caches.iter().all(|&own| own + REPORT_STEP > CACHE_BUDGET / threads));
        assert!(caches.iter().sum::<usize>() <= most_cached(processors));
    }
}

#[test]
fn only_a_cache_above_its_share_of_a_spent_budget_is_unfair() {
    let (spent, threads) = (most_cached(2), 8);
    assert!(Budget { spent, threads }.is_unfair(spent / 2, || 2));
    assert!(!Budget { spent, threads }.is_unfair(spent / threads, || 2));
    assert!(!Budget { spent: CACHE_BUDGET, threads }.is_unfair(CACHE_BUDGET, || 2));
}

#[test]
fn only_the_user_lifts_the_limit() {
    for mut random in seeds(1000) {
        let [used, idle, bytes] = [(); 3].map(|()| any_size(&mut random, 1 << 36));
        let usage = Usage { used, cached: random.usize(..=used), idle };
        assert!(Limit::None.headroom(usage).is_ok());
        match Limit::Threshold(bytes).headroom(usage) {
            Ok(room) => assert_eq!(idle + room, bytes + LEAST_TRIM_PAD),
            Err(Excess { least, most, .. }) => {
                assert_eq!(idle - least, bytes + LEAST_TRIM_PAD);
                assert!(least <= most && most <= idle);
            }
        }
    }
    assert!(Limit::Threshold(usize::MAX).headroom(Usage::default()).is_ok());
}
