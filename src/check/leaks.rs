//! Has a process that ends wait until `mymalloc run --leaks` has scanned it.
//!
//! They meet in a file that is mapped at start-up, so whatever the program then does to its
//! descriptors, its user or its root cannot part them. docs/formats.md has the layout.

use super::caller::{self, Caller};
use crate::destination;
use crate::fact::Fact;
use crate::options::options;
use crate::os::{Errno, lock, preserving_errno, shared, stack, task};
use crate::output::Text;
use core::mem::offset_of;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use core::time::Duration;
use std::sync::OnceLock;

const VERSION: u32 = 1;
/// The kernel sets this in a robust futex whose owner has ended.
const OWNER_DIED: u32 = 1 << 30;
const LOOK_AGAIN: Duration = Duration::from_millis(200);

#[repr(C)]
struct Rendezvous {
    version: AtomicU32,
    /// The command's process, and a robust futex of the thread that scans.
    command: AtomicU32,
    scanner: AtomicU32,
    /// Counts the changes of `request`, and is what both sides sleep on.
    changes: AtomicU32,
    tickets: AtomicU64,
    /// A ticket above the id of the process whose turn it is. The command puts back 0.
    request: AtomicU64,
}

/// What the command needs to know of the thread that waits.
struct Waiter {
    request: AtomicU64,
    thread: AtomicUsize,
    thread_pointer: AtomicUsize,
    stack_pointer: AtomicUsize,
    registers: [AtomicUsize; caller::REGISTERS],
}

static RENDEZVOUS: OnceLock<Option<&Rendezvous>> = OnceLock::new();
// SAFETY: it holds only numbers.
static WAITER: Waiter = unsafe { core::mem::zeroed() };
/// The process whose memory this is. A child of `vfork` has another id.
static OWNER: AtomicU32 = AtomicU32::new(0);
/// The process that has begun to end, and the one that has been scanned.
static ENDING: AtomicU32 = AtomicU32::new(0);
static SCANNED: AtomicU32 = AtomicU32::new(0);
static IS_FORKED: AtomicBool = AtomicBool::new(false);

pub const FACTS: &[Fact] = &[
    Fact::number("is_own_file", cfg!(feature = "replace-operator-new") as usize),
    Fact::place("is_forked", &IS_FORKED, 0),
    Fact::place("waiter_request", &WAITER, offset_of!(Waiter, request)),
    Fact::place("waiter_thread", &WAITER, offset_of!(Waiter, thread)),
    Fact::place("waiter_thread_pointer", &WAITER, offset_of!(Waiter, thread_pointer)),
    Fact::place("waiter_stack_pointer", &WAITER, offset_of!(Waiter, stack_pointer)),
    Fact::place("waiter_registers", &WAITER, offset_of!(Waiter, registers)),
    Fact::number("waiter_register_count", caller::REGISTERS),
];

/// Call from our constructor.
pub fn start() {
    if options().leaks && options().leaks_file.is_set() {
        OWNER.store(task::process_id(), Relaxed);
        RENDEZVOUS.get_or_init(|| map().inspect_err(|&error| complain(error)).ok());
    }
}

fn map() -> Result<&'static Rendezvous, Errno> {
    let file = options().leaks_file.open(libc::O_RDWR)?;
    let mut version = [0; 4];
    let is_ours = file.read(&mut version) == Ok(version.len()) && version == VERSION.to_ne_bytes();
    let start =
        if is_ours { shared::map(file, size_of::<Rendezvous>()) } else { Err(Errno(libc::EPROTO)) };
    // Nothing was written, so nothing can be lost.
    let _ = file.close();
    // SAFETY: the mapping stays, and any bytes are valid there.
    start.map(|start| unsafe { &*(start as *const Rendezvous) })
}

fn complain(error: Errno) {
    let (pid, path) = (task::process_id(), Text(options().leaks_file.as_bytes()));
    destination::for_diagnostics().complain(format_args!(
        "process {pid} cannot be scanned for leaks, and so will fail: MYMALLOC_LEAKS={path} does not \
         lead to `mymalloc run --leaks`: {error}"
    ));
}

/// Call as the process ends. False if it should be scanned, and has no way to ask for that.
#[must_use]
pub fn wait_for_scan() -> bool {
    let Some(rendezvous) = RENDEZVOUS.get() else { return true };
    let process = task::process_id();
    if OWNER.load(Relaxed) != process {
        return true;
    }
    let Some(rendezvous) = rendezvous else { return false };
    // A handler would change what is being read.
    stack::without_signals(|| {
        if ENDING.swap(process, SeqCst) != process {
            rendezvous.take_turn(process, &preserving_errno(Caller::of_exit));
            SCANNED.store(process, SeqCst);
        }
        while SCANNED.load(SeqCst) != process {
            lock::nap(LOOK_AGAIN);
        }
    });
    true
}

impl Rendezvous {
    fn take_turn(&self, process: u32, caller: &Caller) {
        let request = self.tickets.fetch_add(1, Relaxed) << 32 | u64::from(process);
        WAITER.request.store(request, Relaxed);
        WAITER.thread.store(task::thread_id() as usize, Relaxed);
        WAITER.thread_pointer.store(task::this_thread(), Relaxed);
        WAITER.stack_pointer.store(caller.stack_pointer, Relaxed);
        WAITER.registers.iter().zip(caller.registers).for_each(|(to, it)| to.store(it, Relaxed));
        task::allow_tracing_by(self.command.load(Relaxed));
        if self.wait_until(|| self.request.compare_exchange(0, request, SeqCst, SeqCst).is_ok()) {
            self.changes.fetch_add(1, SeqCst);
            shared::wake_all(&self.changes);
            self.wait_until(|| self.request.load(SeqCst) != request);
        }
    }

    /// False if the command has ended.
    fn wait_until(&self, is_done: impl Fn() -> bool) -> bool {
        while self.scanner.load(SeqCst) & OWNER_DIED == 0 {
            let changes = self.changes.load(SeqCst);
            if is_done() {
                return true;
            }
            shared::sleep_while(&self.changes, changes, LOOK_AGAIN);
        }
        false
    }
}

pub fn forget_parent() {
    IS_FORKED.store(true, Relaxed);
    if RENDEZVOUS.get().is_some() {
        OWNER.store(task::process_id(), Relaxed);
    }
}
