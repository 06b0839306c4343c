//! The figures as a short table.

use super::{Figures, Setting, settings};
use crate::class::SLAB_CLASSES;
use crate::inspect::Moment;
use crate::inspect::identity::program_name;
use crate::options::options;
use crate::output::Text;
use core::cmp::Reverse;
use core::fmt::{self, Display, Write};

/// Only the classes with the most slab bytes are shown.
const SHOWN_CLASSES: usize = 5;
/// With less than this live or wasted, a share of the heap says nothing about fragmentation.
const NOTABLE_BYTES: usize = 256 << 10;
/// So much may be resident in a heap that has just been emptied.
const KEPT_WHEN_EMPTY: usize = 16 << 20;

pub fn write(out: &mut dyn Write, figures: &Figures) -> fmt::Result {
    let moment = match figures.moment {
        Moment::Exit => "at exit",
        Moment::Signal => "on a signal",
        _ => "running",
    };
    let tenths = figures.time_ns.saturating_sub(figures.start_time_ns) / 100_000_000;
    write!(out, "mymalloc: {} (pid {}) {moment}", Text(program_name()), figures.pid)?;
    writeln!(out, ", {}, after {}.{} s", Date(figures.time_ns), tenths / 10, tenths % 10)?;
    write_bytes(out, figures)?;
    write_classes(out, figures)?;
    let (threads, locks) = (figures.census.threads, figures.census.lock_acquisitions);
    write!(out, "  threads with a cache: {} ({} in all)", threads.running, threads.ever)?;
    writeln!(out, "; system calls: {}; locks taken: {locks}", figures.system_calls)?;
    if figures.census.mistakes != 0 {
        writeln!(out, "  mistakes found: {}", figures.census.mistakes)?;
    }
    if let Some(time_ns) = figures.limit_hit_ns {
        writeln!(out, "  the limit was hit: a request first failed at {}", Date(time_ns))?;
    }
    write_settings(out)
}

fn write_bytes(out: &mut dyn Write, figures: &Figures) -> fmt::Result {
    let mut row = |name: &str, bytes: usize, note: fmt::Arguments| {
        writeln!(out, "  {name:<9}{:#}  {note}", Bytes(bytes))
    };
    let census = &figures.census;
    let (holes, largest) = (Counted(census.heap.free_blocks, "hole"), Bytes(census.largest_free));
    let (heap, mapped) = (census.heap_bytes(), census.mapped_bytes);
    row("live", census.live_bytes, format_args!("in {}", Counted(census.live_blocks, "block")))?;
    row("cached", census.cached_bytes, format_args!("free objects in slabs and caches"))?;
    row("free", census.heap.free_bytes, format_args!("in {holes}, the largest {largest}"))?;
    row(
        "metadata",
        census.overhead_bytes,
        format_args!("headers and padding; {} more in side tables", Bytes(census.side_bytes)),
    )?;
    row(
        "= total",
        heap + mapped,
        format_args!("heap {}, own mappings {}", Bytes(heap), Bytes(mapped)),
    )?;
    let (resident, wasted) = (figures.resident_bytes, figures.wasted_bytes());
    let is_emptied = census.live_bytes < resident / 8 && resident <= KEPT_WHEN_EMPTY;
    let scattered = figures.scattered_bytes();
    if is_emptied || scattered.min(census.live_bytes) < NOTABLE_BYTES {
        row("resident", resident, format_args!("of that total; {} is not in use", Bytes(wasted)))?;
    } else {
        let (percent, wasted) = ((scattered * 200 / resident).div_ceil(2), Bytes(wasted));
        row(
            "resident",
            resident,
            format_args!("of that total; {wasted} is not in use: fragmentation {percent}%"),
        )?;
    }
    if let Some(rss) = figures.rss {
        let (other, peak) = (Bytes(rss.now.saturating_sub(resident)), Bytes(rss.peak));
        row(
            "process",
            rss.now,
            format_args!("RSS, of which {other} is not malloc's; the highest was {peak}"),
        )?;
    }
    row("peak", census.peak_bytes, format_args!("in blocks and slabs at once"))?;
    row("returned", census.returned_bytes, format_args!("to the system so far"))
}

fn write_classes(out: &mut dyn Write, figures: &Figures) -> fmt::Result {
    let mut ranks = [(Reverse(0), 0); SLAB_CLASSES];
    for (rank, (size, usage)) in ranks.iter_mut().zip(figures.classes()) {
        *rank = (Reverse(usage.bytes), size);
    }
    ranks.sort_unstable();
    let is_shown = |size: usize| ranks.iter().take(SHOWN_CLASSES).any(|rank| rank.1 == size);
    for (index, (size, usage)) in figures.classes().filter(|&(size, _)| is_shown(size)).enumerate()
    {
        if index == 0 {
            writeln!(out, "  size class   slabs  live objects  full")?;
        }
        let (slabs, full) = (Bytes(usage.bytes), usage.live * 100 / usage.capacity);
        writeln!(out, "  {size:>6} B {slabs:#}  {:>12}  {full:>3}%", usage.live)?;
    }
    match figures.classes().count().saturating_sub(SHOWN_CLASSES) {
        0 => Ok(()),
        others => writeln!(out, "  ({others} more with MYMALLOC_STATS=json)"),
    }
}

fn write_settings(out: &mut dyn Write) -> fmt::Result {
    out.write_str("  options:")?;
    for (name, setting) in settings(options()) {
        match setting {
            Setting::Unset => {}
            Setting::Word(word) => write!(out, " {name}={word}")?,
            Setting::Number(value) => write!(out, " {name}={value}")?,
            Setting::Size(bytes) => write!(out, " {name}={}", Bytes(bytes))?,
            Setting::Milliseconds(ms) if ms % 1000 == 0 => write!(out, " {name}={}s", ms / 1000)?,
            Setting::Milliseconds(ms) => write!(out, " {name}={ms}ms")?,
            Setting::Path(path) => write!(out, " {name}={}", Text(path))?,
        }
    }
    writeln!(out)
}

/// Shows as `512 B` or `1.5 MiB`; with `#`, ten columns wide.
struct Bytes(usize);

impl Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const UNITS: [&str; 6] = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
        let width = |columns| if f.alternate() { columns } else { 0 };
        let (whole_width, tenths_width) = (width(8), width(4));
        let Some(power @ 1..) = self.0.checked_ilog(1024) else {
            return write!(f, "{:whole_width$} B", self.0);
        };
        let tenths_of = |power: u32| ((self.0 as u128 * 20) >> (10 * power)).div_ceil(2) as usize;
        let power = power + u32::from(tenths_of(power) >= 10240);
        let tenths = tenths_of(power);
        write!(f, "{:tenths_width$}.{} {}", tenths / 10, tenths % 10, UNITS[power as usize - 1])
    }
}

/// Shows nanoseconds since 1970 as `2026-01-31 23:59:59 UTC`. libc's `gmtime_r` may allocate.
struct Date(u64);

impl Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = self.0 / 1_000_000_000;
        let (mut year, mut month, mut day) = (1970, 1, seconds / 86400);
        loop {
            let length = match month {
                2 => 28 + u64::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)),
                4 | 6 | 9 | 11 => 30,
                _ => 31,
            };
            let Some(rest) = day.checked_sub(length) else { break };
            (year, month, day) = (year + month / 12, month % 12 + 1, rest);
        }
        let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
        write!(f, "{year}-{month:02}-{:02} {hour:02}:{minute:02}:{second:02} UTC", day + 1)
    }
}

/// Shows as `1 hole` or `2 holes`.
struct Counted(usize, &'static str);

impl Display for Counted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}{}", self.0, self.1, if self.0 == 1 { "" } else { "s" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_rounded_and_aligned() {
        let shown = [0, 1023, 1024, 1996, 1997, usize::MAX].map(|it| Bytes(it).to_string());
        assert_eq!(shown, ["0 B", "1023 B", "1.0 KiB", "1.9 KiB", "2.0 KiB", "16.0 EiB"]);
        assert_eq!(format!("{:#}|{:#}", Bytes(7), Bytes(3 << 19)), "       7 B|   1.5 MiB");
        let shown = [1_048_524, 1_048_525, (1 << 30) - 1].map(|it| Bytes(it).to_string());
        assert_eq!(shown, ["1023.9 KiB", "1.0 MiB", "1.0 GiB"]);
    }

    #[test]
    fn dates_know_leap_years() {
        assert_eq!(
            [0, 1_709_251_199, 4_107_542_400].map(|it| Date(it * 1_000_000_000).to_string()),
            ["1970-01-01 00:00:00 UTC", "2024-02-29 23:59:59 UTC", "2100-03-01 00:00:00 UTC"]
        );
    }
}
