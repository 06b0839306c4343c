//! Finds what kept growing, as against what grew at first or only rose and fell.

use std::collections::HashMap;

use crate::{
    files::profile::Amount,
    stacks::{Named, Weighed, by_site},
    symbols::{Frame, Site},
};

/// A rise of fewer samples is no sign of anything.
const LEAST_SAMPLES: u64 = 2;
/// A rise of so many standard deviations counts although the way there was uneven.
const DEVIATIONS: f64 = 3.0;

pub struct Growth<'a> {
    /// What each stack gained between the first profile and the last.
    pub stacks: Vec<Weighed<'a>>,
    pub seconds: f64,
    pub profiles: usize,
}

/// `profiles` are one process's, the oldest first. `None` if they cover no stretch of time.
pub fn find<'a>(profiles: &'a [Named]) -> Option<Growth<'a>> {
    let series = series(profiles);
    let (first, last) = (series.first()?, series.last()?);
    let seconds = time(last) - time(first);
    if seconds <= 0.0 {
        return None;
    }
    let is_early = |named: &&Named| time(named) <= time(first) + seconds / 2.0;
    let middle = series.iter().rposition(is_early)?;

    let mut courses: HashMap<Site, Vec<u64>> = HashMap::new();
    for (index, named) in series.iter().enumerate() {
        for (site, amount) in by_site(named.stacks(|stack| stack.live), 1) {
            courses.entry(site).or_insert_with(|| vec![0; series.len()])[index] = amount.bytes;
        }
    }
    courses.retain(|_, course| keeps_growing(course, middle, last.profile.interval));

    let mut gains: HashMap<Vec<&Frame>, Amount> = HashMap::new();
    for (frames, amount) in last.stacks(|stack| stack.live) {
        if courses.contains_key(&Site::of(&frames, 1)) {
            gains.entry(frames).or_default().add(amount);
        }
    }
    for (frames, before) in first.stacks(|stack| stack.live) {
        if let Some(gain) = gains.get_mut(&frames) {
            gain.bytes = gain.bytes.saturating_sub(before.bytes);
            gain.blocks = gain.blocks.saturating_sub(before.blocks);
        }
    }
    let stacks = gains.into_iter().filter(|(_, gain)| gain.bytes > 0).collect();
    Some(Growth { stacks, seconds, profiles: series.len() })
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
    for _ in 0..2 {
        if let [_, .., before, last] = series[..]
            && last.profile.live_bytes() < before.profile.live_bytes()
            && (last.profile.is_at_exit()
                || last.profile.live_bytes() < before.profile.live_bytes() / 2)
        {
            series.pop();
        }
    }
    series
}

/// Whether a site's live bytes rose through the half of `course` that starts at `middle`.
fn keeps_growing(course: &[u64], middle: usize, interval: u64) -> bool {
    let (first, halfway, last) = (course[0], course[middle], course[course.len() - 1]);
    let rise = last.saturating_sub(halfway);
    let steps = || course[middle..].windows(2);
    let falls = steps().map(|step| step[0].saturating_sub(step[1])).fold(0, u64::saturating_add);
    let deviation = ((halfway as f64 + last as f64) * interval as f64).sqrt();
    let is_steady = falls <= rise / 2 || rise as f64 > DEVIATIONS * deviation;
    let rises = course.windows(2).filter(|step| step[1] > step[0]).count();
    let is_repeated = rises >= 2 || course.len() == 2;
    rise >= interval.saturating_mul(LEAST_SAMPLES) && last > first && is_steady && is_repeated
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_lasting_rise_counts() {
        let grows = |course: &[u64]| keeps_growing(course, (course.len() - 1) / 2, 1);
        assert!(grows(&[1, 2, 3, 4, 5, 6, 7]), "a leak");
        assert!(grows(&[8, 8, 16, 16, 16, 32, 32]), "a table that doubles");
        assert!(grows(&[100, 200, 300, 400, 600, 450, 650]), "a leak under churn");
        assert!(grows(&[10, 20]), "all that two profiles can show");
        assert!(!grows(&[10, 50, 90, 90, 90, 90, 90]), "a cache that has filled");
        assert!(!grows(&[100, 108, 95, 97, 110, 92, 104]), "the noise of sampling");
        assert!(!grows(&[0, 0, 0, 0, 0, 64, 64]), "one allocation");
        assert!(!grows(&[0, 20, 40, 60, 40, 20, 0]), "a burst");
    }
}
