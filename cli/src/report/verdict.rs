//! The findings in plain words.

use super::{
    breakdown::{Breakdown, Part},
    findings::{Findings, Question, View},
};
use crate::{
    symbols::Frame,
    units::{Bytes, Seconds, Share},
};

/// How many sites a sentence names, and the least percentage that earns a mention.
const NAMED_SITES: usize = 3;
const LEAST_SHARE: f64 = 5.0;

/// A sentence. Names from the program stand apart, to be set as code.
#[derive(Default)]
pub struct Sentence(pub Vec<Span>);

pub enum Span {
    Words(String),
    Name(String),
}

impl Sentence {
    fn words(mut self, text: impl Into<String>) -> Self {
        self.0.push(Span::Words(text.into()));
        self
    }

    /// Appends `a (3 MiB), b (2 MiB) and c (1 MiB)`. A function's sites count as one.
    fn sites(mut self, view: &View) -> Self {
        let mut functions: Vec<(String, u64)> = Vec::new();
        for (site, amount) in view.sites.iter().take(1000) {
            let name = site.frames.first().map_or("unknown code".into(), Frame::short_name);
            match functions.iter_mut().find(|known| known.0 == name) {
                Some(known) => known.1 += amount.bytes,
                None => functions.push((name, amount.bytes)),
            }
        }
        functions.sort_by_key(|function| std::cmp::Reverse(function.1));
        let notable =
            functions.iter().filter(|it| Share(it.1, view.bytes).percent() >= LEAST_SHARE);
        functions.truncate(notable.count().clamp(1, NAMED_SITES));
        let count = functions.len();
        for (index, (name, bytes)) in functions.into_iter().enumerate() {
            self = self.words(separator(index, count));
            self.0.push(Span::Name(name));
            self = self.words(format!(" ({})", Bytes(bytes)));
        }
        self.words(".")
    }
}

fn separator(index: usize, count: usize) -> &'static str {
    match index {
        0 => "",
        _ if index + 1 == count => " and ",
        _ => ", ",
    }
}

pub fn capitalised(text: &str) -> String {
    let mut letters = text.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
}

/// `how` is such as "exited with status 0" or "killed by SIGKILL".
pub fn ending(subject: &str, how: &str) -> String {
    let verb = if how.starts_with("exit") { "" } else { "was " };
    format!("{subject} {verb}{how}.")
}

/// One line on the largest process, for the terminal.
pub fn in_brief(all: &[Findings]) -> String {
    let Some(largest) = all.first() else { return String::new() };
    let mut text = headline(largest);
    if let Some(breakdown) = largest.peak.as_ref().or(largest.end.as_ref()) {
        text = format!("{text} {}", composition(breakdown));
    }
    match all.len() {
        1 => text,
        count => format!("{text} It is the largest of {count} processes."),
    }
}

/// How big the process got, and what most of that was.
pub fn headline(findings: &Findings) -> String {
    let name = findings.process.origin.name();
    let record = findings.process.statistics.last();
    let breakdown = findings.peak.as_ref().or(findings.end.as_ref());
    let sampled = findings.view(Question::Peak).or(findings.view(Question::End));
    match (findings.peak_rss, record, breakdown) {
        (Some(rss), ..) => {
            let cause = findings.peak.as_ref().filter(|it| it.has_rss).and_then(cause);
            let cause = cause.map(|cause| format!(", mostly {cause}")).unwrap_or_default();
            format!("{name} reached {}{cause}.", Bytes(rss))
        }
        (None, Some(record), _) => {
            format!("The heap of {name} reached {}.", Bytes(record.peak_bytes))
        }
        (None, None, Some(heap)) => {
            format!("The heap of {name} held {} {}.", Bytes(heap.total()), heap.when)
        }
        _ => match sampled {
            Some(view) => format!("{name} had about {} live.", Bytes(view.bytes)),
            None => format!("{name} left only a snapshot of an explicit heap."),
        },
    }
}

fn cause(breakdown: &Breakdown) -> Option<&'static str> {
    let freed = [Part::Cached, Part::Fragmented, Part::Idle].map(|part| breakdown.get(part));
    [
        (breakdown.get(Part::Live), "live data"),
        (breakdown.get(Part::Other), "memory that is not malloc's"),
        (freed.iter().sum(), "memory that it had freed"),
    ]
    .into_iter()
    .find_map(|(bytes, cause)| (bytes > breakdown.total() / 2).then_some(cause))
}

/// What follows the headline, a paragraph each.
pub fn paragraphs(findings: &Findings) -> Vec<Sentence> {
    let (peak, end) = (findings.peak.as_ref(), findings.end.as_ref());
    let mut paragraphs = Vec::new();
    let mut say = |texts: &[Option<String>]| {
        let text = texts.iter().flatten().cloned().collect::<Vec<_>>().join(" ");
        paragraphs.extend((!text.is_empty()).then(|| Sentence::default().words(text)));
    };
    let ending = findings.ending.map(|it| ending("It", it));
    let differs = |end: &&Breakdown| {
        peak.is_none_or(|peak| {
            Part::ALL.iter().any(|&it| peak.get(it).abs_diff(end.get(it)) > peak.total() / 20)
        })
    };
    let news = end.filter(differs);
    let is_new = |end: &&Breakdown| peak.and_then(Remark::on) != Remark::on(end);
    let same =
        end.filter(|_| news.is_none()).map(|it| format!("It was much the same {}.", it.when));
    say(&[missed_peak(findings), peak.map(composition), peak.and_then(diagnosis), same]);
    say(&[news.map(composition), news.filter(is_new).and_then(diagnosis)]);
    paragraphs.extend(holders(findings));
    paragraphs.extend(growth(findings));
    let caveat = match end.filter(|end| end.when != "at exit") {
        Some(_) => " What happened after its last report is unknown.",
        None => "",
    };
    paragraphs.extend(ending.map(|ending| Sentence::default().words(ending + caveat)));
    paragraphs
}

fn missed_peak(findings: &Findings) -> Option<String> {
    let record = findings.process.statistics.last()?;
    (findings.peak_rss.is_some() && findings.peak_time.is_none()).then(|| {
        format!(
            "No reading caught the peak, but malloc never had more than {} in use.",
            Bytes(record.peak_bytes)
        )
    })
}

fn composition(breakdown: &Breakdown) -> String {
    let bytes = |part| Bytes(breakdown.get(part));
    let mut parts = vec![
        format!("{} live", bytes(Part::Live)),
        format!("{} cached", bytes(Part::Cached)),
        format!("{} fragmented", bytes(Part::Fragmented)),
    ];
    for (part, word) in [(Part::Idle, "idle"), (Part::Headers, "headers")] {
        if Share(breakdown.get(part), breakdown.total()).percent() >= LEAST_SHARE {
            parts.push(format!("{} {word}", bytes(part)));
        }
    }
    if breakdown.has_rss {
        parts.push(format!("{} not malloc's at all", bytes(Part::Other)));
    }
    let list: String =
        parts.iter().enumerate().flat_map(|(i, part)| [separator(i, parts.len()), part]).collect();
    let subject = if breakdown.has_rss { "it" } else { "the heap" };
    format!("{} {subject} held {}: {list}.", capitalised(breakdown.when), Bytes(breakdown.total()))
}

/// What stands out in a breakdown.
#[derive(PartialEq)]
enum Remark {
    NotMalloc,
    Untouched,
    Fragmentation,
}

impl Remark {
    /// What any process may have in code and stacks, and any heap in free pages.
    const ORDINARY: u64 = 16 << 20;
    const SLACK: u64 = 4 << 20;

    fn on(breakdown: &Breakdown) -> Option<Self> {
        let heap = breakdown.heap();
        if breakdown.get(Part::Other) > heap.max(Self::ORDINARY) {
            Some(Self::NotMalloc)
        } else if breakdown.waste() > Some(Self::SLACK.max(heap / 4)) {
            Some(Self::Fragmentation)
        } else {
            breakdown.is_mostly_untouched().then_some(Self::Untouched)
        }
    }
}

fn diagnosis(breakdown: &Breakdown) -> Option<String> {
    Some(match Remark::on(breakdown)? {
        Remark::NotMalloc => format!(
            "So malloc accounts for only {}. The rest is code, stacks or memory that the program \
             maps itself, as Python, Java and Go do for their objects, and no profile here sees it.",
            Bytes(breakdown.heap())
        ),
        Remark::Untouched => format!(
            "Beyond that, {} was live but never touched, or swapped out.",
            Bytes(breakdown.untouched)
        ),
        Remark::Fragmentation => format!(
            "That is {} fragmentation: freed memory that lay scattered among live blocks.",
            Share(breakdown.waste()?, breakdown.heap())
        ),
    })
}

fn holders(findings: &Findings) -> Option<Sentence> {
    let sampled = |question| findings.view(question).filter(|view| view.bytes > 0);
    let (peak, end) = (sampled(Question::Peak), sampled(Question::End));
    let mut sentence = Sentence::default();
    if let Some(peak) = peak {
        sentence = sentence.words("At the peak, the most was held by ").sites(peak).words(" ");
    }
    let is_news = |end: &&View| peak.is_none_or(|peak| end.bytes < peak.bytes - peak.bytes / 10);
    if let Some(end) = end.filter(is_news) {
        let opening =
            if peak.is_some() { "At the end, by " } else { "At the end, the most was held by " };
        sentence = sentence.words(opening).sites(end);
    }
    (!sentence.0.is_empty()).then_some(sentence)
}

fn growth(findings: &Findings) -> Option<Sentence> {
    let (view, span) = (findings.view(Question::Growth)?, Seconds(findings.growth_seconds));
    Some(match view.bytes {
        0 => Sentence::default().words(format!("No call site kept growing over {span}.")),
        _ => Sentence::default().words(format!("What kept growing, over {span}: ")).sites(view),
    })
}
