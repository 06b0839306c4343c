//! Gives each atomic and `Cell` a counterpart in loom, found by its address.
//!
//! An atomic's own memory keeps its first value, and the shadow holds the difference. So statics
//! start afresh in each run, and a counterpart can be made before it is known whose it will be. It
//! has to be, as loom takes making one for a write.

use super::{MAX_THREADS, thread};
use loom::cell::UnsafeCell;
use loom::sync::atomic::AtomicU64;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

/// How many counterparts of each kind a race can use.
const STOCK: usize = 200;

#[derive(Default)]
struct Word {
    /// What had been added to it when the race began.
    difference: u64,
    counterpart: Option<Rc<AtomicU64>>,
    /// See [`expose_conflicts`].
    readers: [Option<Rc<AtomicU64>>; MAX_THREADS],
}

#[derive(Default)]
struct Shadow {
    words: BTreeMap<usize, Word>,
    cells: BTreeMap<usize, UnsafeCell<()>>,
    freed: Vec<Range<usize>>,
    /// Only during a race. With one thread, loom would cost time and find nothing.
    stock: Option<(Vec<AtomicU64>, Vec<UnsafeCell<()>>)>,
    steps_left: Option<usize>,
}

thread_local!(static SHADOW: RefCell<Shadow> = RefCell::default());

/// Where an access to an atomic has to go.
pub enum Target<'a> {
    /// The difference from its first value.
    Plain(&'a mut u64),
    /// The difference is the sum of the two.
    Tracked(u64, &'a AtomicU64),
}

struct Stopped;

fn draw<T>(stock: &mut Vec<T>) -> T {
    stock.pop().expect("STOCK is too small")
}

impl Shadow {
    /// Loom cannot be called while a failed model unwinds.
    fn check_access(&mut self, address: usize) {
        if std::thread::panicking() {
            self.stock = None;
        } else {
            assert!(!self.freed.iter().any(|it| it.contains(&address)), "use after free");
        }
    }
}

pub(super) fn reset() {
    SHADOW.take();
}

pub(super) fn tracking<T>(race: impl FnOnce() -> T) -> T {
    let stock = (0..STOCK).map(|_| (AtomicU64::new(0), UnsafeCell::new(()))).unzip();
    SHADOW.with_borrow_mut(|shadow| shadow.stock = Some(stock));
    let result = race();
    SHADOW.with_borrow_mut(|shadow| {
        shadow.stock = None;
        shadow.cells.clear();
        for word in shadow.words.values_mut() {
            // SAFETY: the other threads have ended.
            let added = word.counterpart.as_ref().map_or(0, |it| unsafe { it.unsync_load() });
            *word = Word { difference: word.difference.wrapping_add(added), ..Word::default() };
        }
    });
    result
}

pub fn access_word<T>(address: usize, writes: bool, access: impl FnOnce(Target) -> T) -> T {
    let mut access = Some(access);
    let tracked = SHADOW.with_borrow_mut(|shadow| {
        shadow.check_access(address);
        if let Some(steps) = &mut shadow.steps_left {
            *steps = steps.checked_sub(1).unwrap_or_else(|| resume_unwind(Box::new(Stopped)));
        }
        let word = shadow.words.entry(address).or_default();
        let Some((stock, _)) = &mut shadow.stock else {
            return Err(access.take().unwrap()(Target::Plain(&mut word.difference)));
        };
        Ok((word.difference, word.counterpart.get_or_insert_with(|| draw(stock).into()).clone()))
    });
    let (difference, counterpart) = match tracked {
        Ok(tracked) => tracked,
        Err(result) => return result,
    };
    let result = access.unwrap()(Target::Tracked(difference, &counterpart));
    // Another thread may have had its turn just before the access.
    SHADOW.with_borrow_mut(|shadow| shadow.check_access(address));
    expose_conflicts(address, writes);
    result
}

/// Loom remembers only the latest access to an atomic, so a thread that loads before it stores
/// hides the conflict with another's load, and the other order is never tried. Therefore each
/// reader also touches a companion, which each writer touches too. That orders nothing.
fn expose_conflicts(address: usize, writes: bool) {
    let own = thread();
    let readers = SHADOW.with_borrow_mut(|shadow| {
        let readers = &mut shadow.words.get_mut(&address).unwrap().readers;
        if !writes && let Some((stock, _)) = &mut shadow.stock {
            readers[own].get_or_insert_with(|| draw(stock).into());
        }
        readers.clone()
    });
    // Loom then switches threads before the access itself, and not here as well.
    loom::stop_exploring();
    for (_, companion) in readers.iter().enumerate().filter(|&(it, _)| (it == own) != writes) {
        companion.as_ref().map(|it| it.compare_exchange(1, 1, Relaxed, Relaxed));
    }
    loom::explore();
}

/// Reports a race with any other access to `address` that is not ordered before this one.
pub fn access_cell(address: usize, writes: bool) {
    SHADOW.with_borrow_mut(|shadow| {
        shadow.check_access(address);
        if let Some((_, stock)) = &mut shadow.stock {
            let cell = shadow.cells.entry(address).or_insert_with(|| draw(stock));
            if writes { cell.with_mut(|_| ()) } else { cell.with(|_| ()) }
        }
    });
}

/// A plain write to all of `memory`, which races with atomic accesses too.
pub fn overwrite(memory: Range<usize>) {
    SHADOW.with_borrow_mut(|shadow| {
        shadow.cells.range(memory.clone()).for_each(|(_, cell)| cell.with_mut(|_| ()));
        for counterpart in shadow.words.range_mut(memory).flat_map(|it| &mut it.1.counterpart) {
            Rc::get_mut(counterpart).expect("overwritten while in use").with_mut(|_| ());
        }
    });
}

/// The addresses of the atomics in `memory` that have been used.
pub fn words_in(memory: Range<usize>) -> Vec<usize> {
    SHADOW.with_borrow(|shadow| shadow.words.range(memory).map(|(&address, _)| address).collect())
}

/// Makes any access to `memory` an error while `work` runs.
pub fn without(memory: Range<usize>, work: impl FnOnce()) {
    SHADOW.with_borrow_mut(|shadow| shadow.freed.push(memory.clone()));
    work();
    SHADOW.with_borrow_mut(|shadow| shadow.freed.retain(|it| *it != memory));
}

/// After this, any access to `memory` is an error.
pub fn free(memory: Range<usize>) {
    overwrite(memory.clone());
    SHADOW.with_borrow_mut(|shadow| shadow.freed.push(memory));
}

/// Ends `work` after so many atomic accesses, as a fork ends other threads. False if it did so.
pub fn completes_within(steps: usize, work: impl FnOnce()) -> bool {
    SHADOW.with_borrow_mut(|shadow| shadow.steps_left = Some(steps));
    let result = catch_unwind(AssertUnwindSafe(work));
    SHADOW.with_borrow_mut(|shadow| shadow.steps_left = None);
    result
        .map_err(|cause| cause.downcast::<Stopped>().unwrap_or_else(|it| resume_unwind(it)))
        .is_ok()
}
