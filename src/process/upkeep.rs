//! Work on the allocator as a whole: trimming, checking, tuning and the background thread.

use super::central::{self, CENTRAL};
use super::misuse::{self, Call};
use super::supply::Process;
use super::{local, threads};
use crate::mistake::Mistake;
pub use crate::options::Setting;
use crate::os::helper;
use crate::os::lock::sleep_while;
use crate::slab::Cache;
use core::ffi::c_void;
use core::sync::atomic::AtomicU32;

/// Returns all free memory but `pad` bytes at the top. True if any went back to the system.
#[cold]
#[inline(never)]
pub fn trim(pad: usize) -> bool {
    let holdings = |central: &mut central::Central| {
        (central.retention.total_returned, central.heap.source().granted)
    };
    let before = holdings(&mut central::lock());
    if let Some(cache) = local::own_cache() {
        cache.flush::<Process>();
    }
    threads::all_caches().for_each(|cache| cache.tidy::<Process>());
    let mut central = central::lock();
    let keep = pad.min(central.heap.idle_bytes());
    let result = central.give_back(keep, pad);
    central.retention.forget();
    let after = holdings(&mut central);
    drop(central);
    if let Err(mistake) = result {
        misuse::report(Call::Trim, 0, mistake);
    }
    after.0 > before.0 || after.1 < before.1
}

/// After a heap block has needed fresh pages: the empty slabs that threads keep could serve the next.
#[inline(never)]
pub fn recall_spares() {
    let Some(own) = local::own_cache() else { return };
    own.release_spares::<Process>();
    threads::some_others(own).filter(|other| other.seems_idle()).for_each(Cache::tidy::<Process>);
}

/// Verifies both heaps and every mapping's header.
pub fn check() -> Result<(), Mistake> {
    let central = central::lock();
    central.heap.check()?;
    central.metadata.check()?;
    central.mappings.check()
}

pub fn configure(setting: Setting) {
    central::lock().apply(setting);
}

/// Whether only threads of ours are left. They must then end, or the process never would.
pub fn program_has_ended() -> bool {
    let options = crate::options::options();
    let ours =
        usize::from(options.background_purge) + usize::from(options.snapshot_signal.is_some());
    helper::threads_after_main().is_some_and(|left| left <= ours)
}

/// Trims whenever the program has gone a second without asking the heap for anything.
extern "C" fn purge_when_idle(_: *mut c_void) -> *mut c_void {
    let activity = || CENTRAL.lock().acquisitions;
    let (mut seen, mut trimmed) = (activity(), false);
    while !program_has_ended() {
        sleep_while(&AtomicU32::new(0), 0, Some(1));
        if activity() != seen {
            trimmed = false;
        } else if !trimmed {
            trim(0);
            trimmed = true;
        } else {
            // Frees that stop at a cache do not show as activity.
            threads::all_caches().for_each(|cache| cache.tidy::<Process>());
            continue;
        }
        seen = activity();
    }
    core::ptr::null_mut()
}

/// False if the system refuses.
pub fn start_background_purge() -> bool {
    helper::start(purge_when_idle)
}
