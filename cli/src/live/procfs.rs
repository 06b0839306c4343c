//! The text files of /proc.

use std::{
    collections::HashMap,
    ffi::OsStr,
    fs, io,
    ops::AddAssign,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use serde::Serialize;

use super::target::Mapping;

pub fn folder(id: u32) -> PathBuf {
    PathBuf::from(format!("/proc/{id}"))
}

/// A program chooses its own name, which need not be UTF-8.
pub fn text(path: impl AsRef<Path>) -> io::Result<String> {
    fs::read(path).map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
}

/// The number on the line that starts with the word `key`.
pub fn value(text: &str, key: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        words.next().filter(|&it| it == key).and(words.next())?.parse().ok()
    })
}

/// The processes or threads in a folder.
pub fn ids(folder: impl AsRef<Path>) -> Vec<u32> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

/// The id that a process or thread has in its own namespace.
pub fn own_id(id: u32) -> Option<u32> {
    let status = text(folder(id).join("status")).ok()?;
    let ids = status.lines().find_map(|line| line.strip_prefix("NSpid:"))?;
    ids.split_whitespace().last()?.parse().ok()
}

pub struct Stat {
    pub state: char,
    pub parent: u32,
    /// Since the machine started.
    pub start_ticks: u64,
}

impl Stat {
    pub fn of(id: u32) -> Option<Self> {
        let text = text(folder(id).join("stat")).ok()?;
        let fields: Vec<_> = text.rsplit_once(')')?.1.split_whitespace().collect();
        Some(Self {
            state: fields.first()?.parse().ok()?,
            parent: fields.get(1)?.parse().ok()?,
            start_ticks: fields.get(19)?.parse().ok()?,
        })
    }
}

/// `pid`, its children, theirs and so on, but for this command.
pub fn with_descendants(pid: u32) -> Vec<u32> {
    let mut children = HashMap::<u32, Vec<u32>>::new();
    for id in ids("/proc").into_iter().filter(|&id| id != std::process::id() && id != pid) {
        Stat::of(id).inspect(|stat| children.entry(stat.parent).or_default().push(id));
    }
    let (mut all, mut next) = (vec![pid], 0);
    while let Some(parent) = all.get(next) {
        all.extend(children.remove(parent).unwrap_or_default());
        next += 1;
    }
    all
}

/// The system call in which a thread is blocked.
pub struct Blocked {
    /// None if it is blocked in something else, such as a fault.
    pub call: Option<(i64, [u64; 6])>,
    pub stack_pointer: u64,
}

impl Blocked {
    pub fn of(thread: u32) -> Option<Self> {
        let text = text(folder(thread).join("syscall")).ok()?;
        let (number, rest) = text.split_once(' ')?;
        let hex = |word: &str| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok();
        let values: Vec<_> = rest.split_whitespace().map(hex).collect::<Option<_>>()?;
        let (arguments, &[stack_pointer, _]) = values.split_last_chunk()?;
        Some(Self { call: number.parse().ok().zip(arguments.try_into().ok()), stack_pointer })
    }
}

/// Memory as the kernel counts it.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Usage {
    pub rss_bytes: u64,
    /// What no other process maps.
    pub private_bytes: u64,
    /// Each page divided by the number of processes that map it.
    pub proportional_bytes: u64,
    pub swap_bytes: u64,
    /// The part of the RSS that is neither a file's nor shared memory.
    #[serde(skip)]
    pub anonymous_bytes: u64,
}

impl Usage {
    pub fn combine(self, other: Self, apply: impl Fn(u64, u64) -> u64) -> Self {
        Self {
            rss_bytes: apply(self.rss_bytes, other.rss_bytes),
            private_bytes: apply(self.private_bytes, other.private_bytes),
            proportional_bytes: apply(self.proportional_bytes, other.proportional_bytes),
            swap_bytes: apply(self.swap_bytes, other.swap_bytes),
            anonymous_bytes: apply(self.anonymous_bytes, other.anonymous_bytes),
        }
    }

    /// The share that `part` is of `whole`.
    pub fn scaled(self, part: u64, whole: u64) -> Self {
        let scale =
            |bytes| u128::from(bytes) * u128::from(part.min(whole)) / u128::from(whole.max(1));
        self.combine(self, |bytes, _| scale(bytes) as u64)
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        *self = self.combine(other, u64::saturating_add);
    }
}

/// Reads `smaps`, or `maps`, which has no usage.
pub fn mappings(bytes: &[u8]) -> Vec<(Mapping, Usage)> {
    let mut all: Vec<(Mapping, Usage)> = Vec::new();
    for line in bytes.split(|&byte| byte == b'\n') {
        if let Some(mapping) = mapping(line) {
            // One that changes while the file is being read comes up again.
            while all.pop_if(|last| last.0.range.end > mapping.range.start).is_some() {}
            all.push((mapping, Usage::default()));
        } else if let Some(((key, bytes), (_, usage))) = figure(line).zip(all.last_mut()) {
            match key {
                "Rss" => usage.rss_bytes += bytes,
                "Pss" => usage.proportional_bytes += bytes,
                "Private_Clean" | "Private_Dirty" => usage.private_bytes += bytes,
                "Anonymous" => usage.anonymous_bytes += bytes,
                "Swap" => usage.swap_bytes += bytes,
                _ => {}
            }
        }
    }
    all
}

fn figure(line: &[u8]) -> Option<(&str, u64)> {
    let (key, rest) = str::from_utf8(line).ok()?.split_once(':')?;
    Some((key, rest.strip_suffix("kB")?.trim().parse::<u64>().ok()? << 10))
}

fn mapping(line: &[u8]) -> Option<Mapping> {
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let mut next = || str::from_utf8(fields.next()?).ok();
    let hex = |word| u64::from_str_radix(word, 16).ok();
    let ((start, end), access, offset) = (next()?.split_once('-')?, next()?, next()?);
    Some(Mapping {
        range: hex(start)?..hex(end)?,
        name: OsStr::from_bytes(fields.nth(2).unwrap_or_default().trim_ascii_start()).into(),
        offset: hex(offset)?,
        is_writable: access.contains('w'),
        is_executable: access.contains('x'),
        is_shared: access.contains('s'),
    })
}
