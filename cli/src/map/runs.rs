//! Bounds the size of the page by merging neighbours that are too small to see.

use super::{
    snapshot::{Extent, Kind},
    summary::Mix,
};

/// About the number of pixels along the drawn address range.
const RESOLUTION: usize = 20_000;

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

/// The runs as a JSON array, for page.js.
pub fn to_json(extents: &[Extent]) -> String {
    let mut end = 0;
    let rows: Vec<_> = merge(extents)
        .iter()
        .map(|run| {
            let numbers = run.numbers(end);
            end = run.first.start + run.mix.total();
            numbers
        })
        .collect();
    serde_json::Value::from(rows).to_string()
}

fn merge(extents: &[Extent]) -> Vec<Run> {
    let total: u64 = extents.iter().map(|extent| extent.size).sum();
    let visible = if extents.len() > RESOLUTION { total / RESOLUTION as u64 } else { 0 };
    let mut runs: Vec<Run> = Vec::new();
    for extent in extents {
        let mut run = runs.pop_if(|run| run.can_absorb(extent, visible)).unwrap_or(Run {
            first: *extent,
            count: 0,
            mix: Mix::default(),
        });
        run.count += 1;
        run.mix.add(extent);
        runs.push(run);
    }
    runs
}
