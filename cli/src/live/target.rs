//! What a running process and a core file have in common. Nothing that is read from one is trusted.

use std::{
    fs::File,
    io,
    ops::Range,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use crate::files::Origin;

/// No address is higher, so sums of a few cannot overflow.
pub const ADDRESS_LIMIT: u64 = 1 << 52;
/// The smallest page of any system. If one byte of it can be read, all can.
pub const PAGE: u64 = 4096;

pub trait Target {
    fn identity(&self) -> &Identity;

    /// Fills all of `bytes`, or fails.
    fn read(&self, address: u64, bytes: &mut [u8]) -> io::Result<()>;

    /// What is known of the pages in `ranges`, which are disjoint and rising. It leaves out those that
    /// are in swap, or not in the core file.
    fn pages(&self, ranges: &[Range<u64>]) -> io::Result<Vec<Span>>;

    /// All memory that it may have written to, disjoint and rising. The rest is zeros, or a file's.
    fn written(&self) -> io::Result<Vec<Range<u64>>>;

    /// In address order.
    fn mappings(&self) -> io::Result<Vec<Mapping>>;

    fn threads(&self) -> Vec<Thread>;

    /// The file that is mapped there, which may lie in a container.
    fn open(&self, mapping: &Mapping) -> io::Result<File>;

    /// More than all the data that it has. This bounds the work that damaged data can cause.
    fn size(&self) -> u64;

    /// The names that its runtime has written for generated code.
    fn perf_map(&self) -> Option<File> {
        None
    }

    fn byte(&self, address: u64) -> io::Result<u8> {
        let mut byte = [0];
        self.read(address, &mut byte).map(|()| byte[0])
    }

    fn word(&self, address: u64) -> io::Result<u64> {
        let mut bytes = [0; 8];
        self.read(address, &mut bytes).map(|()| u64::from_ne_bytes(bytes))
    }
}

pub struct Identity {
    pub origin: Origin,
    pub parent_pid: Option<u32>,
    /// Those after the program's name. A core file has only their first 80 bytes.
    pub arguments: Vec<String>,
    /// The one that made it dump core.
    pub signal: Option<u16>,
}

#[derive(Clone)]
pub struct Mapping {
    pub range: Range<u64>,
    /// A path, a name such as `[stack]`, or nothing.
    pub name: PathBuf,
    pub offset: u64,
    pub is_writable: bool,
    pub is_executable: bool,
    pub is_shared: bool,
}

impl Mapping {
    /// The name of the first thread's stack.
    pub const STACK: &str = "[stack]";

    /// Reading its memory may have effects.
    pub fn is_device(&self) -> bool {
        let is_memory = ["/dev/shm/", "/dev/zero", "/dev/hugepages/"]
            .map(|it| self.name.as_os_str().as_encoded_bytes().starts_with(it.as_bytes()));
        self.name.starts_with("/dev") && !is_memory.contains(&true)
    }

    pub fn is_file(&self) -> bool {
        self.name.has_root()
    }

    pub fn path_under(&self, root: &Path) -> PathBuf {
        root.join(self.name.strip_prefix("/").unwrap_or(&self.name))
    }
}

/// The target names these files, and opening a pipe or a device could block or do harm.
pub fn open_regular(path: &Path) -> io::Result<File> {
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path)
}

#[derive(Clone, Default)]
pub struct Thread {
    pub id: u32,
    /// Unknown while it is on a processor.
    pub stack_pointer: Option<u64>,
    /// The rest is known only in a core file, or while it is stopped.
    pub instruction: Option<u64>,
    pub thread_pointer: Option<u64>,
    pub registers: Vec<u64>,
    pub vectors: Vec<u64>,
    /// Known only on x86-64.
    pub is_in_system_call: bool,
}

pub struct Span {
    pub range: Range<u64>,
    /// It is all zeros, and reading it would make the process's page tables grow.
    pub is_untouched: bool,
}

/// Reads rising addresses with few calls.
pub struct Window<'a> {
    target: &'a dyn Target,
    start: u64,
    bytes: Vec<u8>,
}

impl<'a> Window<'a> {
    pub fn new(target: &'a dyn Target) -> Self {
        Self { target, start: 0, bytes: Vec::new() }
    }

    /// The bytes of a short `range`. If it has to read them, it tries to go on to `ahead`.
    pub fn read(&mut self, range: Range<u64>, ahead: u64) -> Option<&[u8]> {
        if range.start < self.start || range.end > self.start + self.bytes.len() as u64 {
            self.load(range.start..ahead.max(range.end)).or_else(|| self.load(range.clone()))?;
        }
        self.bytes.get((range.start - self.start) as usize..(range.end - self.start) as usize)
    }

    /// The same, touching no further page.
    pub fn bytes(&mut self, range: Range<u64>) -> Option<&[u8]> {
        let ahead = range.end.next_multiple_of(PAGE);
        self.read(range, ahead)
    }

    pub fn word(&mut self, address: u64) -> Option<u64> {
        field(self.bytes(address..address + 8)?, 0).map(u64::from_ne_bytes)
    }

    fn load(&mut self, range: Range<u64>) -> Option<()> {
        self.start = range.start;
        self.bytes.resize((range.end - range.start) as usize, 0);
        self.target.read(range.start, &mut self.bytes).inspect_err(|_| self.bytes.clear()).ok()
    }
}

pub fn field<const N: usize>(bytes: &[u8], offset: u64) -> Option<[u8; N]> {
    bytes.get(usize::try_from(offset).ok()?..)?.first_chunk().copied()
}

pub fn words(bytes: &[u8]) -> impl Iterator<Item = u64> + Clone {
    bytes.as_chunks().0.iter().map(|word| u64::from_ne_bytes(*word))
}

/// The parts of `ranges`, which are disjoint and rising, that lie within `bounds`.
pub fn within(ranges: &[Range<u64>], bounds: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let from_first = &ranges[ranges.partition_point(|it| it.end <= bounds.start)..];
    let clipped =
        from_first.iter().map(move |it| it.start.max(bounds.start)..it.end.min(bounds.end));
    clipped.take_while(|it| !it.is_empty())
}

pub fn length(range: &Range<u64>) -> u64 {
    range.end - range.start
}

/// Adds `range`, which starts no lower than the last, and joins the two if they touch.
pub fn append(ranges: &mut Vec<Range<u64>>, range: Range<u64>) {
    match ranges.last_mut().filter(|last| last.end >= range.start) {
        Some(last) => last.end = last.end.max(range.end),
        None => ranges.push(range),
    }
}

pub fn page_size() -> u64 {
    // SAFETY: it only reads a constant of the system.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as u64 }
}
