//! Raw file descriptors, for reports.

use super::syscall::{Errno, syscall};
use core::ffi::{CStr, c_int};
use core::mem::MaybeUninit;

/// A file descriptor. Dropping it closes nothing.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Fd(pub c_int);

/// What a descriptor refers to: device and inode.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct FileId(u64, u64);

impl Fd {
    pub const STDOUT: Fd = Fd(1);
    pub const STDERR: Fd = Fd(2);

    /// Opens `path` with `flags`, and always close-on-exec.
    pub fn open(path: &CStr, flags: c_int) -> Result<Fd, Errno> {
        let flags = (flags | libc::O_CLOEXEC | libc::O_NOCTTY) as usize;
        let args = [libc::AT_FDCWD as usize, path.as_ptr() as usize, flags, 0o666];
        // SAFETY: the path is NUL-terminated.
        unsafe { syscall(libc::SYS_openat, args) }.map(|fd| Fd(fd as c_int))
    }

    /// A close-on-exec copy numbered `lowest` or above.
    pub fn duplicate(self, lowest: c_int) -> Result<Fd, Errno> {
        let args = [self.0 as usize, libc::F_DUPFD_CLOEXEC as usize, lowest as usize];
        // SAFETY: touches no memory.
        unsafe { syscall(libc::SYS_fcntl, args) }.map(|fd| Fd(fd as c_int))
    }

    /// The file behind the descriptor, if it is open.
    pub fn identity(self) -> Option<FileId> {
        self.status().map(|it| it.identity)
    }

    pub fn status(self) -> Option<Status> {
        let mut status = MaybeUninit::<libc::stat>::zeroed();
        // SAFETY: on 64-bit Linux the kernel's struct stat is libc's, and all zeroes is a valid one.
        unsafe {
            syscall(libc::SYS_fstat, [self.0 as usize, status.as_mut_ptr() as usize]).ok()?;
            Some(Status::new(status.assume_init()))
        }
    }

    /// Reads once; 0 is the end of the file.
    pub fn read(self, buffer: &mut [u8]) -> Result<usize, Errno> {
        let args = [self.0 as usize, buffer.as_mut_ptr() as usize, buffer.len()];
        // SAFETY: the kernel writes within the buffer.
        retrying(|| unsafe { syscall(libc::SYS_read, args) })
    }

    /// The same from `offset`.
    pub fn read_at(self, buffer: &mut [u8], offset: usize) -> Result<usize, Errno> {
        let args = [self.0 as usize, buffer.as_mut_ptr() as usize, buffer.len(), offset];
        // SAFETY: the kernel writes within the buffer.
        retrying(|| unsafe { syscall(libc::SYS_pread64, args) })
    }

    pub fn write_all(self, mut bytes: &[u8]) -> Result<(), Errno> {
        while !bytes.is_empty() {
            let args = [self.0 as usize, bytes.as_ptr() as usize, bytes.len()];
            // SAFETY: the kernel reads within the slice.
            match retrying(|| unsafe { syscall(libc::SYS_write, args) })? {
                0 => return Err(Errno(libc::EIO)),
                written => bytes = bytes.get(written..).unwrap_or_default(),
            }
        }
        Ok(())
    }

    /// Closes a descriptor that we opened.
    pub fn close(self) -> Result<(), Errno> {
        // SAFETY: touches no memory.
        unsafe { syscall(libc::SYS_close, [self.0 as usize]) }.map(drop)
    }
}

/// Writes the working directory to `buffer` and returns its length.
pub fn working_directory(buffer: &mut [u8]) -> Option<usize> {
    // SAFETY: the kernel writes within the buffer.
    let len = unsafe { syscall(libc::SYS_getcwd, [buffer.as_mut_ptr() as usize, buffer.len()]) };
    len.ok()?.checked_sub(1).filter(|_| buffer.first() == Some(&b'/'))
}

/// Calls `visit` with each record of a file that `separator` ends, cut to the length of `room`.
pub fn for_each_record(path: &CStr, separator: u8, room: &mut [u8], visit: impl FnMut(&[u8])) {
    if let Ok(file) = Fd::open(path, libc::O_RDONLY) {
        read_records(file, separator, room, visit);
        // Nothing was written, so nothing can be lost.
        let _ = file.close();
    }
}

/// The same for a file that is open.
pub fn read_records(file: Fd, separator: u8, room: &mut [u8], mut visit: impl FnMut(&[u8])) {
    let (mut chunk, mut len) = ([0; 512], 0);
    while let Ok(count @ 1..) = file.read(&mut chunk) {
        for &byte in chunk.iter().take(count) {
            if byte == separator {
                visit(room.get(..core::mem::take(&mut len)).unwrap_or_default());
            } else if let Some(slot) = room.get_mut(len) {
                (*slot, len) = (byte, len + 1);
            }
        }
    }
}

/// Calls `visit` with the name of each entry of a directory, and ignores what it gives.
pub fn for_each_name<T>(path: &CStr, mut visit: impl FnMut(&[u8]) -> T) {
    /// Where an entry has its length and its name.
    const LENGTH: usize = core::mem::offset_of!(libc::dirent64, d_reclen);
    const NAME: usize = core::mem::offset_of!(libc::dirent64, d_name);
    let Ok(folder) = Fd::open(path, libc::O_RDONLY | libc::O_DIRECTORY) else { return };
    let mut room = [0; 2048];
    // SAFETY: the kernel writes within the buffer.
    while let Ok(count @ 1..) = unsafe {
        syscall(libc::SYS_getdents64, [folder.0 as usize, room.as_mut_ptr() as usize, room.len()])
    } {
        let mut rest = room.get(..count).unwrap_or_default();
        while let Some(&[low, high]) = rest.get(LENGTH..LENGTH + 2)
            && let Some(entry) = rest.split_off(..usize::from(u16::from_ne_bytes([low, high])))
            && let Some(Ok(name)) = entry.get(NAME..).map(CStr::from_bytes_until_nul)
        {
            visit(name.to_bytes());
        }
    }
    // Nothing was written, so nothing can be lost.
    let _ = folder.close();
}

/// The start of a file.
pub fn read_start<'a>(path: &CStr, room: &'a mut [u8]) -> Result<&'a [u8], Errno> {
    let file = Fd::open(path, libc::O_RDONLY)?;
    let count = file.read(room);
    file.close()?;
    Ok(room.get(..count?).unwrap_or_default())
}

#[derive(Clone, Copy)]
pub struct Status {
    pub identity: FileId,
    /// False for a device, a pipe, a link or a directory.
    pub is_plain: bool,
    pub is_empty: bool,
    pub modified_ns: u64,
    pub owner: u32,
}

impl Status {
    /// Of what `path` leads to.
    pub fn of(path: &CStr) -> Option<Self> {
        status_with(path, 0).map(Self::new)
    }

    /// Of `path` itself, if that is a link.
    pub fn of_name(path: &CStr) -> Option<Self> {
        status_of(path).map(Self::new)
    }

    fn new(status: libc::stat) -> Self {
        let seconds = status.st_mtime.clamp(0, 1 << 33) as u64;
        Self {
            identity: FileId(status.st_dev, status.st_ino),
            is_plain: status.st_mode & libc::S_IFMT == libc::S_IFREG,
            owner: status.st_uid,
            is_empty: status.st_size == 0,
            modified_ns: seconds * 1_000_000_000 + status.st_mtime_nsec as u64,
        }
    }
}

/// A link at the end of the path is not followed.
fn status_of(path: &CStr) -> Option<libc::stat> {
    status_with(path, libc::AT_SYMLINK_NOFOLLOW)
}

fn status_with(path: &CStr, flags: c_int) -> Option<libc::stat> {
    let mut status = MaybeUninit::<libc::stat>::zeroed();
    let (path, place) = (path.as_ptr() as usize, status.as_mut_ptr() as usize);
    let args = [libc::AT_FDCWD as usize, path, place, flags as usize];
    // SAFETY: as in `Fd::status`, and the path is NUL-terminated.
    unsafe { syscall(libc::SYS_newfstatat, args).ok().map(|_| status.assume_init()) }
}

/// How many directories the directory `path` holds, by its count of links.
pub fn subdirectories(path: &CStr) -> Option<usize> {
    (status_of(path)?.st_nlink as usize).checked_sub(2)
}

pub fn exists(path: &CStr) -> bool {
    status_of(path).is_some()
}

pub fn rename(from: &CStr, to: &CStr) -> Result<(), Errno> {
    let here = libc::AT_FDCWD as usize;
    let args = [here, from.as_ptr() as usize, here, to.as_ptr() as usize];
    // SAFETY: the paths are NUL-terminated.
    unsafe { syscall(libc::SYS_renameat2, args) }.map(drop)
}

/// Gives a file a second name. Fails with `EEXIST` if that is taken.
pub fn link(from: &CStr, to: &CStr) -> Result<(), Errno> {
    let here = libc::AT_FDCWD as usize;
    let args = [here, from.as_ptr() as usize, here, to.as_ptr() as usize];
    // SAFETY: the paths are NUL-terminated.
    unsafe { syscall(libc::SYS_linkat, args) }.map(drop)
}

pub fn remove(path: &CStr) -> Result<(), Errno> {
    let args = [libc::AT_FDCWD as usize, path.as_ptr() as usize];
    // SAFETY: the path is NUL-terminated.
    unsafe { syscall(libc::SYS_unlinkat, args) }.map(drop)
}

fn retrying(mut call: impl FnMut() -> Result<usize, Errno>) -> Result<usize, Errno> {
    loop {
        match call() {
            Err(Errno(libc::EINTR)) => {}
            result => return result,
        }
    }
}
