//! Standing in for a child: signals go on to it, and its end becomes this process's.

use std::{
    io, mem,
    os::unix::process::{CommandExt, ExitStatusExt},
    process::{Child, Command, ExitCode, ExitStatus},
    ptr,
    time::{Duration, Instant},
};

use libc::{c_int, sigset_t};

/// These keep their default action, so that the shell sees the whole job stop and go on.
const JOB_CONTROL: [c_int; 4] = [libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU, libc::SIGCONT];
/// A terminal sends these to the whole job, so the child has them already.
const FROM_TERMINAL: [c_int; 3] = [libc::SIGINT, libc::SIGQUIT, libc::SIGWINCH];
const FIRST_PAUSE: Duration = Duration::from_millis(20);

/// Starts the child with the signal state that this process had. From here on signals are held
/// back for [`wait`], so none is lost and none cuts short the work that follows.
pub fn start(command: &mut Command) -> io::Result<Child> {
    let held = held_signals();
    let mut mask = held;
    // SAFETY: both sets are initialised. SIGCHLD must not be ignored, or the status is lost.
    let on_child_end = unsafe {
        libc::sigprocmask(libc::SIG_BLOCK, &held, &mut mask);
        libc::signal(libc::SIGCHLD, libc::SIG_DFL)
    };
    // SAFETY: the hook makes only system calls, which are allowed after a fork.
    unsafe {
        command.pre_exec(move || {
            // SIGKILL cannot be passed on by hand.
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            libc::signal(libc::SIGCHLD, on_child_end);
            libc::sigprocmask(libc::SIG_SETMASK, &mask, ptr::null_mut());
            Ok(())
        })
    };
    command.spawn()
}

/// Passes signals on until the child ends. Meanwhile it calls `attend`, which gives the time until its
/// next call, and is told if the child is about to be asked to stop.
pub fn wait(mut child: Child, mut attend: impl FnMut(bool) -> Duration) -> io::Result<ExitStatus> {
    let (held, mut due) = (held_signals(), Instant::now() + FIRST_PAUSE);
    loop {
        if has_ended(&child)? {
            return child.wait();
        }
        if Instant::now() >= due {
            let pause = attend(false);
            due = Instant::now() + pause;
        }
        let left = due.saturating_duration_since(Instant::now());
        let timeout = libc::timespec {
            tv_sec: left.as_secs().cast_signed(),
            tv_nsec: left.subsec_nanos().into(),
        };
        // SAFETY: siginfo_t is plain data.
        let mut info: libc::siginfo_t = unsafe { mem::zeroed() };
        // SAFETY: the pointers are to live values.
        let signal = unsafe { libc::sigtimedwait(&held, &mut info, &timeout) };
        let has_it = info.si_code == libc::SI_KERNEL && FROM_TERMINAL.contains(&signal);
        if signal > 0 && signal != libc::SIGCHLD && !has_it {
            if [libc::SIGTERM, libc::SIGINT].contains(&signal) {
                attend(true);
            }
            // SAFETY: the child has not been reaped, so the id is still its own.
            unsafe { libc::kill(child.id().cast_signed(), signal) };
        }
    }
}

/// `try_wait` would take it for ended while it is stopped for a scan.
fn has_ended(child: &Child) -> io::Result<bool> {
    // SAFETY: siginfo_t is plain data.
    let mut info: libc::siginfo_t = unsafe { mem::zeroed() };
    let options = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
    // SAFETY: the pointer is to a live value.
    match unsafe { libc::waitid(libc::P_PID, child.id(), &mut info, options) } {
        0 => Ok([libc::CLD_EXITED, libc::CLD_KILLED, libc::CLD_DUMPED].contains(&info.si_code)),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Of the largest among those that have been waited for, and those that they waited for.
pub fn peak_rss_of_children() -> u64 {
    peak_rss(libc::RUSAGE_CHILDREN)
}

/// What that must pass to be news: children from before an `exec` of ours count too, and a child
/// starts out as large as we are.
pub fn least_peak_rss() -> u64 {
    peak_rss_of_children().max(peak_rss(libc::RUSAGE_SELF))
}

fn peak_rss(whose: c_int) -> u64 {
    // SAFETY: rusage holds only integers.
    let mut usage: libc::rusage = unsafe { mem::zeroed() };
    // SAFETY: the pointer is to a live value.
    unsafe { libc::getrusage(whose, &mut usage) };
    usage.ru_maxrss.cast_unsigned() << 10
}

/// Such as "exited with status 1" or "killed by SIGKILL".
pub fn describe(status: ExitStatus) -> String {
    let Some(signal) = status.signal() else {
        return format!("exited with status {}", status.code().unwrap_or(1));
    };
    // std spells it `signal: 9 (SIGKILL)`.
    let text = status.to_string();
    match text.split(['(', ')']).find(|part| part.starts_with("SIG")) {
        Some(name) => format!("killed by {name}"),
        None => format!("killed by signal {signal}"),
    }
}

/// Gives the child's exit code, or dies of the signal that it died of.
pub fn end_as(status: ExitStatus) -> ExitCode {
    let Some(signal) = status.signal() else {
        return ExitCode::from(status.code().unwrap_or(1) as u8);
    };
    // SAFETY: the calls get valid pointers, and the set is emptied before it is used.
    unsafe {
        // A core file of this process would overwrite the program's.
        libc::prctl(libc::PR_SET_DUMPABLE, 0);
        let mut only = mem::zeroed();
        libc::sigemptyset(&mut only);
        libc::sigaddset(&mut only, signal);
        libc::signal(signal, libc::SIG_DFL);
        libc::sigprocmask(libc::SIG_UNBLOCK, &only, ptr::null_mut());
        libc::raise(signal);
    }
    ExitCode::from(128 + signal as u8)
}

fn held_signals() -> sigset_t {
    // SAFETY: sigset_t is plain data, and it is filled before it is edited.
    unsafe {
        let mut set = mem::zeroed();
        libc::sigfillset(&mut set);
        for signal in JOB_CONTROL {
            libc::sigdelset(&mut set, signal);
        }
        set
    }
}
