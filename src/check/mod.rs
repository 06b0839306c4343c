//! `MYMALLOC_CHECK`, `M_PERTURB`, and reports of mistakes. When [`is_on`], the calls here stand in
//! for the slow paths of the process allocator, which knows nothing of them.
//!
//! Locks nest in this order: the quarantine's, the guarded blocks', the spans', the reports', those of the process
//! allocator, and last the one for signals' actions, which a signal handler may need.

mod alignment;
mod block;
mod caller;
#[cfg(feature = "replace-operator-new")]
pub mod children;
mod families;
mod faults;
mod guarded;
mod guarding;
pub mod leaks;
mod lifetime;
mod listing;
mod padded;
mod perturb;
mod quarantine;
mod recorded;
mod report;
mod signal_stacks;
mod spans;
mod stacks;
mod strict;

pub use block::{Family, Request};
#[cfg(feature = "replace-operator-new")]
pub use families::note_mixed_families;
pub use faults::{exchange_action, hold_action_for_fork, keeps_action, release_action_after_fork};
pub use {listing::FACTS as LISTING_FACTS, stacks::FACTS as STACK_FACTS};

use crate::class::MAX_USABLE;
use crate::inspect::profile::unwind::{self, CallStack};
use crate::mistake::Mistake;
use crate::options::{Check, OnError, options};
use crate::os::preserving_errno;
use crate::process::local;
use crate::process::{self, Call};
use block::Block;
use core::ptr::NonNull;
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use report::{Bug, Report};
use stacks::Event;

const OFF: u8 = 0;
const ON: u8 = 1;
/// On, but of the blocks that exist only the guarded ones need to come here.
const SAMPLING: u8 = 2;
const UNKNOWN: u8 = 3;
/// Below this rate, the calls that look at the clock are too few to pick from.
const LEAST_POLLED_RATE: usize = 1024;
const SAMPLED_QUARANTINE: usize = 4 << 20;

static STATE: AtomicU8 = AtomicU8::new(UNKNOWN);

/// No fast path succeeds before a slow one has asked this.
#[inline(always)]
pub fn is_on() -> bool {
    STATE.load(Acquire) != OFF && is_really_on()
}

/// Whether a block that exists may be ours to free, resize or measure. It makes no call.
#[inline(always)]
pub fn may_concern(block: NonNull<u8>) -> bool {
    let state = STATE.load(Acquire);
    state != OFF && (state != SAMPLING || guarded::may_cover(block.as_ptr() as usize))
}

#[cold]
#[inline(never)]
fn is_really_on() -> bool {
    decide_once();
    STATE.load(Acquire) != OFF
}

#[inline(always)]
fn decide_once() {
    if STATE.load(Acquire) == UNKNOWN {
        decide();
    }
}

#[inline(never)]
fn decide() {
    process::on_mistake(|call, address, mistake| {
        Report::of_call(call, address, Bug::Mistake(mistake)).send();
    });
    let options = options();
    if options.check != Check::Basic {
        prepare(is_full());
    }
    if options.leaks {
        close_fast_paths();
    }
    perturb_with(options.glibc.perturb());
    let _ = STATE.compare_exchange(UNKNOWN, OFF, Release, Relaxed);
}

#[cold]
fn prepare(is_full: bool) {
    crate::arena::start();
    faults::note_process();
    guarding::start();
    let default = match options().check {
        Check::Strict => guarding::strict_quarantine(),
        Check::Full => 16 << 20,
        _ => SAMPLED_QUARANTINE,
    };
    quarantine::lock().most = options().check_quarantine.unwrap_or(default);
    if is_full || options().check_rate < LEAST_POLLED_RATE {
        local::close_fast_paths();
    }
    let _ = STATE.compare_exchange(UNKNOWN, if is_full { ON } else { SAMPLING }, Release, Relaxed);
}

fn perturb_with(value: usize) {
    perturb::set(value);
    if value != 0 {
        close_fast_paths();
    }
}

/// Every call comes here from now on.
fn close_fast_paths() {
    local::close_fast_paths();
    STATE.store(ON, Release);
}

/// Other threads follow within 256 allocations.
pub fn set_perturb(value: usize) {
    // The environment's value must not come after this one.
    decide_once();
    perturb_with(value);
}

#[inline(always)]
fn is_full() -> bool {
    matches!(options().check, Check::Full | Check::Strict)
}

/// Whether the blocks that are not checked have a record all the same.
#[inline(always)]
fn is_recording() -> bool {
    options().leaks && !is_full()
}

#[inline(always)]
fn recorded(pointer: NonNull<u8>) -> Option<Block> {
    is_recording().then(|| recorded::find(pointer.addr().get()))?
}

#[inline(always)]
fn allocate_recorded(request: Request) -> Option<NonNull<u8>> {
    let event = Event::now();
    let place = (options().check == Check::Sampled).then(|| guarding::when_sampled(1)).flatten();
    let guarded = place.and_then(|it| lifetime::allocate_guarded(request, event, it)?.pointer());
    let block = guarded.or_else(|| recorded::allocate(request, event))?;
    if process::observer::interval() != 0 {
        lifetime::show_profiler(block, request);
    }
    Some(block)
}

#[inline(never)]
pub fn allocate(request: Request) -> Option<NonNull<u8>> {
    if is_full() {
        return lifetime::allocate(request, Event::now(), 0);
    } else if options().leaks {
        return allocate_recorded(request);
    }
    let Request { size, align, zeroed, .. } = request;
    let calls = if size <= MAX_USABLE && local::is_open() { process::calls_if_due() } else { 1 };
    let place =
        (options().check == Check::Sampled).then(|| guarding::when_sampled(calls)).flatten();
    let guarded =
        place.and_then(|it| lifetime::allocate_guarded(request, Event::now(), it)?.pointer());
    guarded.inspect(|&block| lifetime::show_profiler(block, request));
    let ordinary = || match zeroed {
        true => process::allocate_zeroed(size, align),
        false => process::allocate(size, align),
    };
    let block =
        guarded.or_else(ordinary).or_else(|| lifetime::empty_quarantine().then(ordinary)?)?;
    if !zeroed {
        // SAFETY: the block is new.
        unsafe { perturb::fill_fresh(block, 0, guarded.map(|_| size)) };
    }
    Some(block)
}

/// A checked block, an ordinary one, or None after a report.
#[inline(always)]
fn verify(pointer: NonNull<u8>, call: Call) -> Option<Option<Block>> {
    let address = pointer.as_ptr() as usize;
    if is_full() {
        return lifetime::verify(address, call).map(Some);
    }
    let found = guarded::may_cover(address).then(|| {
        guarded::at(address)
            .or_else(|| process::recognise(address).is_none().then(|| guarded::around(address))?)
    });
    match found.flatten() {
        None => Some(None),
        Some((block, None)) if block.address == address => Some(Some(block)),
        Some((block, freed)) => {
            lifetime::refuse(block, freed.is_some(), address, call);
            None
        }
    }
}

#[inline(always)]
fn free_checked(block: Block, call: Call, size: Option<usize>, event: Event) {
    // Programs that mix these up work, and should not be stopped in production.
    if is_full() {
        let family = match call {
            #[cfg(feature = "replace-operator-new")]
            Call::Delete => Family::New,
            #[cfg(feature = "replace-operator-new")]
            Call::DeleteArray => Family::NewArray,
            _ => Family::Malloc,
        };
        lifetime::check_pairing(&block, call, family, size);
    }
    lifetime::free(block, call, event);
}

/// The `size` is that of a sized `delete`.
#[inline(never)]
pub fn free(pointer: NonNull<u8>, call: Call, size: Option<usize>) {
    if !(is_recording() && recorded::try_free(pointer.addr().get())) {
        free_slowly(pointer, call, size);
    }
}

#[inline(never)]
fn free_slowly(pointer: NonNull<u8>, call: Call, size: Option<usize>) {
    decide_once();
    if let Some(block) = recorded(pointer) {
        return recorded::free(&block, call);
    }
    match verify(pointer, call) {
        Some(Some(block)) => free_checked(block, call, size, Event::now()),
        Some(None) => {
            // SAFETY: the program is giving the block up.
            unsafe { perturb::fill_freed(pointer) };
            process::free(pointer, call);
        }
        None => {}
    }
}

pub fn free_sized(pointer: NonNull<u8>, size: usize, align: usize, call: Call) {
    let address = pointer.as_ptr() as usize;
    let is_recorded = |block: &Block| is_recording() && !block.is_guarded;
    match recorded(pointer).map(Some).or_else(|| verify(pointer, call)) {
        Some(Some(block))
            if size == block.size && align.is_power_of_two() && address.is_multiple_of(align) =>
        {
            if is_recorded(&block) {
                return recorded::free(&block, call);
            }
            free_checked(block, call, None, Event::now());
        }
        Some(Some(block)) => {
            let report = Report::of_call(call, address, Bug::Mistake(Mistake::WrongSize));
            Report { block: Some(block), ..report }.send();
        }
        Some(None) => {
            // SAFETY: the program is giving the block up.
            unsafe { perturb::fill_freed(pointer) };
            process::free_sized(pointer, size, align, call);
        }
        None => {}
    }
}

#[inline(always)]
fn reallocate_ordinary(pointer: NonNull<u8>, size: usize) -> Option<NonNull<u8>> {
    let perturbed = perturb::usable_size(pointer);
    // SAFETY: the block is the program's, and has that size.
    if let Some(moved) = perturbed.and_then(|old| unsafe { perturb::resize(pointer, old, size) }) {
        return Some(moved);
    }
    let (mistakes, resize) = (process::mistakes(), || process::reallocate(pointer, size));
    let may_retry = || mistakes == process::mistakes() && lifetime::empty_quarantine();
    let moved = resize().or_else(|| may_retry().then(resize)?)?;
    if let Some(old) = perturbed {
        // SAFETY: that part of the block is new.
        unsafe { perturb::fill_fresh(moved, old, None) };
    }
    Some(moved)
}

/// A checked block always moves, so that pointers to where it was are found out.
#[inline(never)]
pub fn reallocate(pointer: NonNull<u8>, size: usize) -> Option<NonNull<u8>> {
    decide_once();
    let request = Request { size, align: 1, zeroed: false, family: Family::Malloc };
    if let Some(block) = recorded(pointer) {
        let resized = recorded::reallocate(&block, size, Event::now());
        return resized.inspect(|&block| lifetime::show_profiler(block, request));
    }
    let Some(block) = verify(pointer, Call::Realloc)? else {
        return reallocate_ordinary(pointer, size);
    };
    let (event, kept) = (Event::now(), size.min(block.size));
    let moved =
        if is_full() { lifetime::allocate(request, event, kept) } else { allocate(request) };
    let Some(moved) = moved else {
        // Programs count on shrinking never to fail.
        return (size <= block.size)
            .then(|| lifetime::shrink_in_place(block, size))
            .and(Some(pointer));
    };
    // SAFETY: both blocks are live, distinct and at least this long.
    unsafe { moved.copy_from_nonoverlapping(pointer, kept) };
    free_checked(block, Call::Realloc, None, event);
    Some(moved)
}

/// Of a checked block, exactly what was asked for.
#[inline(never)]
pub fn usable_size(pointer: NonNull<u8>) -> usize {
    decide_once();
    (recorded(pointer).map(Some).or_else(|| verify(pointer, Call::UsableSize)))
        .map_or(0, |block| block.map_or_else(|| process::usable_size(pointer), |it| it.size))
}

/// Call from our constructor. Tells whether [`at_exit`] has anything to do.
pub fn start() -> bool {
    let is_checking = is_on() && (options().check != Check::Basic || options().leaks);
    if !is_checking && options().on_error == OnError::Abort && !options().supervised {
        return false;
    }
    // The unwinder does not work before constructors run, and its first use may allocate under its
    // own lock.
    preserving_errno(CallStack::capture_slowly);
    unwind::note_permanent_objects(true);
    if options().supervised {
        faults::watch_for_crashes();
    }
    if is_checking {
        stacks::start(is_full() || options().leaks);
        leaks::start();
    }
    true
}

pub fn at_exit() {
    if options().check != Check::Basic {
        lifetime::check_at_exit(is_full());
    }
    report::sum_up();
    strict::sum_up();
    if !leaks::wait_for_scan() {
        // SAFETY: `exit` was about to do the same.
        unsafe { libc::fflush(core::ptr::null_mut()) };
        crate::os::task::exit(libc::EXIT_FAILURE);
    }
}

pub fn before_fork() {
    quarantine::hold_for_fork();
    guarded::hold_for_fork();
    spans::hold_for_fork();
    report::hold_for_fork();
}

pub fn after_fork() {
    report::release_after_fork();
    spans::release_after_fork();
    guarded::release_after_fork();
    quarantine::release_after_fork();
}

/// For every forked child. It waits for no lock.
pub fn forget_parent() {
    stacks::forget_thread_id();
    leaks::forget_parent();
    if options().check != Check::Basic {
        guarding::draw_afresh();
        faults::note_process();
        spans::forget_parent();
        strict::forget_parent();
    }
    if options().supervised {
        faults::watch_for_crashes();
    }
    report::forget_parent();
}
