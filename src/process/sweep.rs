//! The sweep, which passes unused memory down: from caches to slabs, from cold slabs to the heaps,
//! and from the heaps to the system.

use super::{local, threads};
use crate::arena::{self, kept, pending, purge, totals};
use crate::heap::Policy;
use crate::options::options;
use crate::policy::idle::Peak;
use crate::policy::limits::LEAST_STEP;
use crate::policy::sweep::{self, Cause, Effort};
use crate::{cache, slab};
use core::sync::atomic::Ordering::Relaxed;

pub struct Sweeper {
    peak: Peak,
    /// The bytes of fresh pages taken in this period, and at how many it ends.
    fresh: usize,
    step: usize,
    /// The bytes that slabs have yet to give up.
    wanted: usize,
    /// How far the sweep for a tick has got. None once it is finished.
    tick: Option<Stage>,
}

#[derive(Clone, Copy)]
enum Stage {
    Caches,
    Slabs,
    Pages,
}

/// Returns the bytes that pools have beyond their reserves.
fn start_period() -> usize {
    let surplus = slab::start_period();
    local::own_cache().inspect(|cache| cache.sweep());
    surplus
}

impl Sweeper {
    pub const NEW: Self =
        Self { peak: Peak::NONE, fresh: 0, step: LEAST_STEP, wanted: 0, tick: None };

    /// Heaps have taken `fresh` bytes, and mappings `mapped`. Before they take more, free memory is
    /// put within their reach, or returned.
    pub fn before_growth(&mut self, fresh: usize, mapped: usize) {
        let (used, effort) = (totals::used_bytes(), &mut Effort::slice(fresh + mapped));
        let moves = local::own_cache().is_some_and(|cache| cache.affinity.follow_free_memory());
        let is_best_fit = options().policy == Policy::BestFit;
        let passed_over = match moves || is_best_fit && arena::all().any(|it| it.had_a_choice) {
            true => 0,
            false => self.peak.excess(used, kept::usage().idle, totals::backed_bytes()),
        };
        purge::passed_over(passed_over + mapped, effort);
        self.fresh += fresh;
        // A sweep costs each running thread as much, so steps are those of an average arena.
        let arenas = totals::open().count().max(1);
        if self.fresh >= self.step * arenas {
            (self.fresh, self.wanted) = (0, sweep::to_dissolve(start_period(), used));
            threads::reclaim(Cause::Growth, effort);
            let found = if moves { usize::MAX } else { used.saturating_sub(totals::used_bytes()) };
            self.step = sweep::next_step(self.step, found / arenas, used / arenas);
            pending::SWEEP_AFTER.store(self.step.min(LEAST_STEP), Relaxed);
        }
        if self.wanted != 0 && slab::dissolve(Cause::Growth, &mut self.wanted, effort) {
            self.wanted = 0;
        }
    }

    /// Does a slice of the sweep for a tick, which it begins if need be. True once that is finished.
    pub fn tick(&mut self) -> bool {
        let effort = &mut Effort::slice(0);
        let mut stage = self.tick.unwrap_or_else(|| {
            cache::count_tick();
            start_period();
            purge::start_tick();
            Stage::Caches
        });
        self.tick = loop {
            stage = match stage {
                Stage::Caches if threads::reclaim(Cause::Tick, effort) => Stage::Slabs,
                Stage::Slabs if slab::dissolve(Cause::Tick, &mut { usize::MAX }, effort) => {
                    Stage::Pages
                }
                Stage::Pages if purge::aged(effort) => break None,
                unfinished => break Some(unfinished),
            };
        };
        self.tick.is_none()
    }

    /// Sweeps everything, whatever its age, but for `pad` bytes. True if any went back.
    pub fn all(&mut self, cause: Cause, pad: usize) -> bool {
        let mut effort = Effort::UNLIMITED;
        threads::reclaim(cause, &mut effort);
        slab::dissolve(cause, &mut { usize::MAX }, &mut effort);
        purge::all_but(pad)
    }
}
