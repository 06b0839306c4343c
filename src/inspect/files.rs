//! Writes a file so that it is either whole or as it was, even if the program is killed meanwhile,
//! and never in place of anything but a report of its kind.

use super::pages::Pages;
use super::{earlier, family};
use crate::os::file::{self, Fd, Status};
use crate::os::lock::Lock;
use crate::os::{Errno, clock, task};
use crate::output::{PathTemplate, Sink};
use allocator_api2::boxed::Box;
use core::ffi::CStr;
use core::fmt::{self, Display};

/// The error for a file that holds something else.
pub const NOT_A_REPORT: Errno = Errno(libc::EEXIST);

#[derive(Clone, Copy)]
pub enum Kind {
    Statistics,
    Profile,
    Snapshot,
}

impl Kind {
    fn extension(self) -> &'static str {
        match self {
            Self::Statistics => "json",
            Self::Profile => "prof",
            Self::Snapshot => "heap",
        }
    }

    fn is_start_of_one(self, start: &[u8]) -> bool {
        match self {
            Self::Statistics => {
                [&br#"{"version":1,"program":"#[..], b"# HELP mymalloc_", b"mymalloc: "]
                    .iter()
                    .any(|magic| start.starts_with(magic))
            }
            Self::Profile => start.get(4..).is_some_and(|it| it.starts_with(b"mymalloc profile")),
            Self::Snapshot => start.starts_with(b"MYMSNAP\n"),
        }
    }
}

#[derive(Clone, Copy)]
pub enum Target<'a> {
    /// A name from the program.
    Given(&'a CStr),
    /// The value of an option that names a file.
    File(&'a PathTemplate, Edition),
    /// The value of an option that names a folder.
    Folder(&'a PathTemplate, Edition),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Edition {
    Newest,
    /// One of a fixed set of older ones.
    Earlier(usize),
    /// The newest, of a process that may be a mere shell or helper: only the first process can get
    /// the plain name, and only if no other has it.
    Modest,
    /// That of the end, where the newest is that of the peak.
    Last,
    /// Under the first number from this one that no file has.
    Numbered(u32),
}

/// What follows the template in a name.
#[derive(Clone, Copy)]
struct Suffix {
    in_folder: Option<Kind>,
    /// Which of the programs that the process has run before this one.
    former: Option<usize>,
    of_child: bool,
    of_second_copy: bool,
    edition: Edition,
}

impl Suffix {
    const NONE: Self = Self {
        in_folder: None,
        former: None,
        of_child: false,
        of_second_copy: false,
        edition: Edition::Newest,
    };
}

impl Display for Suffix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(kind) = self.in_folder {
            write!(f, "/{}", task::process_id())?;
            self.former.into_iter().try_for_each(|number| write!(f, ".exec{number}"))?;
            write!(f, ".{}", kind.extension())?;
        } else if self.of_child {
            write!(f, ".pid{}", task::process_id())?;
        }
        f.write_str(if self.of_second_copy { ".copy" } else { "" })?;
        match self.edition {
            Edition::Newest | Edition::Modest => Ok(()),
            Edition::Earlier(slot) => write!(f, ".earlier{slot}"),
            Edition::Last => f.write_str(".last"),
            Edition::Numbered(number) => write!(f, ".{number}"),
        }
    }
}

type Names = Option<Box<[PathTemplate; 3], Pages>>;

/// Room for names, which would crowd a small stack. Its lock makes writers take turns.
static NAMES: Lock<Names> = Lock::new(None);

fn room(names: &mut Names) -> Option<&mut [PathTemplate; 3]> {
    if names.is_none() {
        // SAFETY: all zeroes is a name that is not set.
        *names = Box::try_new_zeroed_in(Pages).ok().map(|room| unsafe { room.assume_init() });
    }
    names.as_deref_mut()
}

/// Takes the memory that writing needs, while there is some.
pub fn start() {
    room(&mut NAMES.lock());
}

/// `contents` gives `None` if memory has run out.
pub fn write(
    target: Target,
    kind: Kind,
    contents: impl FnOnce(&mut Sink) -> Option<()>,
) -> Result<(), Errno> {
    let mut contents = Some(contents);
    write_with(target, kind, &mut |fd| {
        let mut sink = Sink::owning(fd);
        let filled = contents.take().and_then(|contents| contents(&mut sink));
        sink.finish().and(filled.ok_or(Errno(libc::ENOMEM)))
    })
}

type Fill<'a> = &'a mut dyn FnMut(Fd) -> Result<(), Errno>;

fn write_with(target: Target, kind: Kind, fill: Fill) -> Result<(), Errno> {
    let mut names = NAMES.lock();
    let [shared, own, draft] = room(&mut names).ok_or(Errno(libc::ENOMEM))?;
    let (template, in_folder, edition) = match target {
        Target::Given(name) => {
            shared.set(name.to_bytes()).ok_or(Errno(libc::ENAMETOOLONG))?;
            return replace(shared.expand(own, format_args!(""))?, kind, draft, fill);
        }
        Target::File(template, edition) => (template, None, edition),
        Target::Folder(template, edition) => (template, Some(kind), edition),
    };
    let bare = Suffix { in_folder, edition, ..Suffix::NONE };
    if let Edition::Numbered(first) = edition {
        return add_numbered(template, first, kind, [own, draft], fill);
    }
    let newest = Suffix { edition: Edition::Newest, ..bare };
    let shared = template.expand(shared, format_args!("{newest}"))?;
    if Status::of(shared).is_some_and(|it| !it.is_plain) {
        // A device or a pipe takes the newest from everyone.
        return if edition == Edition::Newest {
            replace(shared, kind, draft, fill)
        } else {
            Ok(())
        };
    }
    let gives_way = edition == Edition::Modest && !Status::of(shared).is_none_or(is_vacant);
    let of_child = (family::is_child() || gives_way) && !template.has_process_id();
    let suffix = Suffix { of_child, of_second_copy: family::is_second_copy(), ..bare };
    let own = template.expand(own, format_args!("{suffix}"))?;
    let shares = edition == Edition::Newest && own != shared && is_unclaimed(shared, own);
    replace(own, kind, draft, fill)?;
    if shares && check(shared, kind).is_ok() {
        // The report is safe under its own name, whatever becomes of this one.
        let draft = draft.draft_of(shared)?;
        let _ = (
            file::link(own, draft).and_then(|()| file::rename(draft, shared)),
            file::remove(draft),
        );
    }
    Ok(())
}

/// The plain name is the first process's. Another gets it as well while that one writes nothing,
/// as a shell or a launcher may not, or once it has become a daemon in that one's place.
fn is_unclaimed(shared: &CStr, own: &CStr) -> bool {
    Status::of_name(shared).is_none_or(|found| {
        let is_ours = || Status::of(own).is_some_and(|it| it.identity == found.identity);
        found.is_plain
            && (is_vacant(found) || is_ours() || (family::is_daemon() && !family::is_second_copy()))
    })
}

fn is_vacant(found: Status) -> bool {
    found.is_empty || family::is_from_earlier_run(found.modified_ns)
}

/// Removes the statistics that a child has under its own name.
pub fn withdraw(template: &PathTemplate) -> Result<(), Errno> {
    let mut names = NAMES.lock();
    let [own, ..] = room(&mut names).ok_or(Errno(libc::ENOMEM))?;
    let (of_child, of_second_copy) = (!template.has_process_id(), family::is_second_copy());
    let suffix = Suffix { of_child, of_second_copy, ..Suffix::NONE };
    let own = template.expand(own, format_args!("{suffix}"))?;
    match Status::of_name(own) {
        Some(found) if found.is_plain => {
            check(own, Kind::Statistics).and_then(|()| file::remove(own))
        }
        _ => Ok(()),
    }
}

/// After `exec`, moves the files of the process's former program out of this one's way.
pub fn keep_former_program(folder: &PathTemplate) -> Option<()> {
    /// Past so many, each replaces the one before.
    const MOST_PROGRAMS: usize = 8;
    fn name<'a>(
        folder: &PathTemplate,
        room: &'a mut PathTemplate,
        (kind, edition): (Kind, Edition),
        former: Option<usize>,
    ) -> Option<&'a CStr> {
        let of_second_copy = family::is_second_copy();
        let suffix =
            Suffix { in_folder: Some(kind), former, edition, of_second_copy, of_child: false };
        folder.expand(room, format_args!("{suffix}")).ok()
    }
    let mut names = NAMES.lock();
    let [from, to, _] = room(&mut names)?;
    let newest = [Kind::Profile, Kind::Statistics, Kind::Snapshot].map(|it| (it, Edition::Newest));
    // A launcher that was gone in a moment has no profile, and nothing worth keeping.
    let modified_ns = Status::of(name(folder, from, newest[0], None)?)?.modified_ns;
    let forked_ns = clock::file_time_ns().saturating_sub(family::age_ns()?);
    (modified_ns >= forked_ns).then_some(())?;
    let is_taken = |path: &CStr| Status::of(path).is_some_and(|it| it.modified_ns >= forked_ns);
    let number = (1..MOST_PROGRAMS)
        .find(|&number| !name(folder, to, newest[0], Some(number)).is_some_and(is_taken))
        .unwrap_or(MOST_PROGRAMS);
    let older = (0..earlier::SLOTS).map(|slot| (Kind::Profile, Edition::Earlier(slot)));
    for which in newest.into_iter().chain(older).chain([(Kind::Snapshot, Edition::Last)]) {
        let (from, to) = (name(folder, from, which, None)?, name(folder, to, which, Some(number))?);
        // Most of them were never written.
        let _ = file::rename(from, to).or_else(|_| file::remove(to));
    }
    Some(())
}

fn check(path: &CStr, kind: Kind) -> Result<(), Errno> {
    let has_contents = Status::of(path).is_some_and(|it| it.is_plain && !it.is_empty);
    if has_contents && !kind.is_start_of_one(file::read_start(path, &mut [0; 32])?) {
        return Err(NOT_A_REPORT);
    }
    Ok(())
}

fn create_draft(draft: &CStr) -> Result<Fd, Errno> {
    let create = || Fd::open(draft, libc::O_WRONLY | libc::O_CREAT | libc::O_EXCL);
    match create() {
        // A killed process had this id, as in a container it always has.
        Err(Errno(libc::EEXIST)) => file::remove(draft).and_then(|()| create()),
        result => result,
    }
}

fn replace(path: &CStr, kind: Kind, draft: &mut PathTemplate, fill: Fill) -> Result<(), Errno> {
    check(path, kind)?;
    if Status::of_name(path).is_none_or(|it| it.is_plain) {
        match draft.draft_of(path).and_then(|draft| Ok((draft, create_draft(draft)?))) {
            Ok((draft, fd)) => {
                let result = fill(fd).and_then(|()| file::rename(draft, path));
                return result.or_else(|error| file::remove(draft).and(Err(error)));
            }
            // The file may be writable although its folder is not.
            Err(Errno(libc::EACCES | libc::EPERM | libc::EROFS | libc::ENAMETOOLONG)) => {}
            Err(error) => return Err(error),
        }
    }
    fill(Fd::open(path, libc::O_WRONLY | libc::O_CREAT | libc::O_TRUNC)?)
}

/// Other processes may be taking numbers at the same time, and an earlier run has taken some.
fn add_numbered(
    template: &PathTemplate,
    mut number: u32,
    kind: Kind,
    [room, draft]: [&mut PathTemplate; 2],
    fill: Fill,
) -> Result<(), Errno> {
    let path = loop {
        let path = template.expand(room, format_args!(".{number}"))?;
        match Status::of_name(path) {
            None => break path,
            Some(found) if found.is_plain => number += 1,
            Some(_) => return replace(path, kind, draft, fill),
        }
    };
    let draft = draft.draft_of(path)?;
    let result = fill(create_draft(draft)?).and_then(|()| {
        loop {
            let path = template.expand(room, format_args!(".{number}"))?;
            match file::link(draft, path) {
                Ok(()) => break Ok(()),
                Err(_) if file::exists(path) => number += 1,
                // Not every file system has links.
                Err(_) => break file::rename(draft, path),
            }
        }
    });
    // It is gone already after a rename.
    let _ = file::remove(draft);
    result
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
