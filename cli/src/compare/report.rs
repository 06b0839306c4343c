//! The results as a table and as JSON.

use anyhow::Result;
use comfy_table::{CellAlignment, Table, presets};
use serde::Serialize;
use serde_json::json;

use super::{Args, Entry, Sample};

const JSON_VERSION: u32 = 1;

#[derive(Serialize)]
struct Summary {
    median: f64,
    min: f64,
    max: f64,
    /// In the order of the rounds.
    samples: Vec<f64>,
}

impl Summary {
    fn new(samples: Vec<f64>) -> Option<Self> {
        let mut sorted = samples.clone();
        sorted.sort_by(f64::total_cmp);
        let (&min, &max) = (sorted.first()?, sorted.last()?);
        let median = sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2]);
        Some(Self { median, min, max, samples })
    }

    /// An allocator under which the program failed has no figures.
    fn of(entry: &Entry, figure: fn(&Sample) -> f64) -> Option<Self> {
        Self::new(entry.samples.iter().map(figure).collect()).filter(|_| entry.failure.is_none())
    }
}

pub fn json(args: &Args, entries: &[Entry]) -> Result<String> {
    let allocators = entries.iter().map(|entry| {
        json!({
            "name": entry.allocator.name,
            "library": entry.allocator.library.as_ref().map(|path| path.to_string_lossy()),
            "environment": entry.allocator.environment,
            "failure": entry.failure,
            "warning": entry.warning,
            "seconds": Summary::of(entry, |sample| sample.seconds),
            "cpu_seconds": Summary::of(entry, |sample| sample.cpu_seconds),
            "peak_rss_bytes": Summary::of(entry, |sample| sample.peak_rss_bytes),
        })
    });
    Ok(serde_json::to_string_pretty(&json!({
        "version": JSON_VERSION,
        "command": args.command.iter().map(|word| word.to_string_lossy()).collect::<Vec<_>>(),
        "runs": args.runs,
        "allocators": allocators.collect::<Vec<_>>(),
    }))?)
}

/// A figure that the table shows, in one unit for all rows.
struct Figure {
    title: &'static str,
    unit: &'static str,
    decimals: usize,
    of: fn(&Sample) -> f64,
}

const SECONDS: Figure = Figure { title: "time", unit: "s", decimals: 3, of: |run| run.seconds };
const MILLISECONDS: Figure =
    Figure { title: "time", unit: "ms", decimals: 2, of: |run| run.seconds * 1e3 };
const PEAK_RSS: Figure = Figure {
    title: "peak RSS",
    unit: "MiB",
    decimals: 1,
    of: |run| run.peak_rss_bytes / 1048576.0,
};

impl Figure {
    fn headings(&self, baseline: &Entry) -> [String; 3] {
        [self.title.into(), "min-max".into(), format!("vs {}", baseline.allocator.name)]
    }

    fn cells(&self, entry: &Entry, baseline: &Entry) -> [String; 3] {
        let Self { unit, decimals, .. } = *self;
        let Some(Summary { median, min, max, .. }) = Summary::of(entry, self.of) else {
            return ["failed".into(), "-".into(), "-".into()];
        };
        let ratio = Summary::of(baseline, self.of).map(|baseline| median / baseline.median);
        [
            format!("{median:.decimals$} {unit}"),
            format!("{min:.decimals$}-{max:.decimals$}"),
            ratio.map_or("-".into(), |ratio| format!("{ratio:.2}x")),
        ]
    }
}

pub fn table(entries: &[Entry]) -> String {
    let baseline = &entries[0];
    let is_brief = entries.iter().flat_map(|entry| &entry.samples).all(|run| run.seconds < 0.1);
    let figures = [if is_brief { MILLISECONDS } else { SECONDS }, PEAK_RSS];

    let mut table = Table::new();
    let headings = figures.iter().flat_map(|figure| figure.headings(baseline));
    table.load_style(presets::NOTHING);
    table.set_header(["allocator".to_owned()].into_iter().chain(headings));
    for entry in entries {
        let cells = figures.iter().flat_map(|figure| figure.cells(entry, baseline));
        table.add_row([entry.allocator.name.clone()].into_iter().chain(cells));
    }
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if index > 0 {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

#[cfg(test)]
mod tests {
    use super::Summary;

    #[test]
    fn summaries_of_odd_even_and_no_samples() {
        let odd = Summary::new(vec![9.0, 1.0, 2.0]).unwrap();
        assert_eq!((odd.min, odd.median, odd.max), (1.0, 2.0, 9.0));
        assert_eq!(odd.samples, [9.0, 1.0, 2.0]);
        assert_eq!(Summary::new(vec![9.0, 1.0, 2.0, 4.0]).unwrap().median, 3.0);
        assert!(Summary::new(Vec::new()).is_none());
    }
}
