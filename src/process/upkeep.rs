//! Work on the allocator as a whole, which one thread at a time does while it holds no other lock:
//! gathering free memory before a heap grows, returning pages, and forking.

use super::misuse::{self, Call};
use super::{local, threads};
use crate::arena::pending::{self, Work};
use crate::arena::{self, mappings, totals};
use crate::mistake::Mistake;
use crate::options::options;
use crate::os::lock::{Guard, Lock};
use crate::os::{clock, helper};
use crate::slab::{self, Dissolve};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;

const TICK_MS: u64 = 2000;
/// A thread that makes fewer calls in a tick loses little with its cache.
const BUSY_CALLS: usize = 1 << 16;

/// Allocation only tries this lock, until memory is short.
static UPKEEP: Lock<()> = Lock::new(());
static NEXT_TICK: AtomicU64 = AtomicU64::new(0);

/// Must end every call that has taken a lock.
#[inline(always)]
pub fn finish(call: Call) {
    if pending::any() {
        do_pending(call);
    }
}

#[cold]
#[inline(never)]
fn do_pending(call: Call) {
    if let Some(upkeep) = UPKEEP.try_lock() {
        if Work::Reuse.take() {
            gather_before_growth(&upkeep);
        }
        if Work::Purge.take() {
            arena::purge_excess();
        }
    }
    report_damage(call);
}

fn report_damage(call: Call) {
    if let Some(address) = pending::take_damage() {
        misuse::report(call, address, Mistake::Corrupted);
    }
}

/// Empties the caches whose threads have made at most `calls` since the last `occasion` of its kind.
fn reclaim_caches(_upkeep: &Guard<()>, occasion: Option<usize>, calls: usize) -> usize {
    let is_quiet = |record: &threads::Record| {
        let (now, seen) =
            (record.as_ref().calls(), occasion.and_then(|it| record.calls_seen.get(it)));
        seen.is_none_or(|seen| now.wrapping_sub(seen.swap(now, Relaxed)) <= calls)
    };
    // SAFETY: the lock is held.
    unsafe { crate::cache::reclaim(threads::records(), local::own_cache(), is_quiet) }
}

/// A heap has taken a step of fresh pages. Before it takes more, free memory that lies unused in
/// caches, slabs and other arenas is put within its reach.
fn gather_before_growth(upkeep: &Guard<()>) {
    let Some(own) = local::own_cache() else { return };
    let used = totals::used_bytes();
    let step = arena::step_for(used);
    own.count_calls(1);
    let mut found = reclaim_caches(upkeep, Some(0), 0) + own.flush(used, step);
    if slab::start_period() > step + used / 128 {
        let cold =
            Dissolve { only_cold: true, only_for_pages: false, bytes: 2 * step, visits: 256 };
        found += slab::dissolve(cold);
    }
    arena::note_search(own.affinity.follow_free_memory() || found >= step);
}

/// Lets a fast path that has run out be taken again. Returns how many calls it had, this one included.
#[inline(always)]
pub fn poll_if_due<const PATH: usize>() -> usize {
    if local::has_run_out::<PATH>() { poll::<PATH>() + 1 } else { 0 }
}

/// Looks at the clock, because the thread's calls on `PATH` have run out. Returns how many they were.
#[inline(never)]
pub fn poll<const PATH: usize>() -> usize {
    let now = clock::now_ms();
    let calls = local::renew::<PATH>(now as usize);
    local::own_cache().inspect(|cache| cache.count_calls(calls));
    if now >= NEXT_TICK.load(Relaxed) {
        tick(now);
    }
    finish(Call::Malloc);
    calls
}

/// Gives back what has not been used since the last tick.
#[cold]
#[inline(never)]
fn tick(now: u64) {
    let Some(upkeep) = UPKEEP.try_lock() else { return };
    let due = NEXT_TICK.swap(now + TICK_MS, Relaxed);
    if due == 0 || now < due {
        return;
    }
    // A tick that is a whole tick late has missed one in which next to nothing happened.
    for _ in 0..1 + usize::from(now >= due + TICK_MS) {
        arena::tick(|| {
            reclaim_caches(&upkeep, Some(1), BUSY_CALLS);
            slab::start_period();
            let mut cold =
                Dissolve { only_cold: true, only_for_pages: true, bytes: usize::MAX, visits: 256 };
            // The search goes on only for as long as it pays.
            while cold.visits <= 1 << 16 && slab::dissolve(cold) >= cold.visits << 10 {
                cold.visits *= 2;
            }
        });
    }
}

/// Returns all free pages but `pad` bytes, and tells whether any went back to the system. If memory
/// `is_short`, all that sparse slabs have free goes to the heaps too.
#[cold]
#[inline(never)]
pub fn gather_and_trim(pad: usize, is_short: bool) -> (Guard<'static, ()>, bool) {
    let upkeep = UPKEEP.lock();
    reclaim_caches(&upkeep, None, 0);
    let (bytes, visits) = (usize::MAX, usize::MAX);
    slab::dissolve(Dissolve { only_cold: false, only_for_pages: !is_short, bytes, visits });
    (upkeep, arena::purge_all(pad))
}

pub fn trim(pad: usize) -> bool {
    let any = gather_and_trim(pad, false).1;
    report_damage(Call::Trim);
    any
}

/// Keeps the clock ticking for a program that makes no calls.
fn tick_in_background() {
    while !helper::must_end() {
        poll::<{ local::OTHER }>();
        helper::sleep(Duration::from_secs(1), || false);
        while pending::any() && UPKEEP.try_lock().is_some() {
            finish(Call::Trim);
        }
    }
}

/// False if the system refuses.
pub fn start_background_purge() -> bool {
    helper::start(tick_in_background)
}

/// Takes every lock, in the order in which they nest, so that the child finds no work half done.
pub fn before_fork() {
    // A thread that is reading the options holds a lock too.
    options();
    UPKEEP.hold_for_fork();
    threads::hold_for_fork();
    slab::hold_for_fork();
    arena::hold_for_fork();
    mappings::hold_for_fork();
}

pub fn after_fork_in_parent() {
    mappings::release_after_fork();
    arena::release_after_fork();
    slab::release_after_fork();
    threads::release_after_fork();
    UPKEEP.release_after_fork();
}

pub fn after_fork_in_child() {
    after_fork_in_parent();
    threads::vacate_others();
}
