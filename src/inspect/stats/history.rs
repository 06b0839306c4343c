//! The course of a few figures over a run of any length, in a fixed number of rows.

use super::Figures;
use crate::inspect::pages::{List, Pages, append};

/// One more, for the moment of the report, makes 512.
const MOST_ROWS: usize = 511;

#[derive(Clone, Copy)]
pub struct Row {
    pub time_ns: u64,
    /// RSS, resident, live and cached.
    pub bytes: [usize; 4],
    pub idle_bytes: usize,
}

impl Row {
    fn of(figures: &Figures) -> Self {
        let census = &figures.census;
        let bytes =
            [figures.size(), figures.resident_bytes, census.live_bytes, census.cached_bytes];
        Self { time_ns: figures.time_ns, bytes, idle_bytes: figures.idle_bytes }
    }
}

/// The first row, then for each span of time the row with the highest RSS.
pub struct History {
    rows: List<Row>,
    span_ns: u64,
}

impl History {
    pub const fn new() -> Self {
        Self { rows: List::new_in(Pages), span_ns: 1_000_000 }
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn add(&mut self, figures: &Figures) {
        self.push(Row::of(figures));
    }

    fn push(&mut self, row: Row) {
        // With no memory left, the history has a gap.
        if self.rows.try_reserve((MOST_ROWS + 1).saturating_sub(self.rows.len())).is_ok() {
            append(&mut self.rows, &[row]);
            self.thin(self.rows.len().saturating_sub(2));
        }
        while self.rows.len() > MOST_ROWS {
            self.span_ns = self.span_ns.saturating_mul(2);
            self.thin(0);
        }
    }

    /// Leaves one row in each span, among those from `first` on.
    fn thin(&mut self, first: usize) {
        let (span, mut last) = (self.span_ns, first.max(1));
        for index in last + 1..self.rows.len() {
            let (kept, row) = (self.rows[last], self.rows[index]);
            let is_new_span = row.time_ns / span != kept.time_ns / span;
            last += usize::from(is_new_span);
            if is_new_span || row.bytes[0] >= kept.bytes[0] {
                self.rows[last] = row;
            }
        }
        self.rows.truncate(last + 1);
    }

    /// The rows, ending with that of `figures`.
    pub fn up_to(&self, figures: &Figures) -> impl Iterator<Item = Row> {
        self.rows.iter().copied().chain([Row::of(figures)])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_keeps_its_start_its_spike_and_even_steps() {
        const SECOND: u64 = 1_000_000_000;
        let mut history = History::new();
        for second in 0..86_400 {
            let rss = if second == 12_345 { 1 << 30 } else { second as usize };
            history.push(Row { time_ns: second * SECOND, bytes: [rss, 0, 0, 0], idle_bytes: 0 });
            assert!(history.rows.len() <= MOST_ROWS);
        }
        let times: Vec<_> = history.rows.iter().map(|row| row.time_ns / SECOND).collect();
        assert!(times[0] == 0 && times.contains(&12_345) && times.ends_with(&[86_399]));
        assert!(times.windows(2).all(|pair| (1..700).contains(&(pair[1] - pair[0]))), "{times:?}");
    }
}
