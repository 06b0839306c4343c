//! The findings in plain words.

use super::{
    Options, account, blocks,
    breakdown::{Breakdown, Part},
    findings::{Findings, Question, View},
    growth::Gain,
    process::Asked,
    python,
    sentence::{Sentence, capitalised, ending, list},
    service,
    trend::State,
};
use crate::{
    live::change::{self, Change},
    symbols::{Frame, Site},
    units::{Bytes, Count, Seconds, Share},
};

/// How many sites a sentence names, and the least percentage that earns a mention.
const NAMED_SITES: usize = 3;
const LEAST_SHARE: f64 = 5.0;
/// What any process may have in code and stacks, and any heap in free pages.
const ORDINARY: u64 = 16 << 20;
const SLACK: u64 = 4 << 20;

/// One line for the terminal, on the first of `count` processes.
pub fn in_brief(findings: &Findings, count: usize, options: &Options) -> String {
    let parts = [
        (count > 1).then(|| foremost(findings, count)),
        Some(headline(findings)),
        limit(findings),
        findings.fullest().map(composition),
        python::pools(findings),
        change(findings),
        (growing(findings).or_else(|| newcomers(findings))).map(|sentence| sentence.to_string()),
        growing_outside(findings),
        service::near_its_limit(options),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(" ")
}

/// Names the first of `count` processes.
pub fn foremost(Findings { process, subject, .. }: &Findings, count: usize) -> String {
    let pid = process.origin.pid.map(|pid| format!(" (pid {pid})")).unwrap_or_default();
    let why = match subject.growth().is_some() {
        true => "is the one to look at: it kept growing",
        false => "had the most memory of its own",
    };
    format!("Of {} processes, {}{pid} {why}.", Count(count as u64), process.origin.name())
}

/// How big the process got, and what most of that was.
pub fn headline(findings: &Findings) -> String {
    let name = findings.process.origin.name();
    let record = findings.process.statistics.last();
    let breakdown = findings.fullest();
    let sampled = findings.view(Question::Peak).or(findings.view(Question::End));
    if let Some((asked, now)) = findings.process.asked.as_ref().zip(breakdown) {
        let cause = cause(now).map(|cause| format!(", mostly {cause}")).unwrap_or_default();
        return match asked {
            Asked { is_core: true, .. } => {
                format!("The heap of {name} held {}{cause}.", Bytes(now.total()))
            }
            Asked { has_ended: true, .. } => format!("{name} had {}{cause}.", Bytes(now.total())),
            _ => format!("{name} has {}{cause}.", Bytes(now.total())),
        };
    }
    match (findings.subject.peak_rss, record, breakdown) {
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
    let say = |texts: &[Option<String>]| {
        Sentence::join(texts.iter().map(|it| it.as_ref().map(Sentence::of)))
    };
    let differs = |end: &&Breakdown| {
        peak.is_none_or(|peak| {
            Part::ALL.iter().any(|&it| peak.get(it).abs_diff(end.get(it)) > peak.total() / 20)
        })
    };
    let news = end.filter(differs);
    let asked = findings.process.asked.as_ref();
    // The next paragraph says what is not malloc's.
    let said = if asked.is_some() { Some(Remark::NotMalloc) } else { peak.and_then(Remark::on) };
    let is_new = |end: &&Breakdown| said != Remark::on(end);
    let same =
        end.filter(|_| news.is_none()).map(|it| format!("It was much the same {}.", it.when));
    let caveat = match end.filter(|end| end.when != "at exit" && asked.is_none()) {
        Some(_) => " What happened after its last report is unknown.",
        None => "",
    };
    let unusual = findings.subject.ending.as_ref().filter(|ending| !ending.is_ordinary);
    let paragraphs = [
        say(&[limit(findings)]),
        say(&[missed_peak(findings), peak.map(composition), peak.and_then(diagnosis), same]),
        say(&[news.map(composition), news.filter(is_new).and_then(diagnosis)]),
        say(&[outside(findings), python::pools(findings), growing_outside(findings)]),
        asked.and_then(|it| blocks::sentence(&it.contents)),
        say(&[change(findings)]),
        newcomers(findings).or_else(|| holders(findings)),
        growth(findings),
        say(&[replaced(findings), unusual.map(|it| ending("It", &it.how) + caveat)]),
    ];
    paragraphs.into_iter().flatten().collect()
}

fn limit(findings: &Findings) -> Option<String> {
    let record = findings.process.statistics.iter().rfind(|it| it.limit_hit_time.is_some())?;
    let size = record.options.limit.map(|it| format!(" of {}", Bytes(it))).unwrap_or_default();
    let (hit, start) = (record.limit_hit_time?, findings.process.origin.start_time);
    let age = start.map_or(findings.age(hit), |start| Seconds(hit - start));
    Some(format!("It hit its MYMALLOC_LIMIT{size} after {age}, and was refused memory."))
}

fn replaced(findings: &Findings) -> Option<String> {
    let earlier = findings.process.replaced.last()?;
    let age = findings.age(earlier.time?);
    Some(format!("It ran {} until an exec after {age}.", earlier.name()))
}

fn missed_peak(findings: &Findings) -> Option<String> {
    let record = findings.process.statistics.last()?;
    if findings.process.asked.is_some() {
        let now = record.rss_bytes?;
        let peak = findings.subject.peak_rss.filter(|&peak| peak > now + now / 10)?;
        return Some(format!("At some time it had {}.", Bytes(peak)));
    }
    (findings.subject.peak_rss.is_some() && findings.peak_time.is_none()).then(|| {
        let most = Bytes(findings.process.statistics.iter().fold(0, |a, b| b.peak_bytes.max(a)));
        match record.is_at_exit() || findings.subject.peak_rss == findings.process.peak_rss() {
            true => {
                format!("No reading caught the peak, but malloc never had more than {most} in use.")
            }
            false => format!(
                "The peak came after its last report, by which malloc had had {most} in use."
            ),
        }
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
    let list = list(&parts);
    let subject = if breakdown.has_rss { "it" } else { "the heap" };
    format!("{} {subject} held {}: {list}.", capitalised(breakdown.when), Bytes(breakdown.total()))
}

/// What stands out in a breakdown.
#[derive(PartialEq)]
enum Remark {
    NotMalloc,
    Untouched,
    Fragmentation,
    Idle,
}

impl Remark {
    fn on(breakdown: &Breakdown) -> Option<Self> {
        let heap = breakdown.heap();
        if breakdown.get(Part::Other) > heap.max(ORDINARY) {
            Some(Self::NotMalloc)
        } else if breakdown.waste() > Some(SLACK.max(heap / 4)) {
            Some(Self::Fragmentation)
        } else if breakdown.get(Part::Idle) > SLACK.max(heap / 4) {
            Some(Self::Idle)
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
        Remark::Idle => "Idle pages are not fragmentation: they serve any request, and mymalloc \
                         keeps them only up to a bound. malloc_trim returns them."
            .into(),
        Remark::Fragmentation => format!(
            "That is {} fragmentation: freed memory that lay scattered among live blocks.",
            Share(breakdown.waste()?, breakdown.heap())
        ),
    })
}

fn outside(findings: &Findings) -> Option<String> {
    let outside = findings.outside.as_ref().filter(|it| it.total() > ORDINARY)?;
    let notable = outside.kinds.iter().filter(|it| is_notable(it.last, outside.total()));
    let parts: Vec<_> =
        notable.map(|kind| format!("{} of {}", Bytes(kind.last), kind.name)).collect();
    let when = findings.process.asked.is_none().then(|| findings.age(outside.time));
    let when = when.map(|age| format!(", after {age},")).unwrap_or_default();
    Some(format!("Outside malloc{when} it had {}.", list(&parts)))
}

/// Exact figures for the time that it was watched.
fn change(findings: &Findings) -> Option<String> {
    let Change { seconds, live, outside, rss, .. } =
        findings.process.asked.as_ref()?.change.as_ref()?;
    let grown = outside.iter().filter(|part| part.growth() > 0);
    let grown: Vec<_> =
        grown.map(|it: &change::Part| format!("{} ({})", it.name, it.signed())).collect();
    let outside = match grown.is_empty() {
        true => "Nothing grew outside malloc.".into(),
        false => format!("What grew outside malloc: {}.", list(&grown)),
    };
    let (span, rss, live) = (Seconds(*seconds), rss.signed(), live.signed());
    Some(format!("Over {span}, its RSS changed by {rss} and its live bytes by {live}. {outside}"))
}

/// Who allocated what is new, if the samples began late.
fn newcomers(findings: &Findings) -> Option<Sentence> {
    let span =
        Seconds(findings.process.profiles.last()?.origin.time? - findings.process.sampled_since()?);
    let view = findings.view(Question::End)?;
    if view.bytes == 0 {
        return Some(Sentence::of(format!("No block that was sampled in {span} is still live.")));
    }
    let opening =
        format!("Of what it allocated in {span}, {} is still live, most from ", Bytes(view.bytes));
    let change = findings.process.asked.as_ref().and_then(|it| it.change.as_ref());
    let is_renewal = change.is_some_and(|it| it.live.before + view.bytes / 2 > it.live.after);
    let remark = if is_renewal { " Most of that took the place of older blocks." } else { "" };
    Some(largest_sites(&opening, view).words(remark))
}

fn largest_sites(opening: &str, view: &View) -> Sentence {
    let notable = view.sites.iter().filter(|it| is_notable(it.1.bytes, view.bytes)).count();
    let sites = view.sites.iter().take(notable.max(1));
    let names = names(sites.map(|(site, amount)| (site, Bytes(amount.bytes).to_string())));
    Sentence::of(opening).names(names).words(".")
}

fn growing_outside(findings: &Findings) -> Option<String> {
    let Some(outside) = &findings.outside else {
        let gain = account::undivided_gain(&findings.readings).filter(Gain::is_growing)?;
        return Some(format!("What is not malloc's kept growing, by {}.", rise(findings, &gain)));
    };
    let parts: Vec<_> = (outside.kinds.iter())
        .filter_map(|kind| Some((kind.name, kind.gain.filter(Gain::is_growing)?)))
        .map(|(name, gain)| format!("{name} ({})", rise(findings, &gain)))
        .collect();
    (!parts.is_empty()).then(|| format!("What kept growing outside malloc: {}.", list(&parts)))
}

fn is_notable(part: u64, whole: u64) -> bool {
    Share(part, whole).percent() >= LEAST_SHARE
}

/// The first few sites by name. Two in one function have their positions too.
fn names<'a>(sites: impl Iterator<Item = (&'a Site, String)>) -> Vec<(String, String)> {
    let sites: Vec<_> = sites.take(NAMED_SITES).map(|it| (it.0.frames.first(), it.1)).collect();
    let name = |frame: Option<&Frame>| frame.map_or("unknown code".into(), Frame::short_name);
    let distinct = |frame| match frame {
        Some(at) if sites.iter().filter(|other| name(other.0) == name(frame)).count() > 1 => {
            format!("{} {}", name(frame), at.position)
        }
        _ => name(frame),
    };
    sites.iter().map(|(frame, remark)| (distinct(*frame), remark.clone())).collect()
}

fn holders(findings: &Findings) -> Option<Sentence> {
    let sampled = |question| findings.view(question).filter(|view| view.bytes > 0);
    let (peak, end) = (sampled(Question::Peak), sampled(Question::End));
    let is_news = |end: &&View| peak.is_none_or(|peak| end.bytes < peak.bytes - peak.bytes / 10);
    let opening =
        if peak.is_some() { "At the end, by " } else { "At the end, the most was held by " };
    let inherited = Some(findings.process.inherited_bytes()).filter(|&bytes| bytes > 0);
    Sentence::join([
        peak.map(|peak| largest_sites("At the peak, the most was held by ", peak)),
        end.filter(is_news).map(|end| largest_sites(opening, end)),
        inherited.map(|bytes| {
            Sentence::of(format!("Of what is live at the end, it inherited {}.", Bytes(bytes)))
        }),
    ])
}

/// Such as `3 MiB from 2 s to 5 s`, or `3 MiB from 2 s on`.
fn rise(findings: &Findings, gain: &Gain) -> String {
    let (bytes, began, ended) =
        (Bytes(gain.bytes), findings.age(gain.began), findings.age(gain.ended));
    match (gain.state, began.0 <= ended.0 / 50.0) {
        (State::Growing | State::TooShort, true) if findings.process.asked.is_some() => {
            format!("{bytes} in {ended}")
        }
        (State::Stopped, true) => format!("{bytes} in the first {ended}"),
        (State::Stopped, false) => format!("{bytes} from {began} to {ended}"),
        (_, true) => format!("{bytes} since the start"),
        (_, false) => format!("{bytes} from {began} on"),
    }
}

fn rises(findings: &Findings, state: State, opening: &str) -> Option<Sentence> {
    let largest = findings.notable_rises(state).next()?.1.bytes;
    let notable = findings.notable_rises(state).filter(|it| is_notable(it.1.bytes, largest));
    let names = names(notable.map(|(site, gain)| (site, rise(findings, gain))));
    Some(Sentence::of(opening).names(names).words("."))
}

fn growing(findings: &Findings) -> Option<Sentence> {
    rises(findings, State::Growing, "What kept growing: ").or_else(|| {
        let is_whole = findings.process.sampled_since().is_none();
        let gain = findings.subject.gain.filter(|gain| gain.is_growing() && is_whole)?;
        let rise = rise(findings, &gain);
        Some(Sentence::of(format!("Its live bytes rose by {rise}, but no profile shows whose.")))
    })
}

fn growth(findings: &Findings) -> Option<Sentence> {
    let (growing, span) = (growing(findings), Seconds(findings.growth_seconds));
    let unsure = rises(findings, State::TooShort, "Too short to tell whether it keeps growing: ");
    let nothing = findings.view(Question::Growth).filter(|_| growing.is_none() && unsure.is_none());
    let nothing = nothing.map(|_| match findings.is_growth_in_doubt() {
        true => Sentence::of(format!(
            "What was seen in {span} is too short to tell whether anything keeps growing."
        )),
        false => Sentence::of(format!("No call site kept growing over {span}.")),
    });
    Sentence::join([
        growing,
        unsure,
        nothing,
        rises(findings, State::Stopped, "What rose and has stopped: "),
    ])
}
