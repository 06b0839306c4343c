//! What /proc says about processes.

use super::{clock, file};
use core::ffi::CStr;
use core::fmt::Arguments;
use core::time::Duration;
use std::io::Write;

/// A resident set size in bytes.
#[derive(Clone, Copy)]
pub struct Rss {
    pub now: usize,
    pub peak: usize,
}

fn number<T: core::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.trim_ascii().parse().ok()
}

/// The figure in a line such as `Rss:  12 kB`.
pub(super) fn kibibytes(line: &[u8], name: &[u8]) -> Option<usize> {
    number(line.strip_prefix(name)?.strip_suffix(b"kB")?)
}

/// That of this process. `getrusage` would give the peak of the program that started it.
pub fn rss() -> Option<Rss> {
    let (mut now, mut peak) = (None, None);
    // A main thread that has ended shows no memory.
    for path in [c"/proc/thread-self/status", c"/proc/self/status"] {
        file::for_each_record(path, b'\n', &mut [0; 40], |line| {
            let field = |name: &[u8]| kibibytes(line, name);
            (now, peak) = (now.or_else(|| field(b"VmRSS:")), peak.or_else(|| field(b"VmHWM:")));
        });
        if let Some((now, peak)) = now.zip(peak) {
            return Some(Rss { now: now << 10, peak: peak.max(now) << 10 });
        }
    }
    None
}

/// Spells a path in `room`.
pub fn path<'a>(room: &'a mut [u8; 32], path: Arguments) -> Option<&'a CStr> {
    write!(&mut room[..], "{path}\0").ok()?;
    CStr::from_bytes_until_nul(room).ok()
}

/// A process's parent, and how long ago the process began, rounded up.
pub fn parent_and_age(process: u32) -> Option<(u32, Duration)> {
    const TICK_MS: u64 = 10;
    let (mut name, mut room) = ([0; _], [0; 1024]);
    let line = file::read_start(path(&mut name, format_args!("/proc/{process}/stat"))?, &mut room);
    // The program's name, in brackets, may hold anything.
    let mut fields = line.ok()?.rsplit(|&byte| byte == b')').next()?.split(|&byte| byte == b' ');
    let (parent, start) = (number(fields.nth(2)?)?, number::<u64>(fields.nth(17)?)?);
    Some((parent, clock::since_boot().saturating_sub(Duration::from_millis(start * TICK_MS))))
}
