//! File names and buffered writing. Nothing here allocates.

use crate::os::file::{self, Fd};
use crate::os::{Errno, task};
use core::ffi::{CStr, c_int};
use core::fmt::{self, Write};

const PATH_BYTES: usize = libc::PATH_MAX as usize;

/// A file name in which `%p` stands for the process id and `%%` for a percent sign.
pub struct PathTemplate {
    len: usize,
    bytes: [u8; PATH_BYTES],
}

impl PathTemplate {
    pub const UNSET: Self = Self { len: 0, bytes: [0; PATH_BYTES] };

    pub fn is_set(&self) -> bool {
        self.len != 0
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.bytes.get(..self.len).unwrap_or_default()
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// Whether it gives each process a name of its own.
    pub fn has_process_id(&self) -> bool {
        let mut bytes = self.as_bytes().iter();
        core::iter::from_fn(|| bytes.find(|&&byte| byte == b'%').and_then(|_| bytes.next()))
            .any(|&byte| byte == b'p')
    }

    /// Becomes a name beside `path` that `*` does not match, for a file that is not whole yet.
    pub fn draft_of(&mut self, path: &CStr) -> Result<&CStr, Errno> {
        let path = path.to_bytes();
        let folder = path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1);
        let (folder, name) = path.split_at_checked(folder).unwrap_or_default();
        self.len = 0;
        let parts = [folder, b".", name.get(..200).unwrap_or(name)];
        let fits = parts.into_iter().all(|part| self.push(part).is_some())
            && write!(self, ".{}.tmp\0", task::process_id()).is_ok();
        let draft = CStr::from_bytes_until_nul(&self.bytes).ok().filter(|_| fits);
        draft.ok_or(Errno(libc::ENAMETOOLONG))
    }

    fn push(&mut self, bytes: &[u8]) -> Option<()> {
        self.bytes.get_mut(self.len..self.len + bytes.len())?.copy_from_slice(bytes);
        self.len += bytes.len();
        Some(())
    }

    /// Sets the name, anchored to the working directory of now. None if it is too long.
    pub fn set(&mut self, name: &[u8]) -> Option<()> {
        self.len = 0;
        if !name.starts_with(b"/")
            && let Some(len) = file::working_directory(&mut self.bytes)
            // A percent sign in the directory's name would be taken for a placeholder.
            && !self.bytes.iter().take(len).any(|&byte| byte == b'%')
        {
            self.len = len;
            self.push(b"/");
        }
        self.push(name).or_else(|| {
            self.len = 0;
            None
        })
    }

    /// Replaces `path` with the name that this stands for, followed by `suffix`.
    pub fn expand<'a>(
        &self,
        path: &'a mut Self,
        suffix: fmt::Arguments,
    ) -> Result<&'a CStr, Errno> {
        path.len = 0;
        let mut rest = self.as_bytes();
        let mut fits = true;
        while let [first, others @ ..] = rest {
            let pushed;
            (pushed, rest) = match (first, others) {
                (b'%', [b'p', after @ ..]) => (write!(path, "{}", task::process_id()).ok(), after),
                (b'%', [b'%', after @ ..]) => (path.push(b"%"), after),
                _ => (path.push(&[*first]), others),
            };
            fits &= pushed.is_some();
        }
        fits &= write!(path, "{suffix}\0").is_ok();
        let path = CStr::from_bytes_until_nul(&path.bytes).ok().filter(|_| fits);
        path.ok_or(Errno(libc::ENAMETOOLONG))
    }

    #[inline(never)]
    pub fn open(&self, flags: c_int) -> Result<Fd, Errno> {
        let mut path = Self::UNSET;
        Fd::open(self.expand(&mut path, format_args!(""))?, flags)
    }
}

impl Write for PathTemplate {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes()).ok_or(fmt::Error)
    }
}

/// A buffered destination. Writing never fails; [`Sink::finish`] tells whether it all arrived.
pub struct Sink {
    fd: Result<Fd, Errno>,
    opened: Option<Fd>,
    len: usize,
    buffer: [u8; 1024],
}

impl Sink {
    fn to(fd: Result<Fd, Errno>, opened: Option<Fd>) -> Self {
        Self { fd, opened, len: 0, buffer: [0; _] }
    }

    /// Writes to a descriptor that was opened for the purpose, and closes it at the end.
    pub fn owning(fd: Fd) -> Self {
        Self::to(Ok(fd), Some(fd))
    }

    /// Writes to a descriptor that stays open, or fails with the error in its place.
    pub fn borrowing(fd: Result<Fd, Errno>) -> Self {
        Self::to(fd, None)
    }

    /// Whatever standard error is now.
    pub fn stderr() -> Self {
        Self::borrowing(Ok(Fd::STDERR))
    }

    pub fn write_bytes(&mut self, bytes: &[u8]) {
        if self.len + bytes.len() > self.buffer.len() {
            self.flush();
        }
        match self.buffer.get_mut(self.len..self.len + bytes.len()) {
            Some(room) => {
                room.copy_from_slice(bytes);
                self.len += bytes.len();
            }
            None => self.fd = self.fd.and_then(|fd| fd.write_all(bytes).map(|()| fd)),
        }
    }

    #[inline]
    pub fn write_byte(&mut self, byte: u8) {
        match self.buffer.get_mut(self.len) {
            Some(room) => (*room, self.len) = (byte, self.len + 1),
            None => self.write_bytes(&[byte]),
        }
    }

    fn flush(&mut self) {
        let pending = self.buffer.get(..core::mem::take(&mut self.len)).unwrap_or_default();
        self.fd = self.fd.and_then(|fd| fd.write_all(pending).map(|()| fd));
    }

    /// Ends with one line about a problem. If that fails too, there is nobody else to tell.
    #[cold]
    pub fn complain(mut self, problem: impl fmt::Display) {
        let _ = (writeln!(self, "mymalloc: {problem}"), self.finish());
    }

    pub fn finish(mut self) -> Result<(), Errno> {
        self.flush();
        let closed = self.opened.map_or(Ok(()), Fd::close);
        self.fd.and(closed)
    }
}

impl Write for Sink {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.write_bytes(text.as_bytes());
        Ok(())
    }
}

/// Shows nanoseconds as seconds, to the microsecond.
pub struct Seconds(pub u64);

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:06}", self.0 / 1_000_000_000, self.0 / 1000 % 1_000_000)
    }
}

/// Shows bytes from outside on one line.
pub struct Text<'a>(pub &'a [u8]);

impl fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                f.write_char(if character.is_control() { ' ' } else { character })?;
            }
            write!(f, "{}", chunk.invalid().escape_ascii())?;
        }
        Ok(())
    }
}
