//! Which allocations are sampled, and what each stands for.
//!
//! The bytes that a thread allocates are cut into windows of `interval`, and one byte of each
//! window is picked at random. Every byte is equally likely to be picked, so a pick stands for
//! `interval` bytes without bias, and no rhythm of the program can fall in step with the picks.
//! Unlike independent picks, these cannot bunch up, which makes the estimates tighter.

use crate::process::observer::Countdown;

/// Passes a block of `size` bytes, and returns the bytes that it stands for. `random` gives a
/// number below `interval`.
pub fn weigh(
    countdown: &mut Countdown,
    mut size: usize,
    interval: usize,
    mut random: impl FnMut() -> usize,
) -> usize {
    // It is certain to hold a pick, so it can stand for exactly itself.
    if size / 2 >= interval {
        return size;
    }
    // `after_sample` counts from the pick to the end of its window, and so is never 0 once drawn.
    let mut next_window = |from: Countdown| {
        let pick = random();
        Countdown {
            until_sample: from.after_sample.saturating_add(pick),
            after_sample: interval - pick,
        }
    };
    if countdown.after_sample == 0 {
        *countdown = next_window(*countdown);
    }
    let mut weight = 0;
    while size > countdown.until_sample {
        size -= countdown.until_sample;
        weight += interval;
        *countdown = next_window(*countdown);
    }
    countdown.until_sample -= size;
    weight
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: usize = 1000;

    /// The estimate for each of `sizes`, over `threads` that allocate them all `rounds` times.
    fn assert_unbiased(sizes: &[usize], threads: usize, rounds: usize) {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut estimates = vec![0; sizes.len()];
        for _ in 0..threads {
            let mut countdown = Countdown::default();
            for (i, &size) in (0..rounds).flat_map(|_| sizes.iter().enumerate()) {
                estimates[i] += weigh(&mut countdown, size, INTERVAL, || rng.usize(..INTERVAL));
            }
        }
        for (estimate, size) in estimates.into_iter().zip(sizes) {
            let ratio = estimate as f64 / (size * threads * rounds) as f64;
            assert!((ratio - 1.0).abs() < 0.02, "size {size}: {ratio}");
        }
    }

    #[test]
    fn every_size_is_estimated_without_bias() {
        assert_unbiased(&[30, 400, 999, 1000, 1999, 2000, 50_000], 1, 1_000_000);
    }

    #[test]
    fn a_cycle_as_long_as_the_interval_is_not_favoured() {
        assert_unbiased(&[100, 200, 700], 1, 1_000_000);
    }

    #[test]
    fn short_lived_threads_are_counted_in_full() {
        assert_unbiased(&[50, 100], 1_000_000, 1);
    }

    #[test]
    fn one_site_alone_is_off_by_less_than_an_interval() {
        let mut countdown = Countdown::default();
        let weights =
            (0..1234).map(|_| weigh(&mut countdown, 10, INTERVAL, || fastrand::usize(..INTERVAL)));
        assert!(weights.sum::<usize>().abs_diff(12_340) < INTERVAL);
    }
}
