//! Has a thread that sleeps in a system call answer a request, unnoticed by its program.
//!
//! One change of its registers sends it to code in the library, which needs no help to bring it back.
//! So this side may be killed at any moment. If it lives, it catches the thread at the end and restores
//! it exactly, so that even a signal which came meanwhile interrupts the call as it would have.

use std::{
    io, mem, ptr, thread,
    time::{Duration, Instant},
};

use libc::*;

use super::{
    layout::Layout,
    process::Process,
    procfs::{self, Blocked, Stat},
    target::Target,
    tracee::{Stop, Tracee, check},
};

/// What the kernel keeps in `rax` for a call that it will make again.
const ERESTARTSYS: i64 = 512;
const ERESTARTNOHAND: i64 = 514;
const ERESTART_RESTARTBLOCK: i64 = 516;
const SYSCALL_INSTRUCTION: [u8; 2] = [0x0f, 0x05];
/// How far the detour lowers the thread's stack pointer.
const FRAME: u64 = 208;
/// How long a thread may take to stop, and how long this command waits for it to be back.
const PATIENCE: Duration = Duration::from_secs(10);

/// Calls that have done nothing while they sleep, and carry on with the time that they had left.
#[rustfmt::skip]
const RESUMED: &[c_long] = &[
    SYS_futex, SYS_nanosleep, SYS_clock_nanosleep, SYS_restart_syscall, SYS_pause, SYS_rt_sigsuspend,
    SYS_poll, SYS_ppoll, SYS_select, SYS_pselect6, SYS_wait4, SYS_waitid, SYS_flock, SYS_msgrcv,
];
/// Calls whose timeout, if they have one, starts again.
#[rustfmt::skip]
const REPEATED: &[c_long] = &[
    SYS_read, SYS_readv, SYS_accept, SYS_accept4, SYS_epoll_wait, SYS_epoll_pwait, SYS_epoll_pwait2,
    SYS_rt_sigtimedwait, SYS_semop, SYS_semtimedop,
];

/// Lower is better. None for a call that may be half done, such as `write`.
fn rank(call: c_long, arguments: [u64; 6]) -> Option<u8> {
    let takes_any = |flags: u64| flags & MSG_WAITALL as u64 == 0;
    let is_repeated = REPEATED.contains(&call)
        || call == SYS_recvfrom && takes_any(arguments[3])
        || call == SYS_recvmsg && takes_any(arguments[2]);
    if RESUMED.contains(&call) { Some(0) } else { is_repeated.then_some(1) }
}

/// The threads that could be sent, the best first.
pub fn sleepers(process: &Process) -> Vec<u32> {
    let mappings = process.mappings().unwrap_or_default();
    let rank_of = |id| {
        let Blocked { call, stack_pointer } = Blocked::of(id)?;
        let frame = stack_pointer.checked_sub(FRAME)?;
        let stack = mappings.get(mappings.partition_point(|it| it.range.end < stack_pointer))?;
        let status = procfs::text(procfs::folder(id).join("status")).ok()?;
        let is_strict = procfs::value(&status, "Seccomp:") == Some(SECCOMP_MODE_STRICT.into());
        let has_room = stack.is_writable && stack.range.contains(&frame);
        (Stat::of(id)?.state == 'S' && has_room && !is_strict).then_some(())?;
        call.and_then(|(call, arguments)| rank(call, arguments))
    };
    let threads = process.threads().into_iter().filter(|_| is_x86_feature_detected!("xsave"));
    let mut ranked: Vec<_> = threads.filter_map(|it| Some((rank_of(it.id)?, it.id))).collect();
    ranked.sort_unstable();
    ranked.into_iter().map(|(_, id)| id).collect()
}

/// Returns once the thread is asleep again. Stopping a thread makes `epoll_wait` and a few others fail
/// until that is undone, so the work is left to a child that only `SIGKILL` can end early.
pub fn send(process: &Process, layout: &Layout, thread: u32) -> io::Result<()> {
    // SAFETY: the child takes no lock but malloc's, which a fork leaves open, and never returns.
    let child = check(unsafe { fork() }.into())? as pid_t;
    if child == 0 {
        leave_the_command();
        let outcome = Tracee(thread as pid_t).visit(process, layout);
        // SAFETY: it only ends the process.
        unsafe { _exit(outcome.err().and_then(|it| it.raw_os_error()).unwrap_or(0)) };
    }
    let (mut status, start) = (0, Instant::now());
    // SAFETY: it writes the status. If SIGCHLD is ignored it fails, but only once the child has ended.
    while unsafe { waitpid(child, &mut status, WNOHANG) } == 0 && start.elapsed() < PATIENCE {
        thread::sleep(Duration::from_millis(1));
    }
    match WEXITSTATUS(status) {
        0 | ESRCH => Ok(()),
        error => Err(io::Error::from_raw_os_error(error)),
    }
}

/// Nothing that is meant for the command ends its child, and nobody waits for the child's output.
fn leave_the_command() {
    // SAFETY: the set is filled before use, and the child has no further use for those descriptors.
    unsafe {
        let mut others: sigset_t = mem::zeroed();
        sigfillset(&mut others);
        sigdelset(&mut others, SIGALRM);
        sigprocmask(SIG_SETMASK, &others, ptr::null_mut());
        signal(SIGALRM, SIG_DFL);
        setsid();
        close(STDOUT_FILENO);
        close(STDERR_FILENO);
    }
}

/// Ends this process after `time`, or never if that is zero.
fn give_up_after(time: Duration) {
    // SAFETY: it touches no memory.
    unsafe { alarm(time.as_secs() as u32) };
}

impl Tracee {
    /// Has a call that failed only because the thread was stopped start again. `close` has done its work.
    pub fn hide_interruption(&self) -> io::Result<()> {
        let own = self.registers()?;
        let call = own.orig_rax as c_long;
        if call < 0 || call == SYS_close || own.rax as i64 != -i64::from(EINTR) {
            return Ok(());
        }
        self.set_registers(&user_regs_struct { rax: -ERESTARTNOHAND as u64, ..own })
    }

    fn visit(&self, process: &Process, layout: &Layout) -> io::Result<()> {
        self.seize()?;
        // It may have gone on to a call that an interruption would cut short.
        let now = Blocked::of(self.0 as u32).and_then(|it| it.call);
        if now.and_then(|(call, arguments)| rank(call, arguments)).is_none() {
            return Ok(());
        }
        self.interrupt()?;
        give_up_after(PATIENCE);
        let stop = self.wait()?;
        give_up_after(Duration::ZERO);
        self.hide_interruption()?;
        let own = self.registers()?;
        let arguments = [own.rdi, own.rsi, own.rdx, own.r10, own.r8, own.r9];
        if rank(own.orig_rax as c_long, arguments).is_none() {
            return Ok(());
        }
        let call = match (own.rax as i64).wrapping_neg() {
            ERESTARTSYS..=ERESTARTNOHAND => own.orig_rax,
            ERESTART_RESTARTBLOCK => SYS_restart_syscall as u64,
            _ => return Ok(()),
        };
        // This read also fails if the process has begun to run another program.
        let (again, mut instruction) = (own.rip.wrapping_sub(2), [0; 2]);
        let is_native =
            process.read(again, &mut instruction).is_ok() && instruction == SYSCALL_INSTRUCTION;
        if stop != Stop::Interrupted || !is_native {
            return Ok(());
        }
        let (rip, r11) = (layout.detour.0, layout.detour_task.0);
        self.set_registers(&user_regs_struct {
            rip,
            r11,
            rcx: again,
            rax: call,
            orig_rax: !0,
            ..own
        })?;
        if self.follow(own.rsp.wrapping_sub(FRAME))? { self.set_registers(&own) } else { Ok(()) }
    }

    /// True if it is now stopped before the detour's first system call or after its last, at a point
    /// where the kernel has yet to decide about restarting one.
    fn follow(&self, frame: u64) -> io::Result<bool> {
        let mut has_begun = false;
        loop {
            self.request(PTRACE_SYSCALL as _, 0)?;
            if self.wait()? != Stop::SystemCall {
                return Ok(!has_begun);
            }
            has_begun = true;
            let now = self.registers()?;
            let is_last =
                now.orig_rax == SYS_rt_sigprocmask as u64 && now.rsp == frame && now.rdx == 0;
            if is_last && now.rax == 0 {
                self.interrupt()?;
                self.request(PTRACE_CONT as _, 0)?;
                return self.wait().map(|_| true);
            }
        }
    }

    fn registers(&self) -> io::Result<user_regs_struct> {
        // SAFETY: it holds only numbers.
        let mut registers: user_regs_struct = unsafe { mem::zeroed() };
        self.request(PTRACE_GETREGS as _, &raw mut registers as usize).map(|()| registers)
    }

    fn set_registers(&self, registers: &user_regs_struct) -> io::Result<()> {
        self.request(PTRACE_SETREGS as _, ptr::from_ref(registers) as usize)
    }
}
