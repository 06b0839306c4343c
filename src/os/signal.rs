//! Signal handlers of ours. All of this may be called from one.

use super::c_library::{self, SetAction};
use super::elf::Name;
use super::syscall::{preserving_errno, syscall};
use super::{loaded, task};
use core::ffi::c_int;
use core::ops::Range;
use core::time::Duration;
use core::{mem, ptr};

const SIGACTION: Name = Name::new("sigaction");

/// The `sigaction` behind our own wrapper, which may be another copy's wrapper. It gives the action
/// that was in force.
fn exchange(signal: c_int, new: Option<&libc::sigaction>) -> libc::sigaction {
    // SAFETY: the function has this type, and all zeroes is a valid action.
    preserving_errno(|| unsafe {
        let next = loaded::hidden_definition(SIGACTION);
        let call = next
            .map_or(c_library::sigaction as SetAction, |at| mem::transmute::<usize, SetAction>(at));
        let mut old = mem::zeroed();
        call(signal, new.map_or(ptr::null(), ptr::from_ref), &mut old);
        old
    })
}

pub fn action(signal: c_int) -> libc::sigaction {
    exchange(signal, None)
}

/// A function's address, `SIG_DFL` or `SIG_IGN`.
pub fn handler(signal: c_int) -> usize {
    action(signal).sa_sigaction
}

/// Sets the handler, and gives the one before. It gets the signal's details, and runs with all
/// signals blocked, on the thread's alternate stack if there is one.
pub fn set_handler(signal: c_int, handler: usize) -> usize {
    // SAFETY: all zeroes is a valid action, and the set is the action's own.
    let mut action = unsafe {
        let mut action = mem::zeroed::<libc::sigaction>();
        libc::sigfillset(&mut action.sa_mask);
        action
    };
    action.sa_sigaction = handler;
    action.sa_flags = libc::SA_RESTART | libc::SA_SIGINFO | libc::SA_ONSTACK;
    exchange(signal, Some(&action)).sa_sigaction
}

/// A signal's place in the kernel's sets.
fn bit(signal: c_int) -> u64 {
    1 << (signal - 1)
}

/// Gives this thread's former mask.
pub(super) fn change_mask(how: c_int, set: u64) -> u64 {
    let mut old = 0u64;
    let args = [how as usize, &raw const set as usize, &raw mut old as usize, size_of::<u64>()];
    // SAFETY: the kernel reads one mask and writes another.
    let _ = unsafe { syscall(libc::SYS_rt_sigprocmask, args) };
    old
}

/// Blocks or unblocks one signal in this thread, and tells whether it was blocked.
pub fn set_blocked(signal: c_int, is_blocked: bool) -> bool {
    let how = if is_blocked { libc::SIG_BLOCK } else { libc::SIG_UNBLOCK };
    change_mask(how, bit(signal)) & bit(signal) != 0
}

pub fn is_blocked(signal: c_int) -> bool {
    change_mask(libc::SIG_BLOCK, 0) & bit(signal) != 0
}

/// For a signal that is blocked.
pub fn discard_pending(signal: c_int) {
    let (set, at_once) = (bit(signal), libc::timespec { tv_sec: 0, tv_nsec: 0 });
    let args = [&raw const set as usize, 0, &raw const at_once as usize, size_of::<u64>()];
    // SAFETY: the kernel only reads the set and the time.
    let _ = unsafe { syscall(libc::SYS_rt_sigtimedwait, args) };
}

/// The start of this thread's stack for handlers, if it has one.
pub fn alternate_stack() -> Option<usize> {
    let mut stack = libc::stack_t { ss_sp: ptr::null_mut(), ss_flags: 0, ss_size: 0 };
    // SAFETY: the kernel only writes the structure.
    let _ = unsafe { syscall(libc::SYS_sigaltstack, [0, &raw mut stack as usize]) };
    (stack.ss_flags & libc::SS_DISABLE == 0).then_some(stack.ss_sp as usize)
}

/// # Safety
/// The memory must serve for nothing else while this thread lives.
pub unsafe fn set_alternate_stack(bytes: Range<usize>) {
    let stack = libc::stack_t { ss_sp: bytes.start as _, ss_flags: 0, ss_size: bytes.len() };
    // SAFETY: passed on to the caller. If this fails, the thread goes without.
    let _ = unsafe { syscall(libc::SYS_sigaltstack, [&raw const stack as usize, 0]) };
}

/// Whether a thread of this process sent the signal, as by `raise` or `kill`.
pub fn is_from_this_process(details: &libc::siginfo_t) -> bool {
    [libc::SI_USER, libc::SI_TKILL, libc::SI_QUEUE].contains(&details.si_code)
        // SAFETY: these kinds name their sender.
        && unsafe { details.si_pid() } as u32 == task::process_id()
}

/// Lets the signal do what it would have done without us.
pub fn take_default_action(signal: c_int) {
    set_handler(signal, libc::SIG_DFL);
    set_blocked(signal, false);
    let args = [task::process_id() as usize, task::thread_id() as usize, signal as usize];
    // SAFETY: touches no memory.
    let _ = unsafe { syscall(libc::SYS_tgkill, args) };
}

/// Has the kernel send this process a signal later. Its timer is never deleted, so this is only
/// for a process that is about to end. False if the kernel refuses.
pub fn send_after(signal: c_int, delay: Duration) -> bool {
    // SAFETY: both structures are plain data, and the kernel reads them and writes one int.
    unsafe {
        let (mut event, mut time) = mem::zeroed::<(libc::sigevent, libc::itimerspec)>();
        (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_SIGNAL, signal);
        time.it_value.tv_sec = delay.as_secs() as _;
        time.it_value.tv_nsec = delay.subsec_nanos().into();
        let (clock, mut timer) = (libc::CLOCK_MONOTONIC as usize, 0 as c_int);
        syscall(libc::SYS_timer_create, [clock, &raw const event as usize, &raw mut timer as usize])
            .and_then(|_| {
                syscall(libc::SYS_timer_settime, [timer as usize, 0, &raw const time as usize])
            })
            .is_ok()
    }
}
