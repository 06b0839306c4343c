//! The judge, on simulated call sites whose truth is known, stopped at random moments.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use super::*;

/// Sizes here are in samples.
const SAMPLE: f64 = 1.0;

struct Dice(u64);

impl Dice {
    fn between(&mut self, least: f64, most: f64) -> f64 {
        self.0 += 1;
        let bits = BuildHasherDefault::<DefaultHasher>::default().hash_one(self.0);
        least + (most - least) * (bits >> 11) as f64 / (1u64 << 53) as f64
    }

    fn of_any_order(&mut self, least: f64, most: f64) -> f64 {
        self.between(least.ln(), most.ln()).exp()
    }

    fn exponential(&mut self, mean: f64) -> f64 {
        -mean * (1.0 - self.between(0.0, 1.0)).ln()
    }
}

/// The birth, death and size of each sample of a site, in a run that is planned to last 1.
struct Site {
    dice: Dice,
    samples: Vec<(f64, f64, f64)>,
}

impl Site {
    /// Allocates `rate` samples a run, by chance, from `from` until `to`.
    fn allocate(&mut self, from: f64, to: f64, rate: f64, death: impl Fn(f64, &mut Dice) -> f64) {
        let mut time = from + self.dice.exponential(1.0 / rate);
        while time < to {
            self.samples.push((time, death(time, &mut self.dice), SAMPLE));
            time += self.dice.exponential(1.0 / rate);
        }
    }

    fn keep(&mut self, from: f64, to: f64, size: f64) {
        self.allocate(from, to, size / (to - from), |_, _| f64::INFINITY);
    }

    fn pool(&mut self, size: f64) {
        self.allocate(0.0, 1.0, size / 0.02, |time, dice| time + dice.exponential(0.02));
    }

    /// As `growth` makes it from a profile.
    fn point(&self, time: f64, seconds: f64) -> Point {
        let born = || self.samples.iter().filter(|it| it.0 <= time);
        let live: f64 = born().filter(|it| it.1 > time).map(|it| it.2).sum();
        let freed = born().map(|it| it.2).sum::<f64>() - live;
        Point { time: time * seconds, bytes: live, error: (live.min(freed) * SAMPLE).sqrt(), freed }
    }
}

/// Fills in the site, given its size and a moment in mid-run. Gives the time in which it grows.
type Scene = fn(&mut Site, f64, f64) -> (f64, f64);

const NEVER: (f64, f64) = (0.0, 0.0);
const SCENES: [(&str, Scene); 13] = [
    ("a leak", |site, size, _| {
        site.keep(0.0, 1.0, size);
        (0.0, 1.0)
    }),
    ("a late leak", |site, size, turn| {
        site.keep(turn, 1.0, size);
        (turn, 1.0)
    }),
    ("a leak on one path of many", |site, size, _| {
        site.keep(0.0, 1.0, size);
        site.allocate(0.0, 1.0, 3.0 * size, |time, _| time + 1e-4);
        (0.0, 1.0)
    }),
    ("a leak among requests", |site, size, _| {
        site.keep(0.0, 1.0, size);
        site.pool(size / 20.0);
        (0.0, 1.0)
    }),
    ("a leak after a large start", |site, size, turn| {
        site.keep(0.0, 0.02, 2.0 * size);
        site.keep(turn, 1.0, size);
        (turn, 1.0)
    }),
    ("a table that doubles", |site, size, _| {
        let table = |share: f64| (share / 2.0, share, size * share);
        site.samples.extend((-1..8).map(|power| table(0.5_f64.powi(power))));
        (0.0, 1.0)
    }),
    ("a cache that fills", |site, size, turn| {
        site.keep(0.0, turn, size);
        (0.0, turn)
    }),
    ("a cache that fills and then evicts", |site, size, turn| {
        site.allocate(0.0, 1.0, size / turn, |time, _| time + turn);
        (0.0, turn)
    }),
    ("requests", |site, size, _| {
        site.pool(size / 4.0);
        NEVER
    }),
    ("sessions that come and go slowly", |site, size, _| {
        site.allocate(0.0, 1.0, size / 2.0 / 0.1, |time, dice| time + dice.exponential(0.1));
        (0.0, 0.3)
    }),
    ("batches", |site, size, turn| {
        let period = turn / 4.0;
        site.allocate(0.0, 1.0, size / 4.0 / period, |time, _| (time / period).ceil() * period);
        (0.0, period)
    }),
    ("a burst", |site, size, turn| {
        site.allocate(turn / 2.0, turn, 2.0 * size / turn, |_, _| turn);
        (turn / 2.0, turn)
    }),
    ("one allocation", |site, size, turn| {
        site.samples.push((turn, f64::INFINITY, size));
        (turn, turn)
    }),
];

#[derive(Clone, Copy, PartialEq)]
enum Mark {
    Right,
    /// "Too short to tell", of a site that began or ceased to grow in the run's last quarter.
    Excused,
    Wrong,
}

/// A site of 20 to 200 MiB at the default interval, in a run of 10 s to a day.
fn trial(scene: Scene, seed: u64) -> Mark {
    let mut site = Site { dice: Dice(seed << 32), samples: Vec::new() };
    let (size, turn) = (site.dice.of_any_order(40.0, 400.0), site.dice.between(0.2, 0.8));
    let (began, ended) = scene(&mut site, size, turn);
    let (seconds, stop) = (site.dice.of_any_order(10.0, 86_400.0), site.dice.between(0.3, 1.0));
    // The library keeps 16 profiles, closer together towards the end.
    let mut times: Vec<_> = (0..16)
        .map(|slot| 3_f64.powf(1.0 - (f64::from(slot) + site.dice.between(0.0, 0.9)) / 16.0))
        .map(|age| stop * (3.0 - age) / 2.0)
        .collect();
    times[0] = 0.0;
    times.push(stop);
    let points: Vec<_> = times.iter().map(|&time| site.point(time, seconds)).collect();

    let has_just = |time: f64| (0.75 * stop..=stop).contains(&time);
    match judge(&points, SAMPLE).map(|rise| rise.state) {
        Some(State::TooShort) if has_just(began) || has_just(ended) => Mark::Excused,
        Some(State::TooShort) => Mark::Wrong,
        state if (state == Some(State::Growing)) == (began..ended).contains(&stop) => Mark::Right,
        _ => Mark::Wrong,
    }
}

#[test]
fn nineteen_verdicts_in_twenty_are_right() {
    const TRIALS: u64 = 100;
    let mut wrong = 0;
    for (name, scene) in SCENES {
        let marks: Vec<_> = (0..TRIALS).map(|seed| trial(scene, seed)).collect();
        let count = |mark| marks.iter().filter(|&&it| it == mark).count() as u64;
        println!("{name}: {} wrong, {} too short", count(Mark::Wrong), count(Mark::Excused));
        assert!(count(Mark::Wrong) <= TRIALS / 5, "{name}");
        wrong += count(Mark::Wrong);
    }
    assert!(wrong <= SCENES.len() as u64 * TRIALS / 20, "{wrong}");
}

/// With many samples, each of its bends is certain.
#[test]
fn a_finely_sampled_pool_that_fills_ever_more_slowly_is_no_leak() {
    let is_growing = |size: f64, leak: f64| {
        let point = |second: u32| {
            let time = f64::from(second);
            let bytes = size * (1.0 - (-time / 2.0).exp());
            let freed = size * time / 2.0 - bytes;
            Point { time, bytes: bytes + leak * time, error: bytes.min(freed).sqrt(), freed }
        };
        judge(&Vec::from_iter((1..=12).map(point)), SAMPLE).unwrap().state == State::Growing
    };
    for size in [300.0, 1000.0, 4000.0, 10_000.0, 40_000.0] {
        assert_eq!([0.0, size / 10.0].map(|leak| is_growing(size, leak)), [false, true], "{size}");
    }
}

#[test]
fn a_leak_on_one_path_still_grows_when_the_load_falls() {
    let point = |second: u32| {
        let time = f64::from(second);
        let bytes = 20.0 * time.min(10.0) + 3.0 * (time - 10.0).max(0.0);
        Point { time, bytes, error: bytes.sqrt(), freed: 9.0 * bytes }
    };
    let rise = judge(&Vec::from_iter((1..=20).map(point)), SAMPLE);
    assert_eq!(rise.unwrap().state, State::Growing);
}

#[test]
fn a_rise_has_a_beginning_and_perhaps_an_end() {
    let rise = |course: &[u32]| {
        let point = |(time, &bytes)| Point {
            time: f64::from(time),
            bytes: f64::from(bytes),
            ..Point::default()
        };
        let points: Vec<_> = (0_u32..).zip(course).map(point).collect();
        judge(&points, SAMPLE).map(|rise| (rise.state, rise.from, rise.to))
    };
    use State::*;
    assert_eq!(rise(&[10, 20, 30, 40, 50]), Some((Growing, 0, 4)), "a leak");
    assert_eq!(rise(&[9, 9, 9, 9, 9, 9, 9, 9, 29, 49]), Some((Growing, 7, 9)), "a late leak");
    assert_eq!(rise(&[10, 50, 90, 90, 90, 90]), Some((Stopped, 0, 2)), "a cache that has filled");
    assert_eq!(rise(&[0, 0, 0, 0, 64, 64, 64]), Some((Stopped, 3, 4)), "one allocation");
    assert_eq!(rise(&[0, 0, 0, 0, 0, 64]), Some((TooShort, 4, 5)), "or the start of a leak");
    let start_and_exit = [&[0, 50, 50, 99][..], &[99; 100], &[150]].concat();
    assert_eq!(rise(&start_and_exit), Some((TooShort, 103, 104)), "no staircase");
    assert_eq!(rise(&[10, 20]), Some((TooShort, 0, 1)), "all that two points can show");
    assert_eq!(rise(&[100, 108, 95, 97, 110, 92, 104]), None, "noise");
    assert_eq!(rise(&[0, 20, 40, 60, 40, 20, 0]), None, "a burst");
    assert_eq!([rise(&[]), rise(&[7])], [None; 2]);
}
