//! A thread of another process, under `ptrace`.

use std::{io, mem};

use libc::*;

#[derive(Clone, Copy, PartialEq)]
pub enum Stop {
    Interrupted,
    SystemCall,
    /// By job control, as with the whole process.
    Group,
    Signal(c_int),
}

/// The end of its tracer lets it go on, with any signal that it was about to get.
pub struct Tracee(pub pid_t);

pub fn check(result: c_long) -> io::Result<c_long> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

impl Tracee {
    pub fn seize(&self) -> io::Result<()> {
        // With this option, a stop at a system call never turns into a SIGTRAP.
        self.request(PTRACE_SEIZE as _, PTRACE_O_TRACESYSGOOD as usize)
    }

    /// Has it stop soon.
    pub fn interrupt(&self) -> io::Result<()> {
        self.request(PTRACE_INTERRUPT as _, 0)
    }

    pub fn wait(&self) -> io::Result<Stop> {
        self.stop(0)?.ok_or(io::ErrorKind::WouldBlock.into())
    }

    /// None if `options` has `WNOHANG`, and it has not stopped yet.
    pub fn stop(&self, options: c_int) -> io::Result<Option<Stop>> {
        // SAFETY: the kernel fills in the details of a child. Taking the report would clear its signal.
        let (code, status) = unsafe {
            let mut details: siginfo_t = mem::zeroed();
            let options = options | WSTOPPED | WEXITED | WNOWAIT | __WALL;
            check(waitid(P_PID, self.0 as id_t, &mut details, options).into())?;
            (details.si_code, details.si_status())
        };
        Ok(Some(match (status >> 8, status & 0xff) {
            _ if code == 0 => return Ok(None),
            _ if code != CLD_TRAPPED => return Err(io::Error::from_raw_os_error(ESRCH)),
            (0, signal) if signal == SIGTRAP | 0x80 => Stop::SystemCall,
            (0, signal) => Stop::Signal(signal),
            (_, SIGTRAP) => Stop::Interrupted,
            _ => Stop::Group,
        }))
    }

    /// The registers that a core file has in a note of this `kind`.
    pub fn register_set(&self, kind: u32) -> io::Result<Vec<u8>> {
        const LONGEST: usize = 16 << 10;
        let mut bytes = vec![0; LONGEST];
        let mut room = iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: LONGEST };
        let (request, thread) = (PTRACE_GETREGSET as c_long, c_long::from(self.0));
        // SAFETY: the kernel writes no more than there is room for, and then says how much.
        check(unsafe { syscall(SYS_ptrace, request, thread, kind as usize, &raw mut room) })?;
        bytes.truncate(room.iov_len);
        Ok(bytes)
    }

    pub fn request(&self, request: c_long, data: usize) -> io::Result<()> {
        // SAFETY: the only pointers that are passed are to whole sets of registers.
        check(unsafe { syscall(SYS_ptrace, request, c_long::from(self.0), 0_usize, data) })
            .map(drop)
    }
}
