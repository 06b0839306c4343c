//! The page's markup.

use maud::{Markup, html};

use super::{
    Options, blocks,
    breakdown::{Breakdown, Part},
    classes, explorer,
    findings::Findings,
    overview,
    pieces::{bar, or_dash, state, with_bold_sizes},
    sentence::{Span, capitalised},
    service, timeline, verdict,
};
use crate::{
    files::snapshot::{AT_EXIT, NEAR_PEAK},
    map::panel::{self, Panel},
    page,
    units::{Bytes, Date, Seconds, Share},
};

const NO_TIMELINE: &str = "This takes statistics from two moments: see MYMALLOC_REPORT_EVERY.";
const NO_PROFILE: &str = "There is no profile. MYMALLOC_PROFILE=FILE writes one.";
const NOT_WATCHED: &str = "This takes two moments: with --pid, add --for 30s.";
const NOT_SAMPLED: &str =
    "It took no samples. With --pid, --for 30s names the sites of new blocks.";
const NO_CLASSES: &str = "There are no statistics or snapshots with anything in use.";
const NO_SNAPSHOT: &str = "There is no snapshot. MYMALLOC_SNAPSHOT=FILE writes one.";
const TERMS: [(&str, &str); 8] = [
    ("RSS", "All of the process's pages that are in memory, as ps and the kernel count them."),
    ("Heap resident", "The part of RSS that is malloc's heap and mappings."),
    ("Not malloc's", "RSS less the heap's resident bytes. It includes mymalloc's own tables."),
    ("Private", "The part of RSS that no other process has."),
    ("Proportional", "RSS with each page divided by the number that share it (PSS)."),
    ("Idle", "Whole free pages that are still in memory. The heap map counts them as free holes."),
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

/// `all` is the first few of `count` processes.
pub fn render(all: &[Findings], count: usize, options: &Options, notes: &[String]) -> String {
    let main = all.iter().find(|it| it.subject.is_main).or(all.first());
    let name = main.map_or("", |main| main.process.origin.name());
    let content = html! {
        main.report {
            header.masthead { p.note { "mymalloc memory report" } h1 { (name) } }
            @if let ([only], 1) = (all, count) {
                p.facts { (facts(only)) }
                section.process { (sections(only, &service::paragraphs(options, 1))) }
            } @else {
                (overview::render(all, count, options))
                @for (index, findings) in all.iter().enumerate() {
                    details.process id={ "process-" (index) } open[index == 0] {
                        summary {
                            b { (findings.process.origin.name()) }
                            span.facts { (facts(findings)) }
                        }
                        (sections(findings, &[]))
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
        &[
            panel::SCRIPT,
            include_str!("flame.js"),
            include_str!("timeline.js"),
            include_str!("overview.js"),
        ],
        &content,
    )
}

fn facts(Findings { process, .. }: &Findings) -> String {
    let origin = &process.origin;
    let parent = process.statistics.last().and_then(|record| record.parent_pid);
    let span = origin.start_time.zip(origin.time).map(|(start, end)| Seconds(end - start));
    let facts = [
        Some(format!("{} {}", origin.program, process.arguments()).trim().to_owned())
            .filter(|command| command != origin.name() && !command.is_empty()),
        origin.pid.map(|pid| format!("pid {pid}")),
        parent.map(|pid| format!("parent {pid}")),
        origin.start_time.map(|time| format!("started {}", Date(time))),
        span.map(|span| match process.asked {
            Some(_) => format!("asked after {span}"),
            None => format!("seen for {span}"),
        }),
    ];
    facts.into_iter().flatten().collect::<Vec<_>>().join(" · ")
}

/// `remarks` follow the verdict.
fn sections(findings: &Findings, remarks: &[String]) -> Markup {
    let (has_pictures, asked) = (findings.detail.has_pictures(), findings.process.asked.as_ref());
    let (no_timeline, no_profile) =
        if asked.is_some() { (NOT_WATCHED, NOT_SAMPLED) } else { (NO_TIMELINE, NO_PROFILE) };
    html! {
        section.card.summary {
            h2 { (verdict::headline(findings)) }
            div.columns {
                div.words { @for sentence in verdict::paragraphs(findings) {
                    p { @for span in &sentence.0 { @match span {
                        Span::Words(words) => (with_bold_sizes(words)),
                        Span::Name(name) => code { (name) },
                    } } }
                }
                @for remark in remarks { p { (with_bold_sizes(remark)) } } }
                (parts(findings))
            }
        }
        @if has_pictures {
            (card("Over time", timeline::render(findings), no_timeline))
        }
        (card("Who allocated it", explorer::render(findings), no_profile))
        @if let Some(tables) = asked.and_then(|it| blocks::render(&it.contents)) {
            (card("What the live blocks are", Some(tables), ""))
        }
        @if let Some(table) = outside(findings) { (card("Outside malloc", Some(table), "")) }
        @if has_pictures {
            (card("Size classes", classes::render(findings), NO_CLASSES))
            (card("Heap map", maps(findings), NO_SNAPSHOT))
        }
    }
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
    let hides_live_bytes =
        |it: &&Breakdown| Bytes(it.live()).to_string() != Bytes(it.get(Part::Live)).to_string();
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
                    @if moments.iter().any(hides_live_bytes) {
                        tr {
                            td { "Live in all " span.note { "with what is untouched or swapped out" } }
                            @for moment in &moments { td { (Bytes(moment.live())) } }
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

fn outside(findings: &Findings) -> Option<Markup> {
    let (outside, asked) = (findings.outside.as_ref()?, findings.process.asked.as_ref());
    let when = asked.map_or(format!("after {}", findings.age(outside.time)), |it| it.when().into());
    Some(html! {
        table.outside {
            thead { tr {
                th {} th { (capitalised(&when)) } th.wide { "At most" } th { "Last rise" }
            } }
            tbody { @for kind in &outside.kinds {
                tr {
                    td { (capitalised(kind.name)) }
                    td { (Bytes(kind.last)) }
                    td.wide { (Bytes(kind.highest)) }
                    td { @match kind.gain {
                        Some(gain) => {
                            (Bytes(gain.bytes)) " from " (findings.age(gain.began)) ", " (state(gain.state))
                        }
                        None => "–",
                    } }
                }
            } }
        }
        p.note { @if asked.is_some() {
            "Their sum is " (Bytes(outside.total())) ". The verdict's “not malloc's” also has "
            "mymalloc's own tables. Anonymous mappings are what the program maps itself."
        } @else {
            "These were read from outside, at other moments than the verdict's, so their sum, "
            (Bytes(outside.total())) " of an RSS of " (Bytes(outside.rss)) ", may differ from its "
            "“not malloc's”. Anonymous mappings are what the program maps itself, and "
            "mymalloc's own tables."
        } }
    })
}

fn maps(findings: &Findings) -> Option<Markup> {
    let has_peak = findings.maps.iter().any(|map| map.header.moment == NEAR_PEAK);
    let is_also_peak = findings.process.is_fullest_at_exit && !has_peak;
    let heading = |panel: &Panel| {
        let is_of_peak = panel.header.moment == NEAR_PEAK;
        let told = if is_of_peak { &findings.peak } else { &findings.end };
        let shown = Bytes(panel.summary.mix.live()).to_string();
        let differs = |it: &&Breakdown| Bytes(it.live()).to_string() != shown;
        html! {
            h4 {
                (capitalised(panel.header.moment))
                @if panel.header.moment == AT_EXIT && is_also_peak { ", which is also its peak" }
                @if panel.header.is_explicit { ", an explicit heap" }
                " " span.policy { (panel.header.policy) }
            }
            @if let Some(told) = told.as_ref().filter(differs).filter(|_| !panel.header.is_explicit) {
                p.note {
                    @if is_of_peak { "Taken on the way up" } @else { "Taken at another moment" }
                    ", so it differs from the " (Bytes(told.live())) " that was live " (told.when) "."
                }
            }
        }
    };
    (!findings.maps.is_empty()).then(|| html! {
        (panel::side_by_side(&findings.maps, heading))
        p.note {
            "A map goes by the pages that mymalloc has returned, and the verdict by those that the "
            "kernel has in memory, so free holes may differ from fragmented and idle together."
            @if has_peak && findings.maps.len() == 1 {
                " There is no snapshot of the end: a process writes that as it exits."
            }
        }
    })
}
