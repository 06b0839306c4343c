//! `MYMALLOC_REPORT_EVERY`: when the heap is measured, and when reports are written.

use core::time::Duration;

/// The timeline of a short run needs points closer than the reports are.
const FINEST: Duration = Duration::from_millis(10);
const COARSEST: Duration = Duration::from_secs(1);
/// Past its first moments, a young process has a profile this often, or each sixteenth of its age.
const REFRESH: Duration = Duration::from_millis(250);
/// The pause after a job is at least this many times as long as the job.
const REST_AFTER_MEASURING: u32 = 100;
const REST_AFTER_REPORTING: u32 = 9;

/// All times count from the start of the process.
pub struct Schedule {
    interval: Duration,
    next_measure: Duration,
    next_report: Duration,
    /// The time and the size of the process at which the folder's reports are out of date.
    stale_at: (Duration, usize),
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Job {
    Measure,
    /// Keeps `MYMALLOC_REPORT_DIR` up to date in a process that is young or grows fast, and so may
    /// be killed long before the next report.
    Refresh,
    Report,
}

impl Schedule {
    pub fn new(interval: Duration) -> Self {
        Self {
            interval,
            next_measure: FINEST,
            next_report: interval,
            stale_at: (Duration::ZERO, 0),
        }
    }

    pub fn next(&self) -> Duration {
        self.next_measure.min(self.next_report)
    }

    /// What is due for a process of `size` bytes.
    pub fn job(&self, now: Duration, size: usize) -> Job {
        if now >= self.next_report {
            Job::Report
        } else if now >= self.stale_at.0 || size >= self.stale_at.1 {
            Job::Refresh
        } else {
            Job::Measure
        }
    }

    /// Notes a job that was given out at `began`, after the time that `measuring` took.
    pub fn done(
        &mut self,
        job: Job,
        size: usize,
        began: Duration,
        measuring: Duration,
        now: Duration,
    ) {
        let pause = (now / 64).clamp(FINEST, COARSEST).max(measuring * REST_AFTER_MEASURING);
        self.next_measure = now + pause;
        let rest = now.saturating_sub(began) * REST_AFTER_REPORTING;
        if job != Job::Measure {
            let fresh = (now * 3).min(REFRESH.max(now / 16)).max(rest);
            self.stale_at = (now + fresh, size + (size / 4).max(4 << 20));
        }
        if job == Job::Report {
            self.next_report = (self.next_report + self.interval).max(now + rest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many jobs of each kind a minute brings, if a report takes `cost`.
    fn jobs(interval: Duration, cost: Duration) -> [usize; 3] {
        let (mut schedule, mut counts) = (Schedule::new(interval), [0; 3]);
        while schedule.next() <= Duration::from_secs(60) {
            let now = schedule.next();
            let job = schedule.job(now, 1 << 20);
            let end = now + if job == Job::Report { cost } else { Duration::ZERO };
            schedule.done(job, 1 << 20, now, Duration::ZERO, end);
            counts[job as usize] += 1;
        }
        counts
    }

    #[test]
    fn reports_keep_their_interval_unless_they_would_take_over_a_tenth_of_the_time() {
        let second = Duration::from_secs(1);
        let [measures, refreshes, reports] = jobs(10 * second, second / 10);
        assert!((200..400).contains(&measures) && (50..70).contains(&refreshes));
        assert_eq!(reports, 6);
        assert_eq!(jobs(second, second)[2], 6);
    }
}
