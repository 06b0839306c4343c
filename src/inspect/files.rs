//! Writes a file so that it is either whole or as it was, even if the program is killed meanwhile.

use crate::os::file::{self, Fd};
use crate::os::lock::Lock;
use crate::os::{Errno, task};
use crate::output::{PathTemplate, Sink};
use core::ffi::CStr;
use core::fmt;

pub enum Target<'a> {
    /// A name from the program.
    Given(&'a CStr),
    /// The value of an option, perhaps with a number to put after it.
    Option(&'a PathTemplate, Option<u32>),
}

/// Room for names, which would crowd a small stack. Its lock makes writers take turns.
static NAMES: Lock<[PathTemplate; 3]> = Lock::new([PathTemplate::UNSET; 3]);

pub fn write(target: Target, contents: impl FnOnce(&mut Sink)) -> Result<(), Errno> {
    let [given, path, draft] = &mut *NAMES.lock();
    let (template, number) = match target {
        Target::Given(name) => {
            given.set(name.to_bytes()).ok_or(Errno(libc::ENAMETOOLONG))?;
            (&*given, None)
        }
        Target::Option(template, number) => (template, number),
    };
    let path = match number {
        Some(number) => template.expand(path, format_args!(".{number}"))?,
        None => template.expand(path, format_args!(""))?,
    };
    let draft = template.expand(draft, format_args!(".{}.tmp", task::process_id()));
    let fill = |fd| {
        let mut sink = Sink::owning(fd);
        contents(&mut sink);
        sink.finish()
    };
    let create = libc::O_WRONLY | libc::O_CREAT;
    if !file::is_special(path)
        && let Ok(draft) = draft
        && let Ok(fd) = Fd::open(draft, create | libc::O_EXCL)
    {
        let result = fill(fd).and_then(|()| file::rename(draft, path));
        return result.or_else(|error| file::remove(draft).and(Err(error)));
    }
    fill(Fd::open(path, create | libc::O_TRUNC)?)
}

pub fn is_stuck() -> bool {
    NAMES.is_stuck()
}

pub fn hold_for_fork() {
    NAMES.hold_for_fork();
}

pub fn release_after_fork() {
    NAMES.release_after_fork();
}

/// Spells out the likely errors. `strerror` may allocate.
pub struct Reason(pub Errno);

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0.0 {
            libc::ENOENT => "No such file or directory",
            libc::EACCES => "Permission denied",
            libc::EISDIR => "Is a directory",
            libc::ENOSPC => "No space left on device",
            libc::EROFS => "Read-only file system",
            errno => return write!(f, "errno {errno}"),
        })
    }
}
