//! Asks processes for all that `top` and `report` show: at once, or after sampling them for a while.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, ensure};

use super::{
    Account, Answers, Source, Subject, ids, one_process, refusal::Refusal, request,
    samples::Samples,
};
use crate::{
    files::{profile::Profile, snapshot::Snapshot},
    message::{plain, printable, warn},
    symbols::Symbols,
    units::{Bytes, Seconds},
};

/// The most looks before the last one.
const LOOKS: u32 = 12;
/// Between two, the command rests for at least so many times as long as one took.
const REST: u32 = 3;
/// A process's start is known only to a tick, and two readings of it differ by less than this.
const START_ERROR: f64 = 0.5;
const POLL: Duration = Duration::from_millis(20);
const LONGEST: Duration = Duration::from_secs(366 * 86_400);

#[derive(clap::Args)]
pub struct Watch {
    /// With --pid: sample its allocations for this long first, such as 30s or 5min; Ctrl-C
    /// ends that early
    #[arg(long = "for", value_name = "DURATION", value_parser = duration)]
    #[arg(requires = "pid", conflicts_with = "core")]
    span: Option<Duration>,
    /// With --for: the bytes between samples; fewer show a slower leak, and slow the process more
    #[arg(long, value_name = "SIZE", default_value = "128k", requires = "span")]
    #[arg(value_parser = interval)]
    interval: u64,
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let text = text.trim().to_ascii_lowercase();
    let seconds = text.parse().ok().and_then(|it| Duration::try_from_secs_f64(it).ok());
    let span = seconds.or_else(|| humantime::parse_duration(&text).ok());
    span.filter(|it| !it.is_zero() && *it <= LONGEST)
        .ok_or("expected a time such as 30s, 5min or 1h")
}

fn interval(text: &str) -> Result<u64, &'static str> {
    let bytes = text.parse().ok().map(|Bytes(bytes)| bytes);
    bytes.filter(|it| (1..=1 << 40).contains(it)).ok_or("expected a size such as 4k or 1M")
}

/// What was seen of one process. Each list has the oldest first.
#[derive(Default)]
pub struct Observation {
    /// At least one. Only the last has the blocks' contents, unless the process has ended.
    pub looks: Vec<Look>,
    pub profiles: Vec<Profile>,
    pub snapshot: Option<Snapshot>,
    pub has_ended: bool,
}

pub struct Look {
    /// When its round began, which is the same for all processes.
    pub time: f64,
    pub account: Account,
}

impl Observation {
    pub fn last(&self) -> &Account {
        &self.looks[self.looks.len() - 1].account
    }
}

/// With the address of its heap, which `exec` changes.
type Key = (u32, u64);

struct Watcher<'a> {
    symbols: &'a mut Symbols,
    /// None if nothing is asked of the processes.
    request: Option<Asked>,
    seen: HashMap<Key, Observation>,
    round: f64,
}

#[derive(Clone, Copy)]
struct Asked {
    since: f64,
    until_ns: u64,
    interval: u64,
}

fn date() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Not after any time that a process's figures will be given.
fn round_time() -> f64 {
    date().as_millis() as f64 / 1000.0
}

impl Watch {
    /// `symbols` gets the files that the samples need.
    pub fn observe(
        &self,
        source: &Source,
        symbols: &mut Symbols,
        takes_snapshot: bool,
    ) -> Result<Answers<Observation>> {
        let sysroot = symbols.sysroot();
        let mut watcher = Watcher { symbols, request: None, seen: HashMap::new(), round: 0.0 };
        if let Some((pid, span)) = source.pid.zip(self.span) {
            watcher.sample(pid, source.children, span, self.interval)?;
        }
        watcher.round = round_time();
        let answers = source.each(sysroot.as_deref(), |it| watcher.last_look(it, takes_snapshot));
        if let Some((pid, asked)) = source.pid.zip(watcher.request) {
            // It would end by itself, but keep its tables.
            ids(pid, source.children)
                .into_iter()
                .for_each(|id| drop(one_process(id, |it| withdraw(it, asked))));
        }
        let mut all: Vec<_> =
            watcher.seen.into_values().filter(|it| !it.looks.is_empty()).collect();
        match answers {
            Err(error) if !all.is_empty() => {
                let missing = format!("{}; this is what was last seen", plain(error));
                warn(&missing);
                all.iter_mut().for_each(|it| it.has_ended = true);
                Ok(Answers { all, is_partial: true, missing: vec![missing] })
            }
            answers => answers,
        }
    }
}

impl Watcher<'_> {
    fn sample(&mut self, pid: u32, children: bool, span: Duration, interval: u64) -> Result<()> {
        let (end, now) = (Instant::now() + span, date());
        let until_ns = (now + span).as_nanos() as u64;
        let asked = Asked { since: now.as_secs_f64(), until_ns, interval };
        self.request = Some(asked);
        catch_interrupt();
        let mut outcomes: Vec<_> = ids(pid, children)
            .into_iter()
            .map(|id| one_process(id, |it| ask(it, asked, true)))
            .collect();
        if outcomes.iter().all(Result::is_err) {
            return outcomes.remove(0).with_context(|| format!("cannot ask pid {pid}"));
        }
        for round in 0.. {
            let start = Instant::now();
            self.round = round_time();
            // What goes wrong will be said at the last look.
            let looks =
                ids(pid, children).into_iter().map(|id| one_process(id, |it| self.look(it, asked)));
            let answered: Vec<_> = looks.flatten().collect();
            if answered.is_empty() {
                break;
            }
            if round == 0 {
                let count = answered.len();
                let whom = if count == 1 { String::new() } else { format!(" {count} processes") };
                warn(format_args!("sampling{whom} for {}", Seconds(span.as_secs_f64())));
            }
            // A server may fork without end.
            self.seen.retain(|key, _| answered.contains(key));
            let next = Instant::now() + (span / LOOKS).max(REST * start.elapsed());
            let next = if next + span / (2 * LOOKS) < end { next } else { end };
            if !sleep_until(next) || next == end {
                break;
            }
        }
        Ok(())
    }

    fn look(&mut self, subject: &Subject, asked: Asked) -> Result<Key> {
        ask(subject, asked, false)?;
        let profile = self.profile(subject)?;
        let look = Look { time: self.round, account: subject.totals(&subject.heap()?)? };
        // What is read of a process that is ending is not its heap.
        ensure!(!subject.process.is_some_and(|it| it.is_gone()), "it has ended");
        let mut observation = self.take(subject);
        observation.profiles.extend(profile);
        observation.looks.push(look);
        self.seen.insert(key(subject), observation);
        Ok(key(subject))
    }

    fn last_look(&mut self, subject: &Subject, takes_snapshot: bool) -> Result<Observation> {
        ensure!(self.request.is_none() || subject.layout.profiler.is_some(), Refusal::OtherLayout);
        let (profile, heap) = (self.profile(subject)?, subject.heap()?);
        let look = Look { time: self.round, account: subject.account(&heap)? };
        let snapshot = takes_snapshot.then(|| subject.snapshot(&heap)).transpose()?;
        ensure!(!subject.process.is_some_and(|it| it.is_gone()), "it has ended");
        let mut observation = self.take(subject);
        // Another command may have begun the samples afresh.
        let since = profile.as_ref().map(|it| it.since);
        observation.profiles.retain(|it| Some(it.since) == since);
        observation.profiles.extend(profile);
        observation.looks.push(look);
        Ok(Observation { snapshot, ..observation })
    }

    fn take(&mut self, subject: &Subject) -> Observation {
        let start = subject.target.identity().origin.start_time;
        let is_same = |earlier: &Observation| {
            let starts = earlier.last().start_time().zip(start);
            starts.is_none_or(|(one, other)| (one - other).abs() < START_ERROR)
        };
        self.seen.remove(&key(subject)).filter(is_same).unwrap_or_default()
    }

    fn profile(&mut self, subject: &Subject) -> Result<Option<Profile>> {
        let origin = &subject.target.identity().origin;
        let is_asked = |it: &Samples, asked: Asked| it.until_ns == Some(asked.until_ns);
        let samples = subject.samples()?;
        let (mut profile, asked) = match (samples, self.request) {
            (Some(it), asked) if it.is_on || asked.is_some_and(|asked| is_asked(&it, asked)) => {
                subject.offer_files(&it, self.symbols);
                let asked = asked.filter(|&asked| is_asked(&it, asked));
                (it.profile, asked)
            }
            // It has made no call that could have grown its heap.
            (other, Some(asked))
                if other.as_ref().is_none_or(|it| it.until_ns.is_some())
                    && request::samples_until(subject) == asked.until_ns =>
            {
                (Profile::empty(origin.clone(), asked.interval), Some(asked))
            }
            _ => return Ok(None),
        };
        if let Some(Asked { since, until_ns, .. }) = asked {
            profile.since = Some(since);
            profile.origin.time = origin.time.map(|now| now.min(until_ns as f64 / 1e9));
        }
        Ok(Some(profile))
    }
}

static IS_INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// A second one ends the command.
fn catch_interrupt() {
    extern "C" fn note(signal: libc::c_int) {
        IS_INTERRUPTED.store(true, Relaxed);
        // SAFETY: a handler may call it.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
    // SAFETY: the handler does only what a handler may.
    unsafe { libc::signal(libc::SIGINT, note as *const () as libc::sighandler_t) };
}

/// False if it was interrupted.
fn sleep_until(end: Instant) -> bool {
    while let Some(left) = end.checked_duration_since(Instant::now())
        && !IS_INTERRUPTED.load(Relaxed)
    {
        thread::sleep(left.min(POLL));
    }
    !IS_INTERRUPTED.load(Relaxed)
}

fn key(subject: &Subject) -> Key {
    (subject.target.identity().origin.pid.unwrap_or(0), subject.layout.arenas.0)
}

/// After the first round, only processes that are new and have not inherited the request get it.
fn ask(subject: &Subject, asked: Asked, is_first: bool) -> Result<()> {
    let process = subject.process.context("it is not running")?;
    let until_ns = request::samples_until(subject);
    match subject.samples()?.filter(|it| it.until_ns.is_none()) {
        Some(own) if !own.is_on && is_first => warn(format_args!(
            "{} (pid {}) has stopped a profile of its own, which new samples would replace",
            printable(own.profile.origin.name()),
            process.pid
        )),
        None if is_first || (until_ns as f64 / 1e9) < asked.since => {
            request::ask_for_samples(process, &subject.layout, asked.interval, asked.until_ns)?;
        }
        _ => {}
    }
    Ok(())
}

/// Another command's request stays.
fn withdraw(subject: &Subject, asked: Asked) -> Result<()> {
    match subject.process.filter(|_| request::samples_until(subject) == asked.until_ns) {
        Some(process) => request::ask_for_samples(process, &subject.layout, asked.interval, 0),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_read_as_people_type_it() {
        for (text, ms) in [("30", 30_000), (" 1.5S", 1500), ("5M", 300_000), ("1min 20ms", 60_020)]
        {
            assert_eq!(duration(text), Ok(Duration::from_millis(ms)), "{text}");
        }
        assert!(["", "0", "-1", "nan", "soon", "9000y"].iter().all(|it| duration(it).is_err()));
    }
}
