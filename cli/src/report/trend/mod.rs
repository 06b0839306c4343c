//! Judges whether a figure that is known only roughly, and at a few moments, is still rising.
//!
//! The course is cut into straight stretches wherever it bends by more than its error explains.
//! The last stretches then say when the latest rise began, and whether it has ended.

#[cfg(test)]
mod tests;

/// A change of so many standard deviations is not chance.
const CERTAIN: f64 = 3.0;
/// One of so many is enough to withhold a verdict.
const DOUBTFUL: f64 = 2.0;
/// A rise of fewer samples is no sign of anything.
const LEAST_SAMPLES: f64 = 3.0;
/// Any program rises for a moment.
const LEAST_SECONDS: f64 = 1.0;
/// So many points without a fall show that a figure does not swing.
const STEADY_POINTS: usize = 5;
/// So many jumps are a staircase, in which a pause may be `LONGEST_PAUSE` times any before it.
const LEAST_JUMPS: usize = 3;
const LONGEST_PAUSE: f64 = 2.5;
/// A rise that is so many times slower than the one before it is another.
const SLOWER: f64 = 3.0;

#[derive(Clone, Copy, Default)]
pub struct Point {
    pub time: f64,
    pub bytes: f64,
    /// The standard deviation of `bytes`, if all of it came and went between two points.
    pub error: f64,
    /// All that has been freed since the first point, where that is known.
    pub freed: f64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub enum State {
    Growing,
    TooShort,
    Stopped,
}

/// The latest rise that has not been undone, between two points by their indices.
#[derive(Clone, Copy, PartialEq, Debug)]
pub struct Rise {
    pub state: State,
    pub from: usize,
    pub to: usize,
}

/// `points` are in order of time. `sample` is the bytes that one sample stands for.
pub fn judge(points: &[Point], sample: f64) -> Option<Rise> {
    let last = points.len().checked_sub(1)?;
    let recent = recent(points);
    let is_swing_known = recent.iter().filter(|it| it.bytes > 0.0).count() >= STEADY_POINTS;
    let course = Course { points, sample, swing: swing(recent), is_swing_known };
    let mut stretches = Vec::new();
    course.cut(0, last, &mut stretches);
    let fall = stretches.iter().rposition(|&(from, to)| course.exceeds(from, to, CERTAIN));
    let rises = stretches[fall.map_or(0, |index| index + 1)..].iter().copied();
    let rises = course.joined(rises.filter(|&(from, to)| course.rises(from, to)));
    let &(from, to) = rises.last()?;
    if let Some(rise) = course.until_evicting(rises[0].0) {
        return Some(rise);
    }
    // A rise that slows down again and again has no pauses, and is no staircase.
    let is_slowing = rises.len() > 1 && rises.windows(2).all(|pair| pair[0].1 == pair[1].0);
    let stairs = course.staircase(&rises).filter(|_| !is_slowing);
    let rise = match stairs.or_else(|| course.staircase(&course.leaps())) {
        Some(from) => Rise { state: State::Growing, from, to: last },
        None if is_slowing && course.is_levelling_off(rises[0].0, from) => {
            Rise { state: State::Stopped, from: rises[0].0, to }
        }
        None if to == last => course.up_to_the_end(from),
        None => course.after(from, to),
    };
    course.is_new_height(rise).then_some(rise)
}

/// The last two thirds of the run. An early burst says little about the end.
fn recent(points: &[Point]) -> &[Point] {
    let [first, .., last] = points else { return points };
    &points[points.partition_point(|it| 3.0 * (it.time - first.time) < last.time - first.time)..]
}

/// The deepest fall.
fn swing(points: &[Point]) -> f64 {
    let (mut highest, mut deepest) = (0.0_f64, 0.0_f64);
    for point in points {
        highest = highest.max(point.bytes);
        deepest = deepest.max(highest - point.bytes);
    }
    deepest
}

/// From one point to another, by their indices.
type Stretch = (usize, usize);

struct Course<'a> {
    points: &'a [Point],
    sample: f64,
    swing: f64,
    /// Whether there are enough points for `swing` to be the worst that happens.
    is_swing_known: bool,
}

impl Course<'_> {
    fn gain(&self, from: usize, to: usize) -> f64 {
        self.points[to].bytes - self.points[from].bytes
    }

    fn seconds(&self, from: usize, to: usize) -> f64 {
        self.points[to].time - self.points[from].time
    }

    /// The swings that were seen bound it both ways: a load that varies adds to the sampling
    /// error, and blocks that stay are the same samples at every point.
    fn variance(&self, index: usize) -> f64 {
        let most = if self.is_swing_known { 2.0 * self.swing } else { f64::INFINITY };
        self.points[index].error.clamp(self.swing / CERTAIN, most).powi(2)
    }

    fn exceeds(&self, higher: usize, lower: usize, deviations: f64) -> bool {
        let error = (self.variance(higher) + self.variance(lower)).sqrt();
        self.gain(lower, higher) >= (deviations * error).max(LEAST_SAMPLES * self.sample)
    }

    /// A bend lies between two points, so a long stretch may owe its first step to the one before.
    fn rises(&self, from: usize, to: usize) -> bool {
        self.exceeds(to, from, CERTAIN) && (to - from <= 2 || self.exceeds(to, from + 1, DOUBTFUL))
    }

    /// How far `index` lies above the line from `from` to `to`, in standard deviations.
    fn bend(&self, from: usize, index: usize, to: usize) -> f64 {
        let (part, gain) =
            (self.seconds(from, index) / self.seconds(from, to), self.gain(from, to));
        // Samples of an even rise arrive by chance.
        let variance = self.sample * (gain.abs() * part * (1.0 - part) + self.sample / 4.0)
            + self.variance(index)
            + self.variance(from) * (1.0 - part).powi(2)
            + self.variance(to) * part.powi(2);
        (self.gain(from, index) - part * gain) / variance.sqrt()
    }

    fn cut(&self, from: usize, to: usize, stretches: &mut Vec<Stretch>) {
        let bends = (from + 1..to).map(|index| (self.bend(from, index, to).abs(), index));
        match bends.max_by(|a, b| a.0.total_cmp(&b.0)) {
            Some((bend, index)) if bend >= CERTAIN => {
                self.cut(from, index, stretches);
                self.cut(index, to, stretches);
            }
            _ => stretches.push((from, to)),
        }
    }

    /// By least squares.
    fn slope(&self, from: usize, to: usize) -> f64 {
        let points = &self.points[from..=to];
        let middle = points.iter().map(|it| it.time).sum::<f64>() / points.len() as f64;
        let moment = |of: &dyn Fn(&Point) -> f64| -> f64 {
            points.iter().map(|it| (it.time - middle) * of(it)).sum()
        };
        moment(&|it| it.bytes) / moment(&|it| it.time - middle)
    }

    /// Rising stretches that touch become one.
    fn joined(&self, stretches: impl Iterator<Item = Stretch>) -> Vec<Stretch> {
        let mut all: Vec<Stretch> = Vec::new();
        for (from, to) in stretches {
            match all.last_mut() {
                Some(last)
                    if last.1 == from
                        && SLOWER * self.slope(from, to) > self.slope(last.0, last.1) =>
                {
                    last.1 = to;
                }
                _ => all.push((from, to)),
            }
        }
        all
    }

    /// The steps by which a table grows, a third or more at a time, with nothing in between.
    fn leaps(&self) -> Vec<Stretch> {
        let steps = (1..self.points.len()).map(|to| (to - 1, to));
        let changes: Vec<_> = steps.filter(|&(from, to)| self.gain(from, to) != 0.0).collect();
        let is_leap = |&(from, to): &Stretch| 3.0 * self.gain(from, to) >= self.points[from].bytes;
        let is_table = changes.iter().all(is_leap)
            && changes.last().is_some_and(|&(from, to)| self.exceeds(to, from, CERTAIN))
            && changes.windows(2).any(|pair| pair[0].1 != pair[1].0);
        if is_table { changes } else { Vec::new() }
    }

    /// Where it began, if the rises come again and again and the next is not overdue.
    fn staircase(&self, rises: &[Stretch]) -> Option<usize> {
        // Any program starts in a few quick steps.
        let run = self.seconds(0, self.points.len() - 1);
        let rises = &rises[rises.partition_point(|it| self.seconds(0, it.1) < run / 20.0)..];
        let pauses = rises.windows(2).map(|pair| self.seconds(pair[0].1, pair[1].1));
        let pause = self.seconds(rises.last()?.1, self.points.len() - 1);
        let is_due = pause <= LONGEST_PAUSE * pauses.fold(0.0, f64::max);
        (rises.len() >= LEAST_JUMPS && is_due).then_some(rises[0].0)
    }

    /// A cache frees nothing until it is full, and then as much as it allocates. The first frees
    /// show that long before its size does.
    fn until_evicting(&self, from: usize) -> Option<Rise> {
        let last = self.points.len() - 1;
        let to = self.points.iter().position(|it| it.freed > 0.0).filter(|&to| to > from + 1)?;
        let (gain, freed) = (self.gain(to, last), self.points[last].freed - self.points[to].freed);
        let error = (self.sample * (gain.abs() + 2.0 * freed)).sqrt();
        let is_full = self.gain(from, to - 1) >= self.points[last].bytes / 2.0
            && self.points[last].bytes >= self.points[to - 1].bytes / 2.0
            && 4.0 * self.points[last].freed >= self.gain(to - 1, last)
            && gain <= CERTAIN * error;
        let state =
            if freed >= LEAST_SAMPLES * self.sample { State::Stopped } else { State::TooShort };
        (is_full && self.exceeds(to, from, CERTAIN)).then_some(Rise { state, from, to })
    }

    /// A rise that no certain bend parts from the last point.
    fn up_to_the_end(&self, from: usize) -> Rise {
        let to = self.points.len() - 1;
        let rise = |state, to| Rise { state, from, to };
        let steps = (from..to).filter(|&index| self.gain(index, index + 1) > 0.0).count();
        if steps < 2 || self.seconds(from, to) < LEAST_SECONDS {
            return rise(State::TooShort, to);
        }
        // A small pool's noise can hide the bend at which it was full, but not its level since.
        let overall = self.gain(from, to) / self.seconds(from, to);
        let is_recent = |&index: &usize| 4.0 * self.seconds(from, index) >= self.seconds(from, to);
        let recent = (from..to).find(is_recent).filter(|index| to - index >= STEADY_POINTS);
        if let Some(recent) = recent.filter(|&index| SLOWER * self.slope(index, to) < overall) {
            return rise(State::Stopped, recent);
        }
        // A pool whose blocks come and go slowly wanders further than its falls have shown.
        let halfway = (from..to).rfind(|&it| self.seconds(from, it) <= self.seconds(it, to));
        if let Some(halfway) = halfway.filter(|&it| self.swing > 0.0 && self.has_settled(it, to)) {
            return rise(State::Stopped, halfway);
        }
        let is_level = |index| !self.exceeds(to, index, DOUBTFUL / 2.0);
        let may_have_stopped =
            (from + 1..to).any(|index| self.bend(from, index, to) >= DOUBTFUL && is_level(index));
        rise(if may_have_stopped { State::TooShort } else { State::Growing }, to)
    }

    /// Whether a rise that has `slowed` is a pool's last approach to its size. A leak under less load
    /// still keeps as much for each byte that it frees.
    fn is_levelling_off(&self, began: usize, slowed: usize) -> bool {
        let last = self.points.len() - 1;
        let late = (slowed + last) / 2;
        let kept =
            |from| self.gain(from, last) / (self.points[last].freed - self.points[from].freed);
        self.has_settled(late, last) && SLOWER * kept(late) < kept(began)
    }

    /// Whether a gain is within the whole sampling error, and small beside both the size and what
    /// was freed meanwhile.
    fn has_settled(&self, from: usize, to: usize) -> bool {
        let (gain, from, to) = (self.gain(from, to), self.points[from], self.points[to]);
        gain < DOUBTFUL * from.error.hypot(to.error)
            && 4.0 * gain < to.bytes.min(to.freed - from.freed)
    }

    /// A rise that ended before the last point, unless it only slowed down.
    fn after(&self, from: usize, to: usize) -> Rise {
        let last = self.points.len() - 1;
        if self.exceeds(last, to + 1, DOUBTFUL) {
            Rise { state: State::TooShort, from, to: last }
        } else {
            Rise { state: State::Stopped, from, to }
        }
    }

    /// A figure that rises and falls by turns has not grown by climbing back.
    fn is_new_height(&self, Rise { from, to, .. }: Rise) -> bool {
        let is_lasting = self.seconds(from, to) > self.seconds(0, from);
        is_lasting || (0..from).all(|earlier| self.exceeds(to, earlier, DOUBTFUL))
    }
}
