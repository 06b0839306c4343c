//! How a process ended that is not our child.

use std::{
    os::{
        fd::{AsRawFd, FromRawFd, OwnedFd},
        unix::process::ExitStatusExt,
    },
    process::ExitStatus,
};

use super::{
    folder::{LastReport, is_running},
    record::Ending,
};

/// A pidfd. From Linux 6.15 it tells the status, once the parent has waited for it.
pub struct Handle(OwnedFd);

/// The kernel's `struct pidfd_info`, in its first size.
#[repr(C)]
#[derive(Default)]
struct Info {
    mask: u64,
    unread: [u32; 13],
    status: i32,
}

const PIDFD_GET_INFO: u32 = 0xc040_ff0b;
const PIDFD_INFO_EXIT: u64 = 1 << 3;

impl Handle {
    pub fn open(pid: u32) -> Option<Self> {
        // SAFETY: the call touches no memory.
        let number = unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) };
        // SAFETY: the descriptor is new.
        (number >= 0).then(|| Self(unsafe { OwnedFd::from_raw_fd(number as _) }))
    }

    pub fn status(&self) -> Option<ExitStatus> {
        let mut info = Info { mask: PIDFD_INFO_EXIT, ..Info::default() };
        // SAFETY: the request holds the structure's size, and the kernel writes no more.
        let result = unsafe { libc::ioctl(self.0.as_raw_fd(), PIDFD_GET_INFO as _, &mut info) };
        (result == 0 && info.mask & PIDFD_INFO_EXIT != 0).then(|| ExitStatus::from_raw(info.status))
    }
}

pub fn of(status: ExitStatus) -> Ending {
    status.signal().map_or(Ending::Exited(status.code()), Ending::Killed)
}

/// For a process whose status is unknown.
pub fn guess(pid: u32, report: &LastReport) -> Ending {
    match report.signal {
        Some(signal) => Ending::Killed(signal),
        None if is_running(pid) => Ending::Running,
        None if report.is_last => Ending::Exited(None),
        None => Ending::Vanished,
    }
}
