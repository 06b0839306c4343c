//! The figures in Prometheus's text format. See docs/services.md.
//!
//! node_exporter's textfile collector refuses samples with timestamps, so the time is a metric.

use super::Figures;
use crate::inspect::identity::first_name;
use crate::options::options;
use crate::output::Seconds;
use core::fmt::{self, Display, Write};

pub fn write(out: &mut dyn Write, figures: &Figures) -> fmt::Result {
    let (census, labels) = (&figures.census, Labels(figures.pid));
    let mut metric = |name: &str, help: &str, value: &dyn Display| {
        describe(out, name, help)?;
        writeln!(out, "mymalloc_{name}{{{labels}}} {value}")
    };
    #[rustfmt::skip]
    let all = [
        ("live_bytes", "What the program holds, by usable size.", census.live_bytes),
        ("live_blocks", "Blocks that the program holds.", census.live_blocks),
        ("cached_bytes", "Free objects in slabs and thread caches.", census.cached_bytes),
        ("free_bytes", "Holes in the heap, resident or not.", census.heap.free_bytes),
        ("free_blocks", "Holes in the heap.", census.heap.free_blocks),
        ("heap_bytes", "All blocks of the heap, used and free.", census.heap_bytes()),
        ("mapped_bytes", "Large blocks in mappings of their own.", census.mapped_bytes),
        ("metadata_bytes", "Headers, padding and side tables.", census.metadata_bytes()),
        ("resident_bytes", "The part of the heap and the mappings in memory.", figures.resident_bytes),
        ("wasted_bytes", "The resident part that is not in use.", figures.wasted_bytes()),
        ("peak_bytes", "The most that was in used blocks, slabs and mappings.", census.peak_bytes),
        ("threads", "Running threads that have a cache.", census.threads.running),
        ("returned_bytes_total", "Memory given back to the system.", census.returned_bytes),
        ("system_calls_total", "Calls that mapped, unmapped or advised memory.", figures.system_calls),
        ("mistakes_total", "Mistakes found in the program.", census.mistakes),
        ("lock_acquisitions_total", "Acquisitions of shared locks.", census.lock_acquisitions),
    ];
    all.iter().try_for_each(|(name, help, value)| metric(name, help, value))?;
    if let Some(rss) = figures.rss {
        metric("rss_bytes", "Resident set size of the whole process.", &rss.now)?;
        metric("peak_rss_bytes", "Highest resident set size of the whole process.", &rss.peak)?;
    }
    if let Some(limit) = options().limit {
        metric("limit_bytes", "MYMALLOC_LIMIT.", &limit)?;
    }
    if let Some(time_ns) = figures.limit_hit_ns {
        metric("limit_hit_time_seconds", "When it first made a request fail.", &Seconds(time_ns))?;
    }
    metric("start_time_seconds", "When the process began.", &Seconds(figures.start_time_ns))?;
    metric("report_time_seconds", "When these figures were taken.", &Seconds(figures.time_ns))?;
    describe(out, "size_class_bytes", "Slabs of objects of one size.")?;
    for (size, usage) in figures.classes() {
        writeln!(out, r#"mymalloc_size_class_bytes{{{labels},size="{size}"}} {}"#, usage.bytes)?;
    }
    describe(out, "size_class_live_bytes", "Objects of one size that the program holds.")?;
    figures.classes().try_for_each(|(size, usage)| {
        let live = usage.live * size;
        writeln!(out, r#"mymalloc_size_class_live_bytes{{{labels},size="{size}"}} {live}"#)
    })
}

fn describe(out: &mut dyn Write, name: &str, help: &str) -> fmt::Result {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    writeln!(out, "# HELP mymalloc_{name} {help}\n# TYPE mymalloc_{name} {kind}")
}

/// What keeps apart the series of processes whose files one collector reads.
struct Labels(u32);

impl Display for Labels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"program=""#)?;
        for chunk in first_name().utf8_chunks() {
            let invalid = chunk.invalid().first().map(|_| char::REPLACEMENT_CHARACTER);
            for character in chunk.valid().chars().chain(invalid) {
                match character {
                    '\n' => f.write_str("\\n")?,
                    '"' | '\\' => write!(f, "\\{character}")?,
                    _ => f.write_char(character)?,
                }
            }
        }
        write!(f, r#"",pid="{}""#, self.0)
    }
}
