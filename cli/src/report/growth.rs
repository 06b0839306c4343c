//! Finds the sites that rose, when each began to, and whether it has stopped.

use std::{cmp::Reverse, collections::HashMap};

use super::trend::{self, Point, Rise, State};
use crate::{
    files::profile::{Amount, Ending, Stack},
    stacks::{Named, Weighed, by_site},
    symbols::{Frame, Site},
};

const LEAST_PROFILES: usize = 3;
const LEAST_SECONDS: f64 = 2.0;

/// A rise of one site, or of another figure. Times are in seconds since 1970.
#[derive(Clone, Copy)]
pub struct Gain {
    pub state: State,
    pub began: f64,
    pub ended: f64,
    pub bytes: u64,
}

impl Gain {
    /// The latest rise of a figure that is known exactly, in a whole of `scale` bytes.
    pub fn of(course: impl Iterator<Item = (f64, u64)>, scale: u64) -> Option<Self> {
        const LEAST_STEP: u64 = 256 << 10;
        let point = |(time, bytes)| Point { time, bytes: bytes as f64, ..Point::default() };
        let points: Vec<_> = course.map(point).collect();
        let rise = trend::judge(&points, (scale / 64).max(LEAST_STEP) as f64)?;
        Some(Self::between(&points, rise))
    }

    fn between(points: &[Point], Rise { state, from, to }: Rise) -> Self {
        let (from, to) = (points[from], points[to]);
        Self { state, began: from.time, ended: to.time, bytes: (to.bytes - from.bytes) as u64 }
    }

    pub fn is_growing(&self) -> bool {
        self.state == State::Growing
    }
}

pub struct Growth<'a> {
    /// Those that go on come first, and of each state the largest.
    pub rises: Vec<(Site, Gain)>,
    /// What the stacks of the sites that still grow have gained since each began to.
    pub stacks: Vec<Weighed<'a>>,
    pub seconds: f64,
    /// Whether the profiles are too few, or too close, to show that nothing grows.
    pub is_too_short: bool,
}

impl Growth<'_> {
    /// Samples that began late miss the frees of older blocks, so a site that only renews what it holds
    /// seems to grow. That is in doubt unless the live bytes, which `rose` by an exact count, bear it out.
    pub fn bound_by(&mut self, rose: u64) {
        let growing = self.rises.iter().filter(|it| it.1.is_growing());
        if growing.map(|it| it.1.bytes).sum::<u64>() / 2 > rose {
            let growing = self.rises.iter_mut().filter(|it| it.1.is_growing());
            growing.for_each(|it| it.1.state = State::TooShort);
            self.rises.sort_by_key(|it| (it.1.state, Reverse(it.1.bytes)));
            self.stacks.clear();
        }
    }
}

/// `profiles` are one program's, the oldest first. `None` if they cover no stretch of time.
pub fn find<'a>(profiles: &'a [Named]) -> Option<Growth<'a>> {
    let series = series(profiles);
    let [first, .., last] = series[..] else { return None };
    let (mut rises, mut growing) = (Vec::new(), HashMap::new());
    for (site, mut points) in courses(&series) {
        // A site that frees everything on the way out may have grown until then.
        if let [.., before, end] = points[..]
            && last.profile.ending == Some(Ending::Exit)
            && end.bytes < before.bytes / 2.0
        {
            points.pop();
        }
        let Some(rise) = trend::judge(&points, last.profile.interval as f64) else { continue };
        let gain = Gain::between(&points, rise);
        if gain.is_growing() {
            growing.insert(site.clone(), (rise, gain.bytes));
        }
        rises.push((site, gain));
    }
    rises.sort_by(|(a, one), (b, other)| {
        (one.state, Reverse(one.bytes), a).cmp(&(other.state, Reverse(other.bytes), b))
    });
    let seconds = time(last) - time(first);
    let is_too_short = seconds < LEAST_SECONDS || series.len() < LEAST_PROFILES;
    Some(Growth { rises, stacks: gains(&series, growing), seconds, is_too_short })
}

fn time(named: &Named) -> f64 {
    named.profile.origin.time.unwrap_or_default()
}

/// The profiles that show the program at work, and not freeing everything on its way out.
fn series<'a, 'p>(profiles: &'a [Named<'p>]) -> Vec<&'a Named<'p>> {
    let mut series: Vec<_> =
        profiles.iter().filter(|it| it.profile.origin.time.is_some()).collect();
    if series.iter().filter(|named| !named.profile.is_of_peak()).count() >= 2 {
        series.retain(|named| !named.profile.is_of_peak());
    }
    // The newest profile may be there a second time, as an earlier one. That is not another look.
    let span = series.first().zip(series.last()).map_or(0.0, |(a, b)| time(b) - time(a));
    series.reverse();
    series.dedup_by(|earlier, later| time(later) - time(earlier) <= span / 200.0);
    series.reverse();
    if let [_, .., before, last, end] = series[..]
        && end.profile.is_at_exit()
        && last.profile.live_bytes() < before.profile.live_bytes() / 2
        && end.profile.live_bytes() < last.profile.live_bytes() / 2
    {
        series.truncate(series.len() - 2);
    }
    series
}

/// A forked process's total counts from the fork.
fn freed(stack: &Stack) -> Amount {
    let own = stack.live.bytes - stack.inherited.bytes;
    Amount { bytes: stack.total.bytes.saturating_sub(own), blocks: 0 }
}

fn courses(series: &[&Named]) -> HashMap<Site, Vec<Point>> {
    let blank: Vec<_> =
        series.iter().map(|named| Point { time: time(named), ..Point::default() }).collect();
    let mut courses: HashMap<Site, Vec<Point>> = HashMap::new();
    let freed_by = |named: &Named| -> HashMap<_, _> {
        by_site(named.stacks(freed), 1).into_iter().map(|(site, it)| (site, it.bytes)).collect()
    };
    let at_first = freed_by(series[0]);
    for (index, named) in series.iter().enumerate() {
        let by_now = freed_by(named);
        for (site, live) in by_site(named.stacks(|stack| stack.live), 1) {
            let [before, now] = [&at_first, &by_now].map(|it| it.get(&site).copied().unwrap_or(0));
            let freed = now.saturating_sub(before);
            // Large blocks are counted exactly, but come and go whole.
            let step = named.profile.interval.max(live.bytes / live.blocks.max(1));
            let point = &mut courses.entry(site).or_insert_with(|| blank.clone())[index];
            (point.bytes, point.freed) = (live.bytes as f64, freed as f64);
            point.error = (live.bytes.min(freed) as f64 * step as f64).sqrt();
        }
    }
    courses
}

/// Divides each site's gain among its stacks that rose, so that they add up to it.
fn gains<'a>(series: &[&'a Named], mut sites: HashMap<Site, (Rise, u64)>) -> Vec<Weighed<'a>> {
    let mut changes: HashMap<Vec<&Frame>, [Amount; 2]> = HashMap::new();
    for (index, named) in series.iter().enumerate() {
        if sites.values().all(|(rise, _)| index != rise.from && index != rise.to) {
            continue;
        }
        for (frames, amount) in named.stacks(|stack| stack.live) {
            let ends = sites.get(&Site::of(&frames, 1)).map(|(rise, _)| [rise.from, rise.to]);
            if let Some(end) = ends.and_then(|ends| ends.iter().position(|&it| it == index)) {
                changes.entry(frames).or_default()[end].add(amount);
            }
        }
    }
    let gain = |[before, after]: [Amount; 2]| Amount {
        bytes: after.bytes.saturating_sub(before.bytes),
        blocks: after.blocks.saturating_sub(before.blocks),
    };
    let mut stacks: Vec<_> = changes.into_iter().map(|(it, ends)| (it, gain(ends))).collect();
    stacks.sort_by(|a, b| (Reverse(a.1.bytes), &a.0).cmp(&(Reverse(b.1.bytes), &b.0)));
    // What some stacks of a site lost is taken from those that gained the least.
    stacks.retain_mut(|(frames, amount)| {
        let Some((_, left)) = sites.get_mut(&Site::of(frames, 1)) else { return false };
        amount.bytes = amount.bytes.min(*left);
        *left -= amount.bytes;
        amount.bytes > 0
    });
    stacks
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rise_that_the_exact_count_does_not_bear_out_is_in_doubt() {
        let state_if_live_rose = |bytes| {
            let gain = Gain { state: State::Growing, began: 0.0, ended: 30.0, bytes: 100 };
            let rises = vec![(Site::of(&[], 1), gain)];
            let mut growth =
                Growth { rises, stacks: Vec::new(), seconds: 30.0, is_too_short: false };
            growth.bound_by(bytes);
            growth.rises[0].1.state
        };
        assert_eq!([5, 80].map(state_if_live_rose), [State::TooShort, State::Growing]);
    }
}
