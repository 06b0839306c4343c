//! `MYMALLOC_PROFILE`: samples allocations with their call stacks.

mod call_frames;
mod ends;
mod first_use;
mod frame;
pub mod interrupted;
pub mod modules;
mod native;
mod perf_map;
mod pprof;
mod published;
mod python;
mod samples;
pub mod schedule;
mod scripts;
mod site;
mod sites;
mod stack;
mod table;
pub mod unwind;
mod walk;

use super::encode::Encode;
use super::files::{self, Kind, Target};
use super::pages::{List, Pages, append};
use super::{Ending, Moment, family};
use crate::os::lock::{Guard, Lock, sleep_while, wake_one};
use crate::os::objects::Code;
use crate::os::random::random;
use crate::os::{Errno, clock, preserving_errno};
use crate::process::observer::{self, Countdown, Sampler};
use core::sync::atomic::{AtomicU32, Ordering::SeqCst};
pub use frame::FACTS as FRAME_FACTS;
use modules::Modules;
use published::Word;
use samples::Form;
use scripts::Scripts;
use site::Amount;
use sites::Sites;
use stack::Stack;
use table::Row;
pub use {modules::FACTS as MODULE_FACTS, published::FACTS, samples::FACTS as SAMPLE_FACTS};
pub use {site::FACTS as SITE_FACTS, stack::FACTS as STACK_FACTS, table::FACTS as ROW_FACTS};

/// The samples since the last start. They stay after a stop.
static SITES: Lock<Option<Sites>> = Lock::new(None);
/// It is never held together with `SITES`, except over a fork.
static MODULES: Lock<Modules> = Lock::new(Modules::new());
/// Likewise.
static SCRIPTS: Lock<Option<Scripts>> = Lock::new(None);
/// The threads that are in the unwinder. It rises only under the lock of `SITES`.
static UNWINDING: AtomicU32 = AtomicU32::new(0);

/// Forgets earlier samples, and takes one every `interval` bytes until [`stop`]. False if the program
/// samples already. The caller must not be inside the allocator or the loader.
pub fn start(interval: usize) -> bool {
    first_use::get_over();
    unwind::note_permanent_objects(false);
    MODULES.lock().leaves_paths = false;
    // SAFETY: the program is never unloaded. It is the first module of a profile.
    unsafe { stack::locate(libc::getauxval(libc::AT_ENTRY) as usize, &MODULES) };
    family::start_late();
    let sites = SITES.lock();
    let may_begin = !is_own(&sites) || observer::interval() == 0;
    may_begin.then(|| begin(sites, interval, None)).is_some()
}

/// The same for the command, until a date. It runs inside `malloc`, so it leaves the loader alone.
/// A date that has passed withdraws the samples. A profile of the program's own is never touched.
pub(super) fn start_on_request(interval: usize, until_ns: u64) {
    if !was_started() {
        MODULES.lock().leaves_paths = true;
    }
    match SITES.lock() {
        sites if is_own(&sites) => {}
        sites if until_ns > clock::unix_ns() => begin(sites, interval, Some(until_ns)),
        mut sites => {
            Word::Since.set(0);
            observer::stop_sampling();
            let earlier = sites.take();
            drop((sites, earlier));
        }
    }
}

fn begin(mut sites: Guard<Option<Sites>>, interval: usize, until_ns: Option<u64>) {
    let now_ns = clock::unix_ns();
    let mut fresh = Sites::new(interval, now_ns);
    fresh.is_requested = until_ns.is_some();
    Word::Since.set(0);
    fresh.publish();
    Word::Interval.set(interval);
    Word::Until.set(until_ns.unwrap_or(0) as usize);
    Word::Since.set(now_ns as usize);
    let earlier = sites.replace(fresh);
    let until_ms = until_ns.map(|it| clock::now_ms() + it.saturating_sub(now_ns) / 1_000_000);
    observer::start_sampling(Sampler { allocated, freeing }, interval, until_ms);
    drop((sites, earlier));
}

fn is_own(sites: &Option<Sites>) -> bool {
    sites.as_ref().is_some_and(|it| !it.is_requested)
}

/// The profile stays as it is at this moment. False if the program was not sampling.
pub fn stop() -> bool {
    let sites = SITES.lock();
    (is_own(&sites) && observer::interval() != 0).then(observer::stop_sampling).is_some()
}

/// Whether the program or its options have sampling on.
pub fn is_on() -> bool {
    was_started() && observer::interval() != 0
}

/// By the program or its options.
pub fn was_started() -> bool {
    is_own(&SITES.lock())
}

/// Anyone's. It takes no lock.
pub(super) fn has_samples() -> bool {
    Word::Since.get() != 0
}

/// 1 more than the index of the module for `code`, which the command can name even once it is unloaded.
pub fn module_number(code: &Code) -> Option<usize> {
    Some(MODULES.lock().index_of(code, false)? + 1)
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
        if first_use::allows_walk(size, (&raw const stack).wrapping_add(1) as usize) {
            capture_between_forks(&mut stack);
            first_use::note_walk();
        }
        if let Some(sites) = &mut *SITES.lock() {
            // With no memory left for the tables, the program matters more than the sample.
            sites.allocated(block, Amount::new(weight, size), stack.frames(), clock::unix_ns());
            sites.publish();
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
    preserving_errno(|| stack.capture(&MODULES, &SCRIPTS));
    if UNWINDING.fetch_sub(1, SeqCst) == 1 {
        wake_one(&UNWINDING);
    }
}

pub fn write(target: Target, moment: Moment, ending: Option<Ending>) -> Result<(), Errno> {
    SITES.lock().as_ref().ok_or(Errno(libc::ENODATA))?;
    files::write(target, Kind::Profile, |out| encode(out, moment, ending))
}

/// `None` without samples or memory. Work: the samplers' lock is held only to copy one row at a time.
pub fn encode(out: &mut dyn Encode, moment: Moment, ending: Option<Ending>) -> Option<()> {
    let (interval, peak_time_ns) =
        SITES.lock().as_ref().map(|it| (it.interval, it.peak_time_ns))?;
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
    let (modules, mut names) = (MODULES.lock().copy()?, List::new_in(Pages));
    append(&mut names, SCRIPTS.lock().as_ref().map_or(&[], Scripts::names))?;
    writer.end(&modules, &names, interval)
}

pub(super) fn is_stuck() -> bool {
    SITES.is_stuck() || MODULES.is_stuck() || SCRIPTS.is_stuck()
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
    SCRIPTS.hold_for_fork();
}

pub(super) fn release_after_fork() {
    SCRIPTS.release_after_fork();
    MODULES.release_after_fork();
    SITES.release_after_fork();
}

pub(super) fn forget_other_threads() {
    UNWINDING.store(0, SeqCst);
}

pub(super) fn forget_parent() {
    if let Some(sites) = SITES.try_lock().as_deref_mut().and_then(Option::as_mut) {
        sites.forget_parent(clock::unix_ns());
        sites.publish();
    }
    if observer::interval() != 0 {
        observer::draw_afresh();
    }
}
