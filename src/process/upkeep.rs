//! When work on the allocator as a whole is done: by one thread at a time, at the end of a call,
//! while it holds no other lock.

use super::misuse::{self, Call};
use super::sweep::Sweeper;
use super::{local, requests};
use crate::arena::pending::{self, Work};
use crate::arena::{self, huge_pages, kept, mappings, purge};
use crate::backing;
use crate::mistake::Mistake;
use crate::os::lock::Lock;
use crate::os::{clock, helper, memory};
use crate::policy::limits::{SLICE, TICK_MS};
use crate::policy::sweep::{self, Cause};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use core::time::Duration;

/// Calls only try this lock, unless memory is short or Kept is at stake.
pub(super) static UPKEEP: Lock<Sweeper> = Lock::new(Sweeper::NEW);
static DUE_MS: AtomicU64 = AtomicU64::new(0);
/// The sweep for a tick is unfinished.
static IS_SWEEPING: AtomicBool = AtomicBool::new(false);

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
    if Work::Judge.take() {
        huge_pages::judge_due();
    }
    if Work::Sweep.is_pending()
        && let Some(mut sweeper) = UPKEEP.lock_if_open()
        && let Some((fresh, mapped)) = pending::take_sweep()
    {
        sweeper.before_growth(fresh, mapped);
    }
    if Work::Purge.take()
        && let Some(excess) = kept::review()
    {
        if let Some(_upkeep) = UPKEEP.lock_if_open() {
            purge::excess(excess);
        } else if excess.is_urgent {
            // Whoever was at work may have returned it.
            let _upkeep = UPKEEP.lock();
            kept::review().into_iter().for_each(purge::excess);
        }
    }
    report_damage(call);
}

fn report_damage(call: Call) {
    if let Some(address) = pending::take_damage() {
        misuse::report(call, address, Mistake::Corrupted);
    }
}

/// Does what is due by the clock, or has been asked for. True while a sweep is unfinished.
#[inline(always)]
pub fn poll(now: u64) -> bool {
    local::own_cache().inspect(|cache| cache.sweep());
    if now >= DUE_MS.load(Relaxed) {
        tick(now);
    }
    if requests::is_waiting()
        && let Some(mut sweeper) = UPKEEP.lock_if_open()
    {
        requests::answer(&mut sweeper);
    }
    finish(Call::Malloc);
    IS_SWEEPING.load(Relaxed)
}

#[cold]
#[inline(never)]
fn tick(now: u64) {
    if let Some(mut sweeper) = UPKEEP.lock_if_open()
        && let due = DUE_MS.load(Relaxed)
        && now >= due
    {
        let is_finished = due == 0 || sweeper.tick();
        DUE_MS.store(sweep::next_due(now, is_finished), Relaxed);
        IS_SWEEPING.store(!is_finished, Relaxed);
    }
}

/// Room: gathers all free memory and then unmaps it, the longest holes first, until `attempt` gets a
/// block of `size`, of which it `has` some bytes. Neither is done if it cannot help.
#[cold]
#[inline(never)]
pub fn make_room<T>(size: usize, has: usize, attempt: impl Fn() -> Option<T>) -> Option<T> {
    let may_help = |free| (!backing::is_out_of_reach(size, free)).then_some(());
    may_help(usize::MAX)?;
    mappings::prefer();
    // The lock stays held, or another thread's purge could fence off the hole meanwhile.
    let mut sweeper = UPKEEP.lock();
    sweeper.all(Cause::Shortage, 0);
    attempt().or_else(|| {
        let free = arena::all().map(|it| it.heap.clean_bytes() + it.heap.idle_bytes());
        may_help(free.sum::<usize>() + has)?;
        let sizes = core::iter::successors(Some(SLICE), |size| Some(size / 4));
        sizes.take_while(|&size| size >= memory::page_size()).find_map(|size| {
            purge::unmap_holes(size.max(2 * memory::page_size()));
            attempt()
        })
    })
}

/// Returns all free pages but `pad` bytes, and tells whether any went back to the system.
pub fn trim(pad: usize) -> bool {
    let any = UPKEEP.lock().all(Cause::Trim, pad);
    finish(Call::Trim);
    any
}

/// Keeps the clock ticking for a program that makes no calls.
fn tick_in_background() {
    while !helper::must_end() {
        poll(clock::now_ms());
        // It also has to notice that the program has ended.
        let ms = DUE_MS.load(Relaxed).saturating_sub(clock::now_ms()).clamp(1, TICK_MS / 2);
        helper::sleep(Duration::from_millis(ms), || false);
    }
}

/// False if the system refuses.
pub fn start_background_purge() -> bool {
    helper::start(tick_in_background)
}
