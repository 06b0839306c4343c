//! Catching accesses to guard pages, and under `mymalloc run` crashes. The kernel has our handler for
//! SIGSEGV from the first guard page on, and for crashes from the start. The program sees and sets its
//! own actions, which get every signal that is not for a guard page. Rust, for one, installs its handler
//! only where it finds the default.

use super::report::{self, Bug, Occasion, Report};
use super::{guarded, signal_stacks};
use crate::inspect::profile::interrupted::Registers;
use crate::options::{Check, options};
use crate::os::c_library;
use crate::os::lock::Lock;
use crate::os::{preserving_errno, stack, task};
use core::ffi::{c_int, c_void};
use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use libc::{SA_ONSTACK, SA_RESETHAND, SA_SIGINFO, SIG_DFL, SIG_IGN, SIGSEGV, sigaction, siginfo_t};

/// A guard region faults like a page that is not mapped, and a protected page as what it is.
const SEGV_MAPERR: c_int = 1;
const SEGV_ACCERR: c_int = 2;
const CRASHES: [(c_int, &str); 6] = [
    (SIGSEGV, "SIGSEGV"),
    (libc::SIGBUS, "SIGBUS"),
    (libc::SIGFPE, "SIGFPE"),
    (libc::SIGILL, "SIGILL"),
    (libc::SIGTRAP, "SIGTRAP"),
    (libc::SIGABRT, "SIGABRT"),
];

/// The program's actions for those, once ours stand in for them. Signals are blocked while this is locked.
static PROGRAMS: Lock<[Option<sigaction>; CRASHES.len()]> = Lock::new([None; _]);
/// The process whose actions they are. A child of `vfork` has the same memory, but its own actions.
static OWNER: AtomicU32 = AtomicU32::new(0);

fn index_of(signal: c_int) -> Option<usize> {
    CRASHES.iter().position(|crash| crash.0 == signal)
}

/// Whether the program's action for `signal` must go through [`exchange_action`].
pub fn keeps_action(signal: c_int) -> bool {
    index_of(signal).is_some()
        && (options().supervised || signal == SIGSEGV && options().check != Check::Basic)
}

fn with_programs<T>(signal: c_int, action: impl FnOnce(&mut Option<sigaction>) -> T) -> T {
    let index = index_of(signal).unwrap_or(0);
    stack::without_signals(|| preserving_errno(|| action(&mut PROGRAMS.lock()[index])))
}

/// Tells the kernel how to treat the signal, given what the program wants.
fn install(signal: c_int, programs: &sigaction) {
    let mut ours = *programs;
    // An ignored signal stays so across `exec`, which a handled one would not.
    if programs.sa_sigaction != SIG_IGN {
        let stack = if programs.sa_sigaction == SIG_DFL { SA_ONSTACK } else { 0 };
        ours.sa_sigaction = handle as *const () as usize;
        ours.sa_flags = programs.sa_flags & !SA_RESETHAND | SA_SIGINFO | stack;
    }
    // SAFETY: the action is valid, and our handler stays loaded.
    unsafe { c_library::sigaction(signal, &ours, ptr::null_mut()) };
}

fn in_the_kernel(signal: c_int) -> sigaction {
    // SAFETY: all zeroes is the default action, and libc only writes to it.
    unsafe {
        let mut action = core::mem::zeroed();
        c_library::sigaction(signal, ptr::null(), &mut action);
        action
    }
}

/// Call at start-up, and in a forked child.
pub fn note_process() {
    OWNER.store(task::process_id(), Relaxed);
}

fn is_owner() -> bool {
    OWNER.load(Relaxed) == task::process_id()
}

fn stand_in(signal: c_int) {
    with_programs(signal, |programs| {
        if programs.is_none() {
            install(signal, programs.insert(in_the_kernel(signal)));
        }
    });
}

/// Call at start-up, and in a forked child.
pub fn watch_for_crashes() {
    static IS_INSTALLED: AtomicBool = AtomicBool::new(false);
    note_process();
    signal_stacks::provide(task::thread_id());
    if !IS_INSTALLED.swap(true, Relaxed) {
        CRASHES.into_iter().for_each(|(signal, _)| stand_in(signal));
    }
}

/// Must precede a guard page.
#[inline]
pub fn start() {
    static IS_INSTALLED: AtomicBool = AtomicBool::new(false);
    if !IS_INSTALLED.load(Relaxed) && is_owner() {
        stand_in(SIGSEGV);
        IS_INSTALLED.store(true, Relaxed);
    }
}

/// The program's `sigaction`. Returns its former action.
pub fn exchange_action(signal: c_int, new: Option<sigaction>) -> sigaction {
    with_programs(signal, |programs| {
        // The program may have got past us.
        let current = in_the_kernel(signal);
        let old = programs.filter(|_| current.sa_sigaction == handle as *const () as usize);
        match (new, programs) {
            (Some(new), Some(programs)) if is_owner() => {
                *programs = new;
                install(signal, programs);
            }
            // SAFETY: the action is the program's own.
            (Some(new), _) => _ = unsafe { c_library::sigaction(signal, &new, ptr::null_mut()) },
            (None, _) => {}
        }
        old.unwrap_or(current)
    })
}

/// What the instruction that faulted did.
#[cfg(target_arch = "x86_64")]
fn access(context: &libc::ucontext_t) -> &'static str {
    match context.uc_mcontext.gregs[libc::REG_ERR as usize] {
        error if error & 16 != 0 => "call",
        error if error & 2 != 0 => "write",
        _ => "read",
    }
}

#[cfg(not(target_arch = "x86_64"))]
fn access(_: &libc::ucontext_t) -> &'static str {
    "access"
}

#[inline(never)]
fn report_crash(signal: c_int, fault: Option<usize>, context: &libc::ucontext_t) {
    let (name, registers) = (CRASHES[index_of(signal).unwrap_or(0)].1, Registers::of(context));
    match fault {
        Some(at) => {
            report::crash(&format_args!("{} of {at:#x}, {name}", access(context)), registers)
        }
        None => report::crash(&name, registers),
    }
}

/// False if the fault is not ours.
#[inline(never)]
fn report(address: usize, context: &libc::ucontext_t) -> bool {
    // The program may protect the pages of a block that it holds.
    let is_ours = |(block, freed): &(super::block::Block, Option<_>)| {
        freed.is_some() || !block.room.contains(&address)
    };
    guarded::around(address).filter(is_ours).is_some_and(|(block, freed)| {
        let bug =
            if freed.is_some() { Bug::UseAfterFree } else { Bug::out_of_bounds(address, &block) };
        let occasion = Occasion::Access(Registers::of(context), access(context));
        let room = block.room.clone();
        Report { bug, occasion, address, block: Some(block), freed }.send();
        guarded::allow(address, &room)
    })
}

extern "C" fn handle(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes both.
    let (details, address, registers) = unsafe { (&*info, (*info).si_addr(), &*context.cast()) };
    let code = details.si_code;
    let is_fault = signal == SIGSEGV && [SEGV_MAPERR, SEGV_ACCERR].contains(&code);
    if is_fault && report(address as usize, registers) {
        return;
    }
    let handler = with_programs(signal, |programs| {
        let programs = programs.as_mut()?;
        let handler = programs.sa_sigaction;
        if handler == SIG_DFL {
            // SAFETY: the action is the program's own.
            unsafe { c_library::sigaction(signal, programs, ptr::null_mut()) };
        } else if programs.sa_flags & SA_RESETHAND != 0 {
            programs.sa_sigaction = SIG_DFL;
            install(signal, programs);
        }
        Some(handler)
    });
    if handler == Some(SIG_DFL) && options().supervised {
        report_crash(signal, is_fault.then_some(address as usize), registers);
    }
    match handler {
        // A fault happens again as we return. A trap, or a signal that was sent, does not.
        Some(SIG_DFL) if code <= 0 || code == libc::SI_KERNEL || signal == libc::SIGTRAP => {
            task::signal_self(details)
        }
        None | Some(SIG_DFL | SIG_IGN) => {}
        Some(handler) => {
            type Handler = extern "C" fn(c_int, *mut siginfo_t, *mut c_void);
            // SAFETY: the kernel, too, passes all three arguments to either kind of handler.
            unsafe { core::mem::transmute::<usize, Handler>(handler)(signal, info, context) };
        }
    }
}

pub fn hold_action_for_fork() {
    // Only a process that is checked can have taken it.
    if OWNER.load(Relaxed) != 0 {
        stack::without_signals(|| PROGRAMS.hold_for_fork());
    }
}

pub fn release_action_after_fork() {
    if OWNER.load(Relaxed) != 0 {
        stack::without_signals(|| PROGRAMS.release_after_fork());
    }
}
