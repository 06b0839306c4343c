//! The figures as one line of JSON. See docs/formats.md.

use super::{ClassUse, Figures, History, Setting, settings};
use crate::inspect::identity::{self, program_name};
use crate::inspect::{Ending, Moment, family};
use crate::options::options;
use crate::output::Seconds;
use core::fmt::{self, Display, Write};

const VERSION: usize = 1;

pub fn write(out: &mut dyn Write, figures: &Figures, history: &History) -> fmt::Result {
    let census = &figures.census;
    write!(out, r#"{{"version":{VERSION},"program":{}"#, Quoted(program_name()))?;
    let moment = match figures.moment {
        Moment::Exit if figures.ending == Some(Ending::Exec) => "exec",
        Moment::Exit => "exit",
        Moment::Periodic => "periodic",
        Moment::Signal => "signal",
        Moment::Request | Moment::Peak => "request",
    };
    let (time, start) = (Seconds(figures.time_ns), Seconds(figures.start_time_ns));
    write!(out, r#","moment":"{moment}","time":{time},"start_time":{start}"#)?;
    let signal = match figures.ending {
        Some(Ending::Signal(number)) => Some(number),
        _ => None,
    };
    let interval = options().interval_ms().map(|ms| Seconds(ms.saturating_mul(1_000_000)));
    write!(out, r#","signal":{},"report_interval":{}"#, OrNull(signal), OrNull(interval))?;
    write!(out, r#","limit_hit_time":{}"#, OrNull(figures.limit_hit_ns.map(Seconds)))?;
    match figures.rss {
        Some(rss) => write!(out, r#","rss_bytes":{},"peak_rss_bytes":{}"#, rss.now, rss.peak)?,
        None => out.write_str(r#","rss_bytes":null,"peak_rss_bytes":null"#)?,
    }
    for (name, value) in [
        ("pid", figures.pid as usize),
        ("parent_pid", family::parent_id() as usize),
        ("heap_bytes", census.heap_bytes()),
        ("mapped_bytes", census.mapped_bytes),
        ("mappings", census.mappings),
        ("live_bytes", census.live_bytes),
        ("live_blocks", census.live_blocks),
        ("cached_bytes", census.cached_bytes),
        ("cached_blocks", census.cached_blocks),
        ("free_bytes", census.heap.free_bytes),
        ("free_blocks", census.heap.free_blocks),
        ("top_free_bytes", census.heap.top_bytes),
        ("largest_free", census.largest_free),
        ("header_bytes", census.overhead_bytes),
        ("metadata_bytes", census.metadata_bytes()),
        ("resident_bytes", figures.resident_bytes),
        ("wasted_bytes", figures.wasted_bytes()),
        ("idle_bytes", figures.idle_bytes),
        ("returned_bytes", census.returned_bytes),
        ("peak_bytes", census.peak_bytes),
        ("threads", census.threads.running),
        ("threads_ever", census.threads.ever),
        ("system_calls", figures.system_calls),
        ("mistakes", census.mistakes),
        ("lock_acquisitions", census.lock_acquisitions),
    ] {
        write!(out, r#","{name}":{value}"#)?;
    }
    let thousandths = figures.fragmentation();
    write!(out, r#","fragmentation":{}.{:03}"#, thousandths / 1000, thousandths % 1000)?;
    out.write_str(r#","size_classes":["#)?;
    separated(out, figures.classes(), |out, (size, ClassUse { slabs, bytes, capacity, live })| {
        write!(out, r#"{{"size":{size},"slabs":{slabs},"slab_bytes":{bytes},"#)?;
        write!(out, r#""capacity":{capacity},"live_blocks":{live}}}"#)
    })?;
    out.write_str(r#"],"options":{"#)?;
    separated(out, settings(options()), |out, (name, setting)| match setting {
        Setting::Unset => write!(out, r#""{name}":null"#),
        Setting::Word(word) => write!(out, r#""{name}":"{word}""#),
        Setting::Number(value) | Setting::Size(value) => write!(out, r#""{name}":{value}"#),
        Setting::Milliseconds(ms) => write!(out, r#""{name}":{}.{:03}"#, ms / 1000, ms % 1000),
        Setting::Path(path) => write!(out, r#""{name}":{}"#, Quoted(path)),
    })?;
    out.write_str(r#"},"arguments":["#)?;
    separated(out, identity::arguments(), |out, it| write!(out, "{}", Quoted(it)))?;
    out.write_str("]")?;
    if !history.is_empty() {
        out.write_str(r#","history":["#)?;
        separated(out, history.up_to(figures), |out, row| {
            let (time, [rss, resident, live, cached]) = (Seconds(row.time_ns), row.bytes);
            write!(out, "[{time},{rss},{resident},{live},{cached}]")
        })?;
        out.write_str(r#"],"idle_history":["#)?;
        separated(out, history.up_to(figures), |out, row| write!(out, "{}", row.idle_bytes))?;
        out.write_str("]")?;
    }
    out.write_str("}\n")
}

fn separated<T>(
    out: &mut dyn Write,
    items: impl IntoIterator<Item = T>,
    write_item: impl Fn(&mut dyn Write, T) -> fmt::Result,
) -> fmt::Result {
    items.into_iter().enumerate().try_for_each(|(index, item)| {
        out.write_str(if index == 0 { "" } else { "," })?;
        write_item(out, item)
    })
}

struct OrNull<T>(Option<T>);

impl<T: Display> Display for OrNull<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Some(value) => value.fmt(f),
            None => f.write_str("null"),
        }
    }
}

/// Any bytes as a JSON string.
struct Quoted<'a>(&'a [u8]);

impl Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        for chunk in self.0.utf8_chunks() {
            let invalid = chunk.invalid().first().map(|_| char::REPLACEMENT_CHARACTER);
            for character in chunk.valid().chars().chain(invalid) {
                match character {
                    ..' ' | '"' | '\\' => write!(f, "\\u{:04x}", character as u32)?,
                    _ => f.write_char(character)?,
                }
            }
        }
        f.write_char('"')
    }
}
