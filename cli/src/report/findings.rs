//! Works out from one process's files what its section says.

use anyhow::Result;

use super::{
    account::Outside,
    breakdown::{Breakdown, Figures},
    flame,
    growth::{self, Gain},
    process::{Asked, Process},
    subject::Subject,
    trend::State,
};
use crate::{
    files::{
        profile::Amount,
        snapshot::{AT_EXIT, NEAR_PEAK, ON_REQUEST},
        statistics::Reading,
    },
    map::panel::{FULL_RESOLUTION, Panel},
    stacks::{Named, Weighed, by_site},
    symbols::{Site, Symbols},
    units::{Bytes, Seconds},
};

/// A reading stands for the peak if its RSS is at least this much of it.
const NEAR: f64 = 0.9;
/// Readings this close to the highest are equally high.
const LEVEL: f64 = 0.98;

/// How finely a process is drawn, so that a page of many stays small.
#[derive(Clone, Copy)]
pub struct Detail {
    /// How many times coarser than at best; `None` for no pictures.
    coarseness: Option<usize>,
}

impl Detail {
    pub const MOST_DRAWN: usize = 32;
    const FLAME_BYTES: usize = 1 << 20;

    /// `rank` is 0 for the first.
    pub fn of(rank: usize, processes: usize) -> Self {
        let coarseness = if rank == 0 { 1 } else { processes.min(Self::MOST_DRAWN).div_ceil(2) };
        Self { coarseness: (rank < Self::MOST_DRAWN).then_some(coarseness) }
    }

    pub fn has_pictures(self) -> bool {
        self.coarseness.is_some()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Question {
    Peak,
    End,
    Growth,
    Allocated,
}

/// The profiles' answer to one question.
pub struct View {
    pub question: Question,
    /// What it shows, or why it shows nothing.
    pub note: String,
    /// Whether the files can answer it at all.
    pub is_known: bool,
    pub bytes: u64,
    /// The largest first.
    pub sites: Vec<(Site, Amount)>,
    pub flame: Option<String>,
}

pub struct Findings<'a> {
    pub process: &'a Process,
    pub subject: &'a Subject<'a>,
    pub detail: Detail,
    pub readings: Vec<Reading>,
    /// When the RSS was highest, if a reading caught it.
    pub peak_time: Option<f64>,
    pub peak: Option<Breakdown>,
    pub end: Option<Breakdown>,
    /// One for each question, or none without a profile.
    pub views: Vec<View>,
    /// The length of the stretch in which growth was looked for.
    pub growth_seconds: f64,
    is_too_short: bool,
    /// Those that go on come first.
    pub rises: Vec<(Site, Gain)>,
    pub outside: Option<Outside>,
    pub maps: Vec<Panel>,
}

impl<'a> Findings<'a> {
    pub fn new(subject: &'a Subject, detail: Detail, symbols: &mut Symbols) -> Result<Self> {
        let (process, readings) = (subject.process, subject.process.readings());
        let resolution = detail.coarseness.map_or(1, |times| FULL_RESOLUTION / times);
        let maps = process.snapshots.iter().map(|it| Panel::new(String::new(), it, resolution));
        let mut findings = Self {
            process,
            subject,
            detail,
            outside: Outside::new(subject.outside, &readings),
            readings,
            peak_time: None,
            peak: None,
            end: None,
            views: Vec::new(),
            growth_seconds: 0.0,
            is_too_short: false,
            rises: Vec::new(),
            maps: maps.collect(),
        };
        findings
            .maps
            .sort_by_key(|map| (map.header.moment != NEAR_PEAK, map.header.moment == AT_EXIT));
        for map in findings.maps.iter_mut().filter(|map| map.header.moment == ON_REQUEST) {
            map.header.moment = "while running";
        }
        findings.divide_memory();
        if !process.profiles.is_empty() {
            findings.read_profiles(symbols)?;
        }
        Ok(findings)
    }

    pub fn view(&self, question: Question) -> Option<&View> {
        self.views.iter().find(|view| view.question == question && view.is_known)
    }

    /// At the peak if that is known, or else at the end.
    pub fn fullest(&self) -> Option<&Breakdown> {
        self.peak.as_ref().or(self.end.as_ref())
    }

    /// How long after its start `time` was, or if it was asked, after the first look.
    pub fn age(&self, time: f64) -> Seconds {
        if let Some(first) = self.readings.first().filter(|_| self.process.asked.is_some()) {
            return Seconds((time - first.time).max(0.0));
        }
        let first = self.process.profiles.first().and_then(|profile| profile.origin.time);
        let first = self.readings.first().map(|reading| reading.time).or(first);
        Seconds(time - self.process.origin.start_time.or(first).unwrap_or(time))
    }

    /// The rises in this state that are large enough to speak of. A leak starts small.
    pub fn notable_rises(&self, state: State) -> impl Iterator<Item = &(Site, Gain)> {
        let live = self.view(Question::End).map_or(0, |view| view.bytes);
        let least = match state {
            State::Growing => 0,
            State::TooShort => live / 200,
            State::Stopped => live / 20,
        };
        self.rises.iter().filter(move |(_, gain)| gain.state == state && gain.bytes >= least)
    }

    /// Whether "nothing kept growing" would say too much.
    pub fn is_growth_in_doubt(&self) -> bool {
        self.is_too_short
            || self.notable_rises(State::TooShort).next().is_some()
            || self.subject.gain.is_some_and(|gain| gain.is_growing())
    }

    /// A view's answer in a word or two.
    pub fn figure(&self, view: &View) -> String {
        match view.question {
            _ if !view.is_known => "unknown".into(),
            Question::Growth if view.bytes == 0 && self.is_growth_in_doubt() => "unclear".into(),
            _ => Bytes(view.bytes).to_string(),
        }
    }

    fn divide_memory(&mut self) {
        let maps = || self.maps.iter().filter(|map| !map.header.is_explicit);
        let figures = |map: &Panel| Figures::of_map(&map.summary);
        let near_peak = maps().find(|map| map.header.moment == NEAR_PEAK).map(figures);
        let last_map = maps().rfind(|map| map.header.moment != NEAR_PEAK);
        let record = self.process.statistics.last();
        let (end, is_at_exit) = match (record, last_map) {
            (Some(record), _) => (Some(Figures::of_statistics(record)), record.is_at_exit()),
            (None, map) => (map.map(figures), map.is_some_and(|it| it.header.moment == AT_EXIT)),
        };
        let when = if is_at_exit { "at exit" } else { "when last seen" };
        let asked = self.process.asked.as_ref();
        self.end = end.map(|figures| Breakdown::new(asked.map_or(when, Asked::when), &figures));
        if asked.is_some() {
            return;
        }

        let fullest = end.iter().chain(&near_peak).max_by_key(|figures| figures.live);
        self.peak = match self.reading_at_peak() {
            Some(reading) => {
                self.peak_time = Some(reading.time);
                let records = self.process.statistics.iter();
                let figures = match records.rev().find(|it| it.time == Some(reading.time)) {
                    Some(record) => Figures::of_statistics(record),
                    None => Figures::of_reading(&reading, fullest),
                };
                let shown = |bytes| Bytes(bytes).to_string();
                let is_peak = self.subject.peak_rss.map(shown) == Some(shown(reading.rss));
                Some(Breakdown::new(
                    if is_peak { "at the peak" } else { "near the peak" },
                    &figures,
                ))
            }
            None => near_peak.map(|heap| Breakdown::new("near the peak", &heap)),
        };
    }

    /// Pages stay for a while after the program has freed them, so of the highest readings the
    /// one with the most live bytes is the one that explains them.
    fn reading_at_peak(&self) -> Option<Reading> {
        let highest = self.readings.iter().map(|reading| reading.rss).max()? as f64;
        let level = self.readings.iter().filter(|reading| reading.rss as f64 >= LEVEL * highest);
        let reading = level.max_by_key(|reading| reading.live).copied();
        reading.filter(|_| self.subject.peak_rss.is_some_and(|peak| highest >= NEAR * peak as f64))
    }

    fn read_profiles(&mut self, symbols: &mut Symbols) -> Result<()> {
        // The newest knows most names.
        let mut named: Vec<_> =
            self.process.profiles.iter().rev().map(|it| Named::new(it, symbols)).collect();
        named.reverse();
        let Some(newest) = named.last() else { return Ok(()) };
        let start = self.process.origin.start_time;
        let after = |time: Option<f64>| match time.zip(start) {
            Some((time, start)) => format!(", {} after the start", Seconds(time - start)),
            None => String::new(),
        };
        let nothing = format!("one sample stands for {}", Bytes(newest.profile.interval));

        // A profile without samples has no labels, and no peak to miss.
        let window = newest.profile.since.zip(newest.profile.origin.time);
        let window = window.map(|(since, end)| format!("the {} of samples", Seconds(end - since)));
        let with_peak = (named.iter().filter(|_| window.is_none()))
            .rfind(|it| it.profile.has_peak || it.profile.stacks.is_empty());
        let before_exec = self.process.peak_profile.as_ref().map(|it| Named::new(it, symbols));
        let peak = before_exec.as_ref().or(with_peak).map(|it| {
            let note =
                format!("Live when the program held the most{}", after(it.profile.peak_time));
            (note, it.stacks(|stack| stack.peak).collect())
        });
        if window.is_none() {
            self.add(Question::Peak, peak, &nothing, "These profiles do not record the peak.")?;
        }

        let end = named.iter().rfind(|it| !it.profile.is_of_peak()).map(|it| {
            let note = match &window {
                Some(window) => format!("Allocated in {window}, and still live"),
                None => format!("Live {}{}", it.profile.when(), after(it.profile.origin.time)),
            };
            (note, it.stacks(|stack| stack.live).collect())
        });
        self.add(Question::End, end, &nothing, "These profiles are all of the peak.")?;

        let growth = growth::find(&named).map(|mut growth| {
            let change = self.process.asked.as_ref().and_then(|it| it.change.as_ref());
            if let Some(change) = change.filter(|_| window.is_some()) {
                growth.bound_by(change.live.after.saturating_sub(change.live.before));
            }
            (self.growth_seconds, self.rises) = (growth.seconds, growth.rises);
            self.is_too_short = growth.is_too_short;
            ("Gained by the sites that are still growing, since each began".into(), growth.stacks)
        });
        let missing = match self.process.asked {
            Some(_) => "This takes profiles from two moments: see --for.",
            None => "This takes profiles from two moments: see MYMALLOC_REPORT_EVERY.",
        };
        self.add(Question::Growth, growth, &nothing, missing)?;

        let span = window.map_or("since the start".into(), |window| format!("in {window}"));
        let all =
            (format!("Allocated {span}, freed or not"), newest.stacks(|it| it.total).collect());
        self.add(Question::Allocated, Some(all), &nothing, "")
    }

    fn add(
        &mut self,
        question: Question,
        answer: Option<(String, Vec<Weighed>)>,
        if_empty: &str,
        if_unknown: &str,
    ) -> Result<()> {
        let is_known = answer.is_some();
        let (note, stacks) = answer.unwrap_or_default();
        let bytes = stacks.iter().map(|(_, amount)| amount.bytes).sum();
        let note = match bytes {
            0 if !is_known => if_unknown.to_owned(),
            0 => format!("{note}: nothing; {if_empty}."),
            _ => format!("{note}: {}.", Bytes(bytes)),
        };
        let budget =
            self.detail.coarseness.filter(|_| bytes > 0).map(|it| Detail::FLAME_BYTES / it);
        let flame = budget.map(|budget| flame::draw(&stacks, budget)).transpose()?;
        self.views.push(View { question, note, is_known, bytes, sites: by_site(stacks, 1), flame });
        Ok(())
    }
}
