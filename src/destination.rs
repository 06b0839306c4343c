//! Where reports go: `MYMALLOC_OUTPUT`, or standard error. With `MYMALLOC_OUTPUT=stdout`,
//! standard output takes the place of standard error throughout.

use crate::options::options;
use crate::os::Errno;
use crate::os::file::{Fd, FileId};
use crate::os::lock::Lock;
use crate::output::{Sink, Text};
use core::ffi::c_int;
use core::fmt::Write;

/// Where the copy of standard error goes: the first that the limit on descriptors allows. Scripts
/// pick round numbers, and bash undoes `exec 200>file` if 200 was open and close-on-exec.
const SPARE_FDS: [c_int; 3] = [937, 237, 27];

/// Standard error as the program was given it, and a copy that survives its closing.
static FIRST_STDERR: Lock<Option<(FileId, Option<Fd>)>> = Lock::new(None);

/// Call at start-up if a report will be written at exit.
pub fn remember_stderr() {
    let stream = options().stream;
    let copy = || SPARE_FDS.into_iter().find_map(|lowest| stream.duplicate(lowest).ok());
    *FIRST_STDERR.lock() = stream.identity().map(|identity| (identity, copy()));
}

/// Call in a forked child. If it is a daemon, the copy would keep its starter's pipe open for ever.
pub fn close_stderr_copy() {
    if let Some(mut first) = FIRST_STDERR.try_lock()
        && let Some((identity, copy)) = &mut *first
        // The program may have put a file of its own at that number.
        && let Some(copy) = copy.take().filter(|copy| copy.identity() == Some(*identity))
    {
        // Nothing was written, so nothing can be lost.
        let _ = copy.close();
    }
}

/// The descriptors that reports may be written to, in rising order.
pub fn descriptors() -> [Fd; 2] {
    let copy = FIRST_STDERR.try_lock().and_then(|first| first.and_then(|(_, copy)| copy));
    [options().stream, copy.unwrap_or(options().stream)]
}

fn output_file_or(fallback: fn() -> Sink) -> Sink {
    let path = &options().output;
    if !path.is_set() || options().replaces_output() {
        return fallback();
    }
    path.open(libc::O_WRONLY | libc::O_CREAT | libc::O_APPEND).map_or_else(
        |error| {
            let (mut sink, path) = (fallback(), Text(path.as_bytes()));
            let _ = writeln!(sink, "mymalloc: cannot open MYMALLOC_OUTPUT={path}: {error}");
            sink
        },
        Sink::owning,
    )
}

/// For a line about something that happens now: `MYMALLOC_OUTPUT`, or standard error.
pub fn for_diagnostics() -> Sink {
    output_file_or(|| Sink::borrowing(Ok(options().stream)))
}

/// For a report of a mistake: `MYMALLOC_CHECK_LOG`, or if that cannot be opened, as above.
pub fn for_mistakes() -> Sink {
    let path = Some(&options().check_log).filter(|path| path.is_set());
    let file =
        path.and_then(|path| path.open(libc::O_WRONLY | libc::O_CREAT | libc::O_APPEND).ok());
    file.map_or_else(for_diagnostics, Sink::owning)
}

/// For a report at exit: `MYMALLOC_OUTPUT`, or the standard error that the program started with.
/// It never goes to a descriptor that has since been reused for another file.
pub fn for_exit_report() -> Sink {
    output_file_or(|| {
        let first = FIRST_STDERR.try_lock().and_then(|first| *first);
        let fd = first.and_then(|(identity, copy)| {
            copy.into_iter().chain([options().stream]).find(|fd| fd.identity() == Some(identity))
        });
        Sink::borrowing(fd.ok_or(Errno(libc::EBADF)))
    })
}
