//! Bounds the size of the page by merging neighbours that are too small to see.

use super::summary::Mix;
use crate::files::snapshot::{Extent, Kind};

/// Adjacent extents that are drawn and described as one.
struct Run {
    first: Extent,
    count: u64,
    mix: Mix,
}

impl Run {
    fn can_absorb(&self, next: &Extent, visible: u64) -> bool {
        let size = self.mix.total();
        size < visible && next.size < visible && self.first.start + size == next.start
    }

    /// `[gap, count, bytes by state..., object size, capacity]`; the last two for a lone slab.
    fn numbers(&self, previous_end: u64) -> Vec<u64> {
        let mut numbers = vec![self.first.start - previous_end, self.count];
        numbers.extend(self.mix.0);
        if let (1, Kind::Slab { object_size, capacity, .. }) = (self.count, self.first.kind) {
            numbers.extend([object_size, capacity]);
        }
        numbers
    }
}

/// The runs as an array for map.js. Extents of `visible` bytes or more stay apart.
pub fn to_json(extents: impl Iterator<Item = Extent>, visible: u64) -> serde_json::Value {
    let mut end = 0;
    let rows: Vec<_> = merge(extents, visible)
        .iter()
        .map(|run| {
            let numbers = run.numbers(end);
            end = run.first.start + run.mix.total();
            numbers
        })
        .collect();
    rows.into()
}

fn merge(extents: impl Iterator<Item = Extent>, visible: u64) -> Vec<Run> {
    let mut runs: Vec<Run> = Vec::new();
    for extent in extents {
        if !runs.last().is_some_and(|run| run.can_absorb(&extent, visible)) {
            runs.push(Run { first: extent, count: 0, mix: Mix::default() });
        }
        if let Some(run) = runs.last_mut() {
            run.count += 1;
            run.mix.add(&extent);
        }
    }
    runs
}
