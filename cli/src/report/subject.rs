//! Joins each process's files to what was seen of it from outside, and ranks the processes.

use std::{cmp::Reverse, collections::HashMap};

use super::{Options, growth::Gain, process::Process};
use crate::{files::MISSED_REPORTS, run::record, units::Signal};

/// Growth puts a process first if it is at least one part in so many of the largest.
const NOTABLE_GROWTH: u64 = 20;

pub struct Subject<'a> {
    pub process: &'a Process,
    pub is_main: bool,
    /// `None` while it runs.
    pub ending: Option<Ending>,
    pub peak_rss: Option<u64>,
    /// Empty unless the command started it, or read it while it ran.
    pub outside: &'a [record::Reading],
    /// The latest rise of its live bytes.
    pub gain: Option<Gain>,
}

pub struct Ending {
    /// Such as "exited with status 0" or "killed by SIGKILL".
    pub how: String,
    pub is_ordinary: bool,
}

/// The one that matters most comes first: what is growing, and then what has most of its own.
pub fn rank<'a>(processes: &'a [Process], options: &'a Options) -> Vec<Subject<'a>> {
    let newest = processes.iter().filter_map(|it| it.origin.time).fold(0.0, f64::max);
    let (mut last_starts, mut namesakes) = (HashMap::new(), HashMap::<_, u64>::new());
    for process in processes {
        let last = last_starts.entry(process.origin.pid).or_insert(process.origin.start_time);
        *last = if process.origin.start_time > *last { process.origin.start_time } else { *last };
        *namesakes.entry(process.command()).or_default() += 1;
    }
    let sized = |process: &'a Process| {
        // What is known by the id alone is of the last process that had it.
        let origin = &process.origin;
        let pid = origin.pid.filter(|_| last_starts[&origin.pid] == origin.start_time);
        let subject = Subject::new(process, pid, newest, options);
        (subject.own_bytes(namesakes[process.command()]), subject)
    };
    let mut all: Vec<_> = processes.iter().map(sized).collect();
    let largest = all.iter().map(|it| it.0).max().unwrap_or(0);
    all.sort_by_cached_key(|(own, subject)| {
        // A short job grows until it is done.
        let is_done = subject.ending.as_ref().is_some_and(|it| it.is_ordinary)
            && subject.process.origin.time.is_some_and(|end| has_long_ended(subject, end, newest));
        let gain = subject.growth().filter(|&bytes| !is_done && bytes >= largest / NOTABLE_GROWTH);
        Reverse((gain, *own))
    });
    all.into_iter().map(|it| it.1).collect()
}

/// Whether it has been gone for longer than it ran.
fn has_long_ended(subject: &Subject, end: f64, now: f64) -> bool {
    subject.process.origin.start_time.is_some_and(|start| now - end > end - start)
}

impl<'a> Subject<'a> {
    fn new(process: &'a Process, pid: Option<u32>, now: f64, options: &'a Options) -> Self {
        let seen = options.record.as_ref().zip(pid).and_then(|(all, pid)| all.processes.get(&pid));
        let is_main = pid.is_some() && pid == options.main_pid;
        let has_vanished = process.asked.as_ref().is_some_and(|it| it.has_ended);
        let ending = match (options.ending.as_ref().filter(|_| is_main), seen) {
            (Some(how), _) => Some(Ending { how: how.clone(), is_ordinary: false }),
            _ if has_vanished => Some(Ending { how: "gone".into(), is_ordinary: false }),
            (None, Some(seen)) => Ending::of(seen.ending),
            (None, None) => Ending::of(told_ending(process, now)),
        };
        let seen_peak = seen.map(|it| it.peak_rss).filter(|&rss| rss > 0);
        Self {
            process,
            is_main,
            ending,
            peak_rss: process.peak_rss().max(seen_peak),
            outside: seen.map_or(&[], |it| &it.readings),
            gain: live_gain(process),
        }
    }

    /// What it has gained by memory of its own that is still growing.
    pub fn growth(&self) -> Option<u64> {
        let own = self.outside.iter().map(|it| (it.time, it.stacks + it.anonymous));
        let own = own.clone().map(|it| it.1).max().and_then(|highest| Gain::of(own, highest));
        let growing = [self.gain, own].into_iter().flatten().filter(Gain::is_growing);
        growing.map(|gain| gain.bytes).max()
    }

    /// At its highest, without what it shares with others. Where nothing tells what that is, the
    /// processes of one program are taken to share what is not malloc's.
    fn own_bytes(&self, namesakes: u64) -> u64 {
        if let Some(asked) = &self.process.asked {
            return asked.own_bytes;
        }
        let heap = self.process.peak_heap();
        let rss = self.peak_rss.unwrap_or(heap);
        let own = match self.outside.iter().map(|it| it.files + it.shared).max() {
            Some(shared) => rss.saturating_sub(shared).max(heap.min(rss)),
            None => heap.min(rss) + rss.saturating_sub(heap) / namesakes,
        };
        own.saturating_sub(self.process.inherited_bytes())
    }
}

fn live_gain(process: &Process) -> Option<Gain> {
    let mut course: Vec<_> = process.readings().iter().map(|it| (it.time, it.live)).collect();
    // What it freed on the way out had grown all the same.
    if let [.., before, end] = course[..]
        && end.1 < before.1
        && process.statistics.last().is_some_and(|it| it.is_at_exit())
    {
        course.pop();
    }
    let highest = course.iter().map(|it| it.1).max()?;
    Gain::of(course.into_iter(), highest)
}

/// As far as its own files tell.
fn told_ending(process: &Process, now: f64) -> record::Ending {
    let Some(last) = process.statistics.last() else { return record::Ending::Running };
    let silence = last.time.zip(last.report_interval).map(|(time, every)| (now - time) / every);
    match last.signal {
        Some(signal) => record::Ending::Killed(signal),
        None if last.is_at_exit() => record::Ending::Exited(None),
        None if silence > Some(MISSED_REPORTS) => record::Ending::Vanished,
        None => record::Ending::Running,
    }
}

impl Ending {
    fn of(ending: record::Ending) -> Option<Self> {
        let (how, is_ordinary) = match ending {
            record::Ending::Running => return None,
            record::Ending::Exited(None) => ("exited".into(), true),
            record::Ending::Exited(Some(code)) => (format!("exited with status {code}"), code == 0),
            record::Ending::Killed(signal) => (format!("killed by {}", Signal(signal)), false),
            record::Ending::Vanished => ("killed or crashed".into(), false),
        };
        Some(Self { how, is_ordinary })
    }
}
