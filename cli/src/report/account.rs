//! What is not malloc's, by kind, and what all the processes cost together.

use super::growth::Gain;
use crate::{
    files::statistics::Reading,
    run::record::{self, ServiceReading},
};

/// A kind of memory that is not malloc's.
pub struct Kind {
    pub name: &'static str,
    pub last: u64,
    pub highest: u64,
    pub gain: Option<Gain>,
}

pub struct Outside {
    /// When `last` was read.
    pub time: f64,
    pub rss: u64,
    pub kinds: [Kind; 4],
}

impl Outside {
    /// `heap` is the process's own account. The heap is anonymous memory too, so only the moments
    /// that both cover can tell it from the rest.
    pub fn new(outside: &[record::Reading], heap: &[Reading]) -> Option<Self> {
        let with_heap = |it: &record::Reading| Some((*it, resident_at(heap, it.time)?));
        let rows: Vec<_> = outside.iter().filter_map(with_heap).collect();
        let (last, largest_heap) = (rows.last()?, rows.iter().map(|row| row.1).max()?);
        let kind = |name, scale: u64, bytes: fn(&(record::Reading, u64)) -> u64| {
            let highest = rows.iter().map(bytes).max().unwrap_or(0);
            let course = rows.iter().map(|row| (row.0.time, bytes(row)));
            Kind { name, last: bytes(last), highest, gain: Gain::of(course, scale.max(highest)) }
        };
        let kinds = [
            kind("stacks", 0, |row| row.0.stacks),
            kind("code and files", 0, |row| row.0.files),
            kind("shared memory", 0, |row| row.0.shared),
            // Our own tables grow with the heap, and the two accounts are of different moments.
            kind("anonymous mappings", largest_heap, |row| row.0.anonymous.saturating_sub(row.1)),
        ];
        Some(Self { time: last.0.time, rss: last.0.rss, kinds })
    }

    /// The most that stacks, files and shared memory came to.
    pub fn not_anonymous(&self) -> u64 {
        let [others @ .., _anonymous] = &self.kinds;
        others.iter().map(|kind| kind.highest).sum()
    }

    pub fn total(&self) -> u64 {
        self.kinds.iter().map(|kind| kind.last).sum()
    }
}

/// The latest rise of all that is not malloc's, by the process's own account.
pub fn undivided_gain(heap: &[Reading]) -> Option<Gain> {
    let course = heap.iter().map(|it| (it.time, it.rss.saturating_sub(it.resident)));
    Gain::of(course, heap.iter().map(|it| it.rss).max()?)
}

/// The more of the two readings around `time`, lest the heap's growth be blamed on the rest.
fn resident_at(heap: &[Reading], time: f64) -> Option<u64> {
    let next = heap.partition_point(|reading| reading.time < time);
    let (after, before) = (heap.get(next)?, heap[next.saturating_sub(1)]);
    Some(if after.time == time { after.resident } else { after.resident.max(before.resident) })
}

/// The reading at which all the processes together had the most.
pub fn fullest<'a>(
    service: impl IntoIterator<Item = &'a ServiceReading>,
) -> Option<&'a ServiceReading> {
    service.into_iter().max_by_key(|reading| reading.pss)
}

/// The cgroup's highest charge, and its limit then.
pub fn highest_charge(service: &[ServiceReading]) -> Option<(u64, Option<u64>)> {
    service.iter().filter_map(|it| Some((it.cgroup_charge?, it.cgroup_limit))).max()
}

/// A process's reading nearest to `time`, if it was running then.
pub fn reading_at(outside: &[record::Reading], time: f64) -> Option<&record::Reading> {
    let was_running = (outside.first()?.time..=outside.last()?.time).contains(&time);
    let distance = |reading: &record::Reading| (reading.time - time).abs();
    outside.iter().min_by(|a, b| distance(a).total_cmp(&distance(b))).filter(|_| was_running)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// The last size of each kind, and whether it grows, in a process whose heap grows by `heap`
    /// MiB a second and its own mappings by `mapped`. It is killed after its last report.
    fn kinds(heap: u64, mapped: u64) -> [(u64, bool); 4] {
        let told = |time: u64| {
            let resident = heap * time * MIB;
            Reading { time: time as f64, rss: 0, resident, live: 0, cached: 0, idle: None }
        };
        let seen = |time: u64| record::Reading {
            time: time as f64,
            stacks: time * MIB,
            files: 5 * MIB,
            shared: time.min(4) * 10 * MIB,
            anonymous: (heap + mapped) * time * MIB,
            ..Default::default()
        };
        let (seen, told): (Vec<_>, Vec<_>) =
            ((0..30).map(seen).collect(), (0..=20).map(told).collect());
        let kinds = Outside::new(&seen, &told).unwrap().kinds;
        kinds.map(|kind| (kind.last / MIB, kind.gain.is_some_and(|gain| gain.is_growing())))
    }

    #[test]
    fn the_kinds_that_grow_are_told_from_the_heap_and_from_each_other() {
        assert_eq!(kinds(50, 0), [(20, true), (5, false), (40, false), (0, false)]);
        assert_eq!(kinds(2, 3), [(20, true), (5, false), (40, false), (60, true)]);
    }
}
