//! Reads the reports that the library writes. docs/formats.md has their form.

use super::finding::{Event, Finding, Kind, Process, Stack};
use crate::{message::printable, symbolize::FrameLine, symbols::Symbols};

const START: &str = "mymalloc: ";
/// By the words that follow the first line's colon.
const KINDS: [(&str, Kind); 11] = [
    ("heap overflow", Kind::Overflow),
    ("heap underflow", Kind::Underflow),
    ("use after free", Kind::UseAfterFree),
    ("double free", Kind::DoubleFree),
    ("interior pointer", Kind::BadFree),
    ("foreign pointer", Kind::BadFree),
    ("misaligned pointer", Kind::BadFree),
    ("mismatched call", Kind::Mismatch),
    ("wrong size", Kind::Mismatch),
    ("heap corrupted", Kind::Corruption),
    ("crash", Kind::Crash),
];

pub enum Entry {
    Finding(Finding),
    /// A line that is no mistake of the program's.
    Note(String),
}

/// Where the last report in `log` starts.
pub fn start_of_last(log: &[u8]) -> usize {
    let is_start = |&at: &usize| log[at - 1] == b'\n' && log[at..].starts_with(START.as_bytes());
    (1..log.len()).rfind(is_start).unwrap_or(0)
}

pub fn read(log: &str, symbols: &mut Symbols) -> Vec<Entry> {
    let lines: Vec<_> = log.lines().map(printable).collect();
    lines.chunk_by(|_, next| next.starts_with(' ')).map(|lines| entry(lines, symbols)).collect()
}

fn entry(lines: &[String], symbols: &mut Symbols) -> Entry {
    let summary = lines[0].strip_prefix(START).unwrap_or(&lines[0]).to_owned();
    let what = summary.split_once(": ").map_or("", |it| it.1);
    let kind = KINDS.iter().find(|it| what.starts_with(it.0)).map(|it| it.1);
    if lines.len() == 1 && lines[0].starts_with(START) && kind.is_none() {
        return Entry::Note(summary);
    }
    // Whatever cannot be understood, as when the disk was full, still counts.
    let mut finding = Finding {
        kind: kind.unwrap_or(Kind::Other),
        summary,
        process: Process { program: "an unknown program".into(), pid: 0, thread: None },
        details: Vec::new(),
        stacks: Vec::new(),
        lost: None,
    };
    for part in lines[1..].chunk_by(|_, next| next.starts_with("    ")) {
        let title = part[0].trim_start();
        if let Some(process) = process(title) {
            finding.process = process;
        } else if let Some((event, thread)) = event(title) {
            let frames: Vec<_> = part[1..].iter().filter_map(|it| FrameLine::parse(it)).collect();
            let places = frames.iter().map(|frame| (&frame.module, frame.offset));
            finding.stacks.push(Stack { thread, ..Stack::new(event, places, symbols) });
        } else {
            finding.details.extend(part.iter().map(|line| line.trim_start().to_owned()));
        }
    }
    Entry::Finding(finding)
}

fn process(line: &str) -> Option<Process> {
    let (program, ids) = line.strip_prefix("in ")?.rsplit_once(", process ")?;
    let (pid, thread) = ids.split_once(", thread ")?;
    Some(Process { program: program.into(), pid: pid.parse().ok()?, thread: thread.parse().ok() })
}

fn event(line: &str) -> Option<(Event, Option<u32>)> {
    match line.split(' ').collect::<Vec<_>>()[..] {
        ["at:"] => Some((Event::At, None)),
        ["freed", "by", "thread", id, "at:"] => Some((Event::Freed, id.parse().ok())),
        ["allocated", "by", "thread", id, "at:"] => Some((Event::Allocated, id.parse().ok())),
        _ => None,
    }
}
