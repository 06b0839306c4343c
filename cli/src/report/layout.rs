//! The page's markup.

use std::sync::LazyLock;

use maud::{Markup, PreEscaped, html};
use regex_lite::Regex;

use super::{
    Options,
    breakdown::{Breakdown, Part},
    classes,
    findings::{Detail, Findings, Question, View},
    timeline,
    verdict::{self, Span, capitalised},
};
use crate::{
    files::{profile::Amount, snapshot::NEAR_PEAK},
    map::panel,
    page,
    symbols::Site,
    units::{Bytes, Count, Date, Seconds, Share},
};

const LISTED_SITES: usize = 10;
const NO_TIMELINE: &str = "This takes statistics from two moments: see MYMALLOC_REPORT_EVERY.";
const NO_PROFILE: &str = "There is no profile. MYMALLOC_PROFILE=FILE writes one.";
const NO_CLASSES: &str = "There are no statistics or snapshots with anything in use.";
const NO_SNAPSHOT: &str = "There is no snapshot. MYMALLOC_SNAPSHOT=FILE writes one.";
const TERMS: [(&str, &str); 5] = [
    ("RSS", "All of the process's pages that are in memory, as ps and the kernel count them."),
    ("Heap resident", "The part of RSS that is malloc's heap and mappings."),
    ("Not malloc's", "RSS less the heap's resident bytes. It includes mymalloc's own tables."),
    (
        "Fragmentation",
        "The share of the heap's resident bytes that is cached or fragmented. \
         It is left out if that is under 256 KiB, or the heap is all but empty.",
    ),
    (
        "Site",
        "The innermost call that is not part of malloc, a wrapper of it, or a standard container.",
    ),
];

/// `all` has the largest process first.
pub fn render(all: &[Findings], options: &Options, notes: &[String]) -> String {
    let is_main =
        |it: &&Findings| it.process.origin.pid.is_some_and(|pid| Some(pid) == options.main_pid);
    let main = all.iter().find(is_main).or(all.first());
    let name = main.map_or("", |main| main.process.origin.name());
    let content = html! {
        main.report {
            header.masthead { p.note { "mymalloc memory report" } h1 { (name) } }
            @if let [only] = all {
                p.facts { (facts(only)) }
                section.process { (sections(only)) }
            } @else {
                (overview(all, options))
                @for (index, findings) in all.iter().enumerate() {
                    details.process id={ "process-" (index) } open[index == 0] {
                        summary {
                            b { (findings.process.origin.name()) }
                            span.facts { (facts(findings)) }
                        }
                        (sections(findings))
                    }
                }
            }
            @if !notes.is_empty() {
                section.card.notes {
                    h3 { "What is missing" }
                    ul { @for note in notes { li { (note) } } }
                }
            }
            footer.card { h3 { "Terms" } (page::glossary(&[&TERMS[..], &panel::TERMS].concat())) }
        }
    };
    page::document(
        &format!("Memory of {name}"),
        &[panel::STYLE, include_str!("report.css")],
        &[panel::SCRIPT, include_str!("report.js")],
        &content,
    )
}

fn facts(Findings { process, .. }: &Findings) -> String {
    let origin = &process.origin;
    let parent = process.statistics.last().and_then(|record| record.parent_pid);
    let span = origin.start_time.zip(origin.time).map(|(start, end)| Seconds(end - start));
    let facts = [
        (origin.program != origin.name() && !origin.program.is_empty())
            .then(|| origin.program.clone()),
        origin.pid.map(|pid| format!("pid {pid}")),
        parent.map(|pid| format!("parent {pid}")),
        origin.start_time.map(|time| format!("started {}", Date(time))),
        span.map(|span| format!("seen for {span}")),
    ];
    facts.into_iter().flatten().collect::<Vec<_>>().join(" · ")
}

fn overview(all: &[Findings], options: &Options) -> Markup {
    let widest = all
        .iter()
        .filter_map(|it| it.peak.as_ref().or(it.end.as_ref()))
        .map(Breakdown::total)
        .max();
    let bytes = |bytes: Option<u64>| or_dash(bytes.map(Bytes));
    html! {
        section.card.overview {
            h2 {
                @let count = Count(all.len() as u64);
                @match all.first().and_then(|largest| largest.peak_rss) {
                    Some(rss) => { "Of " (count) " processes, the largest reached " (Bytes(rss)) "." }
                    None => { (count) " processes left files." }
                }
            }
            @if let Some(ending) = &options.ending { p { (verdict::ending("The program", ending)) } }
            div.scroll { table {
                thead { tr {
                    th { "Process" } th { "Pid" } th { "Peak RSS" } th.wide { "Live at the end" }
                    th { "Kept growing" } th.wide {}
                } }
                tbody { @for (index, findings) in all.iter().enumerate() {
                    @let origin = &findings.process.origin;
                    @let live = findings.end.as_ref().map(|end| end.get(Part::Live) + end.untouched);
                    tr {
                        td { a href={ "#process-" (index) } { (origin.name()) } }
                        td { @if let Some(pid) = origin.pid { (pid) } }
                        td { (bytes(findings.peak_rss)) }
                        td.wide { (bytes(live.or(findings.view(Question::End).map(|it| it.bytes)))) }
                        td { (bytes(findings.view(Question::Growth).map(|view| view.bytes))) }
                        td.wide { @if let Some(it) = findings.peak.as_ref().or(findings.end.as_ref()) {
                            (bar(it, widest.unwrap_or_default()))
                        } }
                    }
                } }
            } }
            p.note {
                "A forked process shares pages with its parent, and its figures include what it "
                "inherited, so the rows do not add up."
                @if all.len() > Detail::MOST_DRAWN {
                    " Only the largest " (Detail::MOST_DRAWN) " have pictures."
                }
            }
        }
    }
}

fn sections(findings: &Findings) -> Markup {
    let has_pictures = findings.detail.has_pictures();
    html! {
        section.card.summary {
            h2 { (verdict::headline(findings)) }
            div.columns {
                div.words { @for sentence in verdict::paragraphs(findings) {
                    p { @for span in &sentence.0 { @match span {
                        Span::Words(words) => (with_bold_sizes(words)),
                        Span::Name(name) => code { (name) },
                    } } }
                } }
                (parts(findings))
            }
        }
        @if has_pictures {
            (card("Over time", timeline::render(findings), NO_TIMELINE))
        }
        (card("Who allocated it", explorer(findings), NO_PROFILE))
        @if has_pictures {
            (card("Size classes", classes::render(findings), NO_CLASSES))
            (card("Heap map", maps(findings), NO_SNAPSHOT))
        }
    }
}

/// Sizes also stay on one line.
fn with_bold_sizes(words: &str) -> Markup {
    static SIZE: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"\d[\d.]* (B|[KMGTPE]iB)\b").expect("the pattern is valid"));
    let mut sizes = SIZE.find_iter(words);
    html! {
        @for text in SIZE.split(words) {
            (text) @if let Some(size) = sizes.next() { b { (size.as_str()) } }
        }
    }
}

fn or_dash(figure: Option<impl ToString>) -> String {
    figure.map_or("–".into(), |figure| figure.to_string())
}

fn card(title: &str, content: Option<Markup>, if_missing: &str) -> Markup {
    html! {
        section.card {
            h3 { (title) }
            @match content { Some(content) => (content), None => p.note { (if_missing) } }
        }
    }
}

/// The breakdowns as bars, and as a table that explains their colours.
fn parts(findings: &Findings) -> Markup {
    let moments: Vec<_> = findings.peak.iter().chain(&findings.end).collect();
    let Some(widest) = moments.iter().map(|it| it.total()).max() else { return html! {} };
    let is_shown = |part: &Part| match part {
        Part::Headers | Part::Idle | Part::Other => moments.iter().any(|it| it.get(*part) > 0),
        _ => true,
    };
    html! {
        div.parts {
            @for moment in &moments {
                div.moment { span.note { (capitalised(moment.when)) } (bar(moment, widest)) }
            }
            table {
                thead { tr { th {} @for moment in &moments { th { (capitalised(moment.when)) } } } }
                tbody {
                    @for part in Part::ALL.into_iter().filter(is_shown) {
                        @let (class, name, meaning) = part.terms();
                        tr {
                            td { i class={ "swatch " (class) } {} (name) " " span.note { (meaning) } }
                            @for moment in &moments {
                                @let is_known = part != Part::Other || moment.has_rss;
                                td { (or_dash(is_known.then(|| Bytes(moment.get(part))))) }
                            }
                        }
                    }
                }
                tfoot {
                    tr { td { "In memory" } @for moment in &moments { td { (Bytes(moment.total())) } } }
                    @if moments.iter().any(|it| it.is_mostly_untouched()) {
                        tr {
                            td { "Also live " span.note { "never touched, or swapped out" } }
                            @for moment in &moments { td { (Bytes(moment.untouched)) } }
                        }
                    }
                    tr {
                        td { "Fragmentation " span.note { "cached and fragmented, of the heap" } }
                        @for moment in &moments {
                            td { (or_dash(moment.waste().map(|it| Share(it, moment.heap())))) }
                        }
                    }
                }
            }
        }
    }
}

fn bar(breakdown: &Breakdown, widest: u64) -> Markup {
    html! {
        div.bar { @for part in Part::ALL {
            @let ((class, name, _), bytes) = (part.terms(), breakdown.get(part));
            i class=(class) title={ (name) ": " (Bytes(bytes)) }
                style=(format!("width:{:.2}%", Share(bytes, widest).percent())) {}
        } }
    }
}

/// A tab for each question, with its flame graph and its largest sites.
fn explorer(findings: &Findings) -> Option<Markup> {
    let interval = Bytes(findings.process.profiles.last()?.interval);
    let chosen = findings.views.iter().position(|view| view.bytes > 0).unwrap_or(0);
    let title = |view: &View| match view.question {
        Question::Peak => "At the peak",
        Question::End => "At the end",
        Question::Growth => "Kept growing",
        Question::Allocated => "All allocated",
    };
    Some(html! {
        div.explorer {
            div.controls {
                div.tabs role="tablist" { @for (index, view) in findings.views.iter().enumerate() {
                    button type="button" role="tab" aria-selected=(index == chosen) {
                        (title(view))
                        small { @if view.is_known { (Bytes(view.bytes)) } @else { "unknown" } }
                    }
                } }
                input type="search" placeholder="Search functions" aria-label="Search functions";
            }
            @for (index, view) in findings.views.iter().enumerate() {
                div.view role="tabpanel" hidden[index != chosen] {
                    p.caption { span { (view.note) } output {} }
                    @if let Some(flame) = &view.flame {
                        div.flame { template { (PreEscaped(flame)) } }
                        p.note {
                            "Callers stand above what they call, and width is bytes. Click a frame "
                            "to zoom. Orange is the program, green a library, grey a container or "
                            "a wrapper of malloc. Sizes are as requested, estimated from one "
                            "sample per " (interval) "."
                        }
                    }
                    @if view.bytes > 0 { (sites(view)) }
                }
            }
        }
    })
}

fn sites(view: &View) -> Markup {
    let (listed, rest) = view.sites.split_at(view.sites.len().min(LISTED_SITES));
    let row = |(site, amount): &(Site, Amount)| {
        html! {
            tr {
                td { (Bytes(amount.bytes)) }
                td { (Share(amount.bytes, view.bytes)) }
                td.wide { (Count(amount.blocks)) }
                td {
                    @match site.frames.first() {
                        Some(frame) => {
                            code title=[frame.function.as_deref()] { (frame.short_name()) }
                            @if frame.function.is_some() { " " span.note { (frame.position) } }
                        }
                        None => "no stack",
                    }
                    @if let Some(library) = &site.via { span.note { " via " (library) } }
                }
            }
        }
    };
    html! {
        table.sites {
            thead { tr { th { "Bytes" } th { "Share" } th.wide { "Blocks" } th { "Site" } } }
            tbody { @for site in listed { (row(site)) } }
        }
        @if !rest.is_empty() {
            p.note { (Bytes(rest.iter().map(|it| it.1.bytes).sum())) " more is at smaller sites." }
        }
    }
}

fn maps(findings: &Findings) -> Option<Markup> {
    (!findings.maps.is_empty()).then(|| {
        panel::side_by_side(&findings.maps, |panel| {
            html! {
                h4 {
                    (capitalised(panel.header.moment))
                    @if panel.header.is_explicit { ", an explicit heap" }
                    " " span.policy { (panel.header.policy) }
            }
            @if panel.header.moment == NEAR_PEAK {
                p.note { "Taken on the way up, so it may be an eighth below the peak." }
            }
            }
        })
    })
}
