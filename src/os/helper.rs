//! Threads of our own. They take none of the program's signals, and open nothing among its
//! descriptors: a program with one thread counts on getting the lowest free number.
//!
//! Privileges and namespaces belong to a thread. So ours end while the program changes its own, and
//! those that are started afterwards inherit the change.

use super::file::{self, Fd};
use super::lock::{Lock, nap, sleep_briefly_while, wake_one};
use super::syscall::{preserving_errno, syscall};
use super::{clock, task};
use core::ffi::c_void;
use core::mem::MaybeUninit;
use core::ptr;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use core::time::Duration;

type Routine = extern "C" fn(*mut c_void) -> *mut c_void;

/// One for reports, and one for purging.
const MOST: usize = 2;
/// In place of the id of a thread that has not run yet.
const STARTING: u32 = u32::MAX;
/// A thread may never end: it can be writing to a full pipe, or wait for a lock of the caller's.
const END_WITHIN_MS: u64 = 5000;

struct Lasting {
    routines: [Option<fn()>; MOST],
    /// How many calls of [`pause`] have yet to be undone.
    pauses: usize,
}

/// Its holder waits for threads that allocate, so it comes before every other lock.
static LASTING: Lock<Lasting> = Lock::new(Lasting { routines: [None; _], pauses: 0 });
/// The id of each routine's thread, or 0.
static THREADS: [AtomicU32; MOST] = [const { AtomicU32::new(0) }; _];
/// The process that they belong to, or 0. A child of `vfork` sees the same memory.
static PROCESS: AtomicU32 = AtomicU32::new(0);
static MUST_END: AtomicBool = AtomicBool::new(false);
/// No thread may start again, in this process or its children.
static IS_RETIRED: AtomicBool = AtomicBool::new(false);
/// The system refused the last thread that was to be started.
static WAS_REFUSED: AtomicBool = AtomicBool::new(false);
/// The word that the threads sleep on.
static WAKINGS: AtomicU32 = AtomicU32::new(0);
/// The thread that is inside [`run_apart`], or 0.
static WAITING: AtomicUsize = AtomicUsize::new(0);

/// Whether an allocation is libc's, for [`run_apart`]. Watching it could open a file.
pub fn is_allocating() -> bool {
    WAITING.load(Relaxed) == task::this_thread()
}

/// Leaves libc its own signals, by which a thread that changes its user waits for all others.
fn with_signals_blocked<T>(task: impl FnOnce() -> T) -> T {
    let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: each set is initialised by the first call that is given it.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
    }
    let result = preserving_errno(task);
    // SAFETY: as above.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), ptr::null_mut()) };
    result
}

/// Starts a thread with all signals blocked.
fn spawn(run: Routine, argument: *mut c_void) -> Option<libc::pthread_t> {
    const STACK_BYTES: usize = 256 << 10;
    let (mut attributes, mut thread) = (MaybeUninit::uninit(), 0 as libc::pthread_t);
    // SAFETY: the attributes are initialised by the first call.
    with_signals_blocked(|| unsafe {
        libc::pthread_attr_init(attributes.as_mut_ptr());
        libc::pthread_attr_setstacksize(attributes.as_mut_ptr(), STACK_BYTES);
        // A program with much thread-local storage needs the default stack.
        let started = [attributes.as_ptr(), ptr::null()]
            .into_iter()
            .any(|attributes| libc::pthread_create(&mut thread, attributes, run, argument) == 0);
        started.then_some(thread)
    })
}

fn launch(routine: fn(), index: usize) -> bool {
    extern "C" fn run<const INDEX: usize>(routine: *mut c_void) -> *mut c_void {
        THREADS[INDEX].store(task::thread_id(), SeqCst);
        // SAFETY: it is what was passed below.
        unsafe { core::mem::transmute::<*mut c_void, fn()>(routine)() };
        ptr::null_mut()
    }
    const RUN: [Routine; MOST] = [run::<0>, run::<1>];
    let id = &THREADS[index];
    id.store(STARTING, SeqCst);
    let thread = spawn(RUN[index], routine as *mut c_void);
    match thread {
        // SAFETY: the thread is ours, and nobody joins it.
        Some(thread) => _ = unsafe { libc::pthread_detach(thread) },
        None => id.store(0, SeqCst),
    }
    WAS_REFUSED.store(thread.is_none(), SeqCst);
    thread.is_some()
}

/// Starts a lasting thread, whose routine must return once [`must_end`], and may then be run again.
/// False if the system refuses. The thread shares the program's descriptors, because exit handlers
/// run on it if it ends last, so it may open files only through [`run_apart`].
pub fn start(routine: fn()) -> bool {
    IS_RETIRED.load(SeqCst) || {
        let mut lasting = LASTING.lock();
        PROCESS.store(task::process_id(), SeqCst);
        let Some(index) = lasting.routines.iter().position(Option::is_none) else { return false };
        lasting.routines[index] = Some(routine);
        lasting.pauses != 0 || launch(routine, index)
    }
}

/// Whether the lasting threads run, or will again after a pause.
pub fn are_running() -> bool {
    PROCESS.load(SeqCst) != 0 && !IS_RETIRED.load(SeqCst) && !WAS_REFUSED.load(SeqCst)
}

/// Whether a lasting thread must return from its routine.
pub fn must_end() -> bool {
    MUST_END.load(SeqCst) || program_has_ended()
}

/// For a lasting thread. Does not begin if `is_due`, and may return early.
pub fn sleep(most: Duration, is_due: impl FnOnce() -> bool) {
    let seen = WAKINGS.load(SeqCst);
    if !MUST_END.load(SeqCst) && !is_due() {
        sleep_briefly_while(&WAKINGS, seen, Some(most));
    }
}

/// Ends every [`sleep`]. A signal handler may call this.
pub fn wake() {
    WAKINGS.fetch_add(1, SeqCst);
    (0..MOST).for_each(|_| wake_one(&WAKINGS));
}

/// False if that takes too long. The kernel counts a thread for a moment after it can be joined.
fn wait_until_gone(id: impl Fn() -> u32) -> bool {
    let deadline = clock::now_ms() + END_WITHIN_MS;
    while id() == STARTING || task::has_thread(id()) {
        if clock::now_ms() > deadline {
            return false;
        }
        nap(Duration::from_micros(20));
    }
    true
}

/// Ends the lasting threads. If it gives true, [`resume`] or [`retire`] must follow.
pub fn pause() -> bool {
    let process = PROCESS.load(SeqCst);
    if process == 0 || IS_RETIRED.load(SeqCst) || process != task::process_id() {
        return false;
    }
    with_signals_blocked(|| {
        let mut lasting = LASTING.lock();
        // Not so in exit handlers that one of them runs, or in a raw clone with its parent's id.
        let is_beside_us =
            |id| [0, STARTING].contains(&id) || (id != task::thread_id() && task::has_thread(id));
        if !THREADS.iter().all(|id| is_beside_us(id.load(SeqCst))) {
            return false;
        }
        lasting.pauses += 1;
        MUST_END.store(true, SeqCst);
        wake();
        if !THREADS.iter().all(|id| wait_until_gone(|| id.load(SeqCst))) {
            retire();
        }
        THREADS.iter().for_each(|id| id.store(0, SeqCst));
        true
    })
}

/// A thread that the system refuses is tried again after the next pause, and in a forked child.
pub fn resume() {
    if IS_RETIRED.load(SeqCst) {
        return;
    }
    with_signals_blocked(|| {
        let mut lasting = LASTING.lock();
        // A child that was forked during the pause has its threads already.
        let is_last = lasting.pauses == 1;
        lasting.pauses = lasting.pauses.saturating_sub(1);
        if is_last {
            MUST_END.store(false, SeqCst);
            for (index, routine) in lasting.routines.into_iter().flatten().enumerate() {
                launch(routine, index);
            }
        }
    });
}

/// Makes a pause last for good. It makes no system call.
pub fn retire() {
    IS_RETIRED.store(true, SeqCst);
}

pub fn hold_for_fork() {
    LASTING.hold_for_fork();
}

pub fn release_after_fork() {
    LASTING.release_after_fork();
}

/// A forked child inherits all this, but not the threads.
pub fn forget_threads() {
    if PROCESS.swap(0, SeqCst) != 0 {
        *LASTING.lock() = Lasting { routines: [None; _], pauses: 0 };
        THREADS.iter().for_each(|id| id.store(0, SeqCst));
        MUST_END.store(false, SeqCst);
        WAITING.store(0, Relaxed);
    }
}

/// Runs `job` to its end on a thread with a descriptor table of its own, which holds `kept`, in
/// rising order. Where the system refuses the thread or the table, it runs without. Only one
/// thread may call this.
pub fn run_apart(kept: &[Fd], job: &mut (dyn FnMut() + Send)) {
    struct Task<'a>(&'a [Fd], &'a mut (dyn FnMut() + Send));

    extern "C" fn run(task: *mut c_void) -> *mut c_void {
        // SAFETY: the starter does nothing but wait for this thread.
        let Task(kept, job) = unsafe { &mut *task.cast::<Task>() };
        leave_descriptor_table(kept);
        job();
        ptr::without_provenance_mut(task::thread_id() as usize)
    }

    let mut task = Task(kept, job);
    WAITING.store(task::this_thread(), Relaxed);
    match spawn(run, (&raw mut task).cast()) {
        Some(thread) => {
            let mut id = ptr::null_mut();
            // SAFETY: the thread is ours, and is joined once.
            unsafe { libc::pthread_join(thread, &mut id) };
            wait_until_gone(|| id.addr() as u32);
        }
        None => task.1(),
    }
    WAITING.store(0, Relaxed);
}

fn leave_descriptor_table(kept: &[Fd]) {
    let close = |first: usize, last: usize| {
        let args = [first, last, libc::CLOSE_RANGE_UNSHARE as usize];
        // SAFETY: the flag gives this thread a copy of the table first, and only that is changed.
        unsafe { syscall(libc::SYS_close_range, args) }.is_ok()
    };
    let mut end = u32::MAX as usize;
    for number in kept.iter().rev().map(|fd| fd.0 as usize) {
        if number + 1 < end && !close(number + 1, end - 1) {
            // Before Linux 5.9. The copy then keeps all the program's files open until the job ends.
            // SAFETY: touches no memory.
            let _ = unsafe { syscall(libc::SYS_unshare, [libc::CLONE_FILES as usize]) };
            return;
        }
        end = number;
    }
    if end != 0 {
        close(0, end - 1);
    }
}

/// Whether only threads of ours are left. They must then end, or the process never would.
fn program_has_ended() -> bool {
    let ours = THREADS.iter().filter(|id| id.load(SeqCst) != 0).count();
    // The main thread is then a zombie, which has no root but is still listed.
    !file::exists(c"/proc/self/root/")
        && file::subdirectories(c"/proc/self/task")
            .is_some_and(|listed| (1..=1 + ours).contains(&listed))
}
