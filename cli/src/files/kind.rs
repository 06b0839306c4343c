//! Tells from its first bytes what a file is, so that a refusal can name the cause.

use std::fmt::{self, Display};

use super::{profile, snapshot};

/// How many bytes [`Kind::of`] wants.
pub const HEAD: u64 = 16 << 10;

/// Some editors put it before a text.
pub const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Kind {
    Empty,
    Profile,
    Snapshot,
    Statistics,
    Metrics,
    Table,
    Page,
    Findings,
    /// In the form of Valgrind's, which a build folder may still hold.
    Log,
    Gzip,
    Utf16,
    /// Something recognisable that is not ours, such as "a tar archive".
    Foreign(&'static str),
    Unknown,
}

const FOREIGN: [(usize, &[u8], &str); 9] = [
    (0, b"\x7fELF", "an executable, library or core file"),
    (0, b"#!", "a script"),
    (0, b"\x28\xb5\x2f\xfd", "compressed with zstd"),
    (0, b"\xfd7zXZ\0", "compressed with xz"),
    (0, b"BZh", "compressed with bzip2"),
    (0, b"PK\x03\x04", "a zip archive"),
    (257, b"ustar", "a tar archive"),
    (0, b"heap_v2/", "a profile of jemalloc's"),
    (0, b"heap profile:", "a profile of tcmalloc's"),
];
/// Every release's pages start like this, and have one of the marks soon after.
const PAGE_START: &[u8] = br#"<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">"#;
const PAGE_MARKS: [&str; 2] =
    [r#"<meta name="generator" content="mymalloc">"#, "<title>Heap map · "];

impl Kind {
    pub fn of(head: &[u8]) -> Self {
        let text = String::from_utf8_lossy(head.strip_prefix(BYTE_ORDER_MARK).unwrap_or(head));
        let has_line = |test: fn(&str) -> bool| text.lines().any(test);
        let has_at = |offset, magic| head.get(offset..).is_some_and(|it| it.starts_with(magic));
        if head.is_empty() {
            Self::Empty
        } else if snapshot::starts(head) {
            Self::Snapshot
        } else if profile::starts(head) {
            Self::Profile
        } else if head.starts_with(b"\x1f\x8b") {
            Self::Gzip
        } else if head.starts_with(b"\xff\xfe") || head.starts_with(b"\xfe\xff") {
            Self::Utf16
        } else if let Some(known) = FOREIGN.iter().find(|&&(at, magic, _)| has_at(at, magic)) {
            Self::Foreign(known.2)
        } else if head.starts_with(PAGE_START) && PAGE_MARKS.iter().any(|it| text.contains(it)) {
            Self::Page
        } else if text.starts_with('{') && text.contains(r#""mymalloc run --findings""#) {
            Self::Findings
        } else if text.split("==").nth(1).is_some_and(|pid| pid.parse::<u32>().is_ok())
            && text.starts_with("==")
        {
            Self::Log
        } else if has_line(|line| line.trim_start().starts_with('{'))
            && text.contains(r#""heap_bytes""#)
        {
            Self::Statistics
        } else if has_line(|line| line.starts_with("# TYPE mymalloc_")) {
            Self::Metrics
        } else if has_line(|line| line.starts_with("mymalloc: ") && line.contains(" (pid ")) {
            Self::Table
        } else {
            Self::Unknown
        }
    }

    /// What to do with a file of this kind.
    pub fn advice(self) -> Option<&'static str> {
        match self {
            Self::Profile => Some("`mymalloc top` and `mymalloc report` read it"),
            Self::Snapshot => Some("`mymalloc map` and `mymalloc report` read it"),
            Self::Statistics | Self::Metrics => Some("`mymalloc report` reads it"),
            Self::Table => Some("MYMALLOC_STATS=json writes what `mymalloc report` reads"),
            Self::Utf16 => Some("`iconv -f UTF-16 -t UTF-8` converts it"),
            Self::Page => Some("open it in a browser"),
            Self::Foreign(what) if what.starts_with("compressed") || what.ends_with("archive") => {
                Some("unpack it first")
            }
            _ => None,
        }
    }
}

/// Completes "it is".
impl Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Empty => "empty",
            Self::Profile => "a profile",
            Self::Snapshot => "a snapshot",
            Self::Statistics => "a file of statistics",
            Self::Metrics => "a file of Prometheus metrics",
            Self::Table => "a table of statistics",
            Self::Page => "a web page",
            Self::Findings => "a file of findings",
            Self::Log => "a memory checker's log",
            Self::Gzip => "compressed with gzip",
            Self::Utf16 => "text in UTF-16",
            Self::Foreign(what) => what,
            Self::Unknown => "of an unknown kind",
        })
    }
}
