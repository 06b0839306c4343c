//! Which periodic profiles are kept: a fixed number, spread over the whole run, and closer together
//! towards its end, where they must tell whether a rise goes on.

use core::time::Duration;

pub const SLOTS: usize = 16;
/// Once the slots are full, a profile is kept only this fraction of the run after the last one.
const CLOSEST: u32 = 32;

pub struct Earlier {
    /// The time and the slot of each profile, the oldest first.
    kept: [(Duration, usize); SLOTS],
    count: usize,
}

impl Earlier {
    pub const fn new() -> Self {
        Self { kept: [(Duration::ZERO, 0); _], count: 0 }
    }

    /// The slot for a profile that is taken `now`, if it is to be kept.
    pub fn next_slot(&mut self, now: Duration) -> Option<usize> {
        if let Some(spare) = self.kept.get_mut(self.count) {
            *spare = (now, self.count);
            self.count += 1;
            return Some(spare.1);
        }
        let time = |index: usize| self.kept.get(index).map_or(now, |it| it.0);
        let since = |index: usize| now.saturating_sub(time(index));
        if since(SLOTS - 1) < since(0) / CLOSEST {
            return None;
        }
        // The gap that it would leave, for its age.
        let worth = |&index: &usize| {
            let gap = time(index + 1).saturating_sub(time(index - 1));
            (gap.as_micros() << 16) / ((since(index) + since(0) / 2).as_micros() + 1)
        };
        let dropped = (1..SLOTS).min_by_key(worth)?;
        self.kept[dropped].0 = now;
        self.kept[dropped..].rotate_left(1);
        Some(self.kept[SLOTS - 1].1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn those_kept_span_a_run_of_any_length() {
        let (mut earlier, mut files) = (Earlier::new(), [0; SLOTS]);
        // A young process that grows writes many in a short time.
        for now in (0..100).chain((1..10_000).map(|report| report * 5000)) {
            let slot = earlier.next_slot(Duration::from_millis(now));
            slot.into_iter().for_each(|slot| files[slot] = now);
            let mut kept = [&files[..], &[now]].concat();
            kept.sort_unstable();
            assert_eq!(kept[0], 0);
            assert!(kept.windows(2).all(|it| it[1] - it[0] <= 5000 + now / 6), "{kept:?}");
            assert!(now - kept[SLOTS - 3] <= 15_000 + now / 5, "{kept:?}");
        }
    }
}
