//! Removes the metrics of workers that were killed, which a collector would serve for ever.

use super::family;
use super::pages::{List, Pages, append};
use crate::options::options;
use crate::os::file::{self, Status};
use crate::os::{clock, procfs};
use core::ffi::CStr;

/// A process that is out of our sight, as in another container, shows by writing that it still runs.
const MISSED_REPORTS: u64 = 3;

/// Call after each periodic report. It is the job of a process that is no worker itself.
pub fn remove_orphans() -> Option<()> {
    (options().exports_metrics() && (family::generation() == 0 || family::is_daemon()))
        .then_some(())?;
    let Pattern { folder, before, after } = Pattern::of(options().output.as_bytes())?;
    let grace_ns = options().report_every_ms?.saturating_mul(MISSED_REPORTS * 1_000_000);
    let mut room = List::new_in(Pages);
    let mut folder_room = List::new_in(Pages);
    file::for_each_name(joined(&mut folder_room, &[folder])?, |name| {
        let digits = name.strip_prefix(before)?.strip_suffix(after.unwrap_or_default())?;
        let digits = if after.is_some() { digits } else { digits.strip_prefix(b".pid")? };
        let process: u32 = str::from_utf8(digits).ok()?.parse().ok()?;
        let path = joined(&mut room, &[folder, name])?;
        let written_ns = Status::of_name(path).filter(|it| it.is_plain)?.modified_ns;
        let is_orphan = written_ns.saturating_add(grace_ns) < clock::file_time_ns()
            && !family::is_from_earlier_run(written_ns)
            && !file::exists(procfs::path(&mut [0; _], format_args!("/proc/{process}"))?)
            && file::read_start(path, &mut [0; 16]) == Ok(b"# HELP mymalloc_");
        is_orphan.then(|| file::remove(path).ok())?
    });
    Some(())
}

/// A template's folder, and its name before and after the `%p`, if that is there.
struct Pattern<'a> {
    folder: &'a [u8],
    before: &'a [u8],
    after: Option<&'a [u8]>,
}

impl<'a> Pattern<'a> {
    /// `None` for any other use of `%`.
    fn of(template: &'a [u8]) -> Option<Self> {
        let (folder, name) =
            template.split_at(template.iter().rposition(|&byte| byte == b'/')? + 1);
        let mut parts = name.split(|&byte| byte == b'%');
        let (before, after) = (parts.next()?, parts.next().map(|it| it.strip_prefix(b"p")));
        let is_simple = !folder.contains(&b'%') && after != Some(None) && parts.next().is_none();
        is_simple.then_some(Self { folder, before, after: after.flatten() })
    }
}

fn joined<'a>(room: &'a mut List<u8>, parts: &[&[u8]]) -> Option<&'a CStr> {
    room.clear();
    parts.iter().chain([&&b"\0"[..]]).try_for_each(|part| append(room, part).map(drop))?;
    CStr::from_bytes_until_nul(room).ok()
}
