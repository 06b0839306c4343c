//! `MYMALLOC_PROFILE`: samples allocations with their call stacks.

mod call_frames;
pub mod interrupted;
pub mod modules;
mod pprof;
pub mod random;
pub mod schedule;
mod site;
mod sites;
mod stack;
mod table;
pub mod unwind;
mod walk;

use super::files::{self, Kind, Target};
use super::{Ending, Moment, family};
use crate::os::lock::{Lock, sleep_while, wake_one};
use crate::os::{Errno, clock, preserving_errno};
use crate::process::observer::{self, Countdown, Sampler};
use core::sync::atomic::{AtomicU32, Ordering::SeqCst};
use core::time::Duration;
use modules::Modules;
use random::random;
use site::Amount;
use sites::{Form, Sites};
use stack::Stack;
use table::Row;
use unwind::CallStack;

/// The samples since the last start. They stay after a stop.
static SITES: Lock<Option<Sites>> = Lock::new(None);
/// It is never held together with `SITES`, except over a fork.
static MODULES: Lock<Modules> = Lock::new(Modules::new());
/// The threads that are in the unwinder. It rises only under the lock of `SITES`.
static UNWINDING: AtomicU32 = AtomicU32::new(0);

/// Forgets earlier samples, and takes one every `interval` bytes, for `span` or until [`stop`].
/// False if sampling is on already. The caller must not be inside the allocator or the loader.
pub fn start(interval: usize, span: Option<Duration>) -> bool {
    // The unwinder's first use may allocate under its own lock, which must not be sampled.
    preserving_errno(CallStack::capture_slowly);
    unwind::note_permanent_objects(false);
    // SAFETY: the program is never unloaded. It is the first module of a profile.
    unsafe { stack::locate(libc::getauxval(libc::AT_ENTRY) as usize, &MODULES) };
    family::start_late();
    let (mut sites, now) = (SITES.lock(), clock::now_ms());
    observer::follow(now);
    if observer::interval() != 0 {
        return false;
    }
    let earlier = sites.replace(Sites::new(interval, family::generation(), clock::unix_ns()));
    let until_ms = span.map(|span| now.saturating_add(span.as_millis() as u64));
    observer::start_sampling(Sampler { allocated, freeing }, interval, until_ms);
    drop((sites, earlier));
    true
}

/// The profile stays as it is at this moment. False if sampling was not on.
pub fn stop() -> bool {
    let _turn = SITES.lock();
    observer::follow(clock::now_ms());
    let was_on = observer::interval() != 0;
    observer::stop_sampling();
    was_on
}

pub fn was_started() -> bool {
    SITES.lock().is_some()
}

/// Whether this process has allocated too much to be a mere launcher.
pub(super) fn is_substantial() -> bool {
    SITES.lock().as_ref().is_some_and(|sites| sites.total_bytes / 2 >= sites.interval)
}

fn allocated(block: usize, size: usize, count: usize, mut countdown: Countdown) -> Countdown {
    let interval @ 1.. = observer::interval() else { return countdown };
    let weight =
        schedule::weigh(&mut countdown, size * count, interval, || random() as usize % interval);
    if weight != 0 {
        let mut stack = Stack::EMPTY;
        capture_between_forks(&mut stack);
        if let Some(sites) = &mut *SITES.lock() {
            // With no memory left for the tables, the program matters more than the sample.
            sites.allocated(block, Amount::new(weight, size), stack.frames(), clock::unix_ns());
        }
    }
    countdown
}

fn freeing(block: usize) {
    if let Some(sites) = &mut *SITES.lock() {
        sites.freed(block);
    }
}

/// A fork in the middle of this would leave the child with the unwinder's locks taken.
fn capture_between_forks(stack: &mut Stack) {
    {
        let _no_fork_under_way = SITES.lock();
        UNWINDING.fetch_add(1, SeqCst);
    }
    preserving_errno(|| stack.capture(&MODULES));
    if UNWINDING.fetch_sub(1, SeqCst) == 1 {
        wake_one(&UNWINDING);
    }
}

/// Work: the samplers' lock is held only to copy one row at a time.
pub fn write(target: Target, moment: Moment, ending: Option<Ending>) -> Result<(), Errno> {
    let header = SITES.lock().as_ref().map(|it| (it.interval, it.peak_time_ns));
    let (interval, peak_time_ns) = header.ok_or(Errno(libc::ENODATA))?;
    files::write(target, Kind::Profile, |out| {
        let mut writer = pprof::Writer::begin(out, moment, ending, peak_time_ns);
        let mut copy = Row::empty();
        // In this order, a stack that is folded meanwhile cannot count twice.
        for form in [Form::Folded, Form::Whole] {
            for index in 0.. {
                let mut sites = SITES.lock();
                let Some(row) = sites.as_mut().and_then(|it| it.row(form, index)) else { break };
                copy.clone_from(row);
                drop(sites);
                writer.sample(&copy, form)?;
            }
        }
        let modules = MODULES.lock().copy()?;
        writer.end(&modules, interval);
        Some(())
    })
}

pub(super) fn is_stuck() -> bool {
    SITES.is_stuck() || MODULES.is_stuck()
}

pub(super) fn hold_for_fork() {
    SITES.hold_for_fork();
    // The wait is bounded, because an unwinder may itself be waiting for a thread that holds the
    // loader's lock and now waits for ours.
    let mut count = UNWINDING.load(SeqCst);
    while count != 0 {
        sleep_while(&UNWINDING, count, Some(1));
        let left = UNWINDING.load(SeqCst);
        count = if left == count { 0 } else { left };
    }
    MODULES.hold_for_fork();
}

pub(super) fn release_after_fork() {
    MODULES.release_after_fork();
    SITES.release_after_fork();
}

pub(super) fn forget_other_threads() {
    UNWINDING.store(0, SeqCst);
}

pub(super) fn forget_parent() {
    if let Some(sites) = SITES.try_lock().as_deref_mut().and_then(Option::as_mut) {
        sites.forget_parent(family::generation(), clock::unix_ns());
    }
    if observer::interval() != 0 {
        observer::draw_afresh();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sampling_ends_by_itself() {
        const DAY_MS: u64 = 86_400_000;
        let now = clock::now_ms();
        assert!(start(1 << 30, Some(Duration::from_millis(2 * DAY_MS))));
        let intervals = [1, 3].map(|days| {
            observer::follow(now + days * DAY_MS);
            observer::interval()
        });
        assert_eq!((intervals, stop()), ([1 << 30, 0], false));
    }
}
