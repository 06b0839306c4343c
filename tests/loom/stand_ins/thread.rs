//! The program's threads. One can begin before a race and end in it, on any thread of the checker.

use crate::checker::per_run::PerRun;
use crate::checker::{self, MAX_THREADS};
use crate::sync::atomic::{AtomicBool, Ordering};
use std::cell::{Cell, RefCell};
use std::ffi::c_void;

pub type Destructor = unsafe extern "C" fn(*mut c_void);

const MOST: usize = 16;

#[derive(Default)]
pub struct Storage {
    /// None until they are written.
    pub words: [Cell<Option<usize>>; 18],
    pub key_value: Cell<Option<*const c_void>>,
}

static STORAGE: PerRun<[Storage; MOST]> = PerRun(Default::default);
static STARTED: PerRun<Cell<usize>> = PerRun(Cell::default);
static RUNNING: PerRun<RefCell<[Option<Thread>; MAX_THREADS]>> = PerRun(RefCell::default);
static HAS_ENDED: [AtomicBool; MOST] = [const { AtomicBool::new(false) }; _];
pub static DESTRUCTOR: PerRun<Cell<Option<Destructor>>> = PerRun(Cell::default);

#[derive(Clone, Copy, PartialEq)]
pub struct Thread(usize);

impl Thread {
    pub fn start() -> Self {
        Self(STARTED.replace(STARTED.get() + 1))
    }

    pub fn current() -> Self {
        RUNNING.borrow()[checker::thread()].expect("not within `Thread::run`")
    }

    pub fn storage(self) -> &'static Storage {
        &STORAGE[self.0]
    }

    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        let outer = RUNNING.borrow_mut()[checker::thread()].replace(self);
        let result = work();
        RUNNING.borrow_mut()[checker::thread()] = outer;
        result
    }

    pub fn run_destructor(self) {
        if let Some((destructor, value)) = DESTRUCTOR.get().zip(self.storage().key_value.take()) {
            // SAFETY: the value is the one that was set for it.
            self.run(|| unsafe { destructor(value.cast_mut()) });
        }
    }

    /// The kernel orders all that a thread did before the news of its end.
    pub fn end(self) {
        HAS_ENDED[self.0].store(true, Ordering::Release);
    }

    pub fn exit(self) {
        self.run_destructor();
        self.end();
    }

    pub fn has_ended(self, asker: Self) -> bool {
        self != asker && HAS_ENDED[self.0].load(Ordering::Acquire)
    }
}
