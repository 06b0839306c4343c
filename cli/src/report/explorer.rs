//! A tab for each question that the profiles answer, with its flame graph and its largest sites.

use maud::{Markup, PreEscaped, html};

use super::{
    findings::{Findings, Question, View},
    pieces::state,
    trend::State,
};
use crate::{
    symbols::Site,
    units::{Bytes, Count, Share},
};

const LISTED_SITES: usize = 10;

pub fn render(findings: &Findings) -> Option<Markup> {
    let interval = Bytes(findings.process.profiles.last()?.interval);
    let is_folded = findings.process.profiles.last()?.stacks.iter().any(|stack| stack.is_folded);
    let chosen = findings.views.iter().position(|view| view.bytes > 0).unwrap_or(0);
    let title = |view: &View| match view.question {
        Question::Peak => "At the peak",
        Question::End if findings.process.sampled_since().is_some() => "New and still live",
        Question::End if findings.process.asked.is_some() => "Live",
        Question::End => "At the end",
        Question::Growth => "Kept growing",
        Question::Allocated => "All allocated",
    };
    Some(html! {
        div.explorer {
            div.controls {
                div.tabs role="tablist" { @for (index, view) in findings.views.iter().enumerate() {
                    button type="button" role="tab" aria-selected=(index == chosen)
                        tabindex=(if index == chosen { 0 } else { -1 }) {
                        (title(view))
                        small { (findings.figure(view)) }
                    }
                } }
                input type="search" placeholder="Search functions" aria-label="Search functions";
            }
            @for (index, view) in findings.views.iter().enumerate() {
                div.view role="tabpanel" aria-label=(title(view)) hidden[index != chosen] {
                    p.caption { (view.note) " " span.note { (difference(findings, view)) } }
                    @if let Some(flame) = &view.flame {
                        div.zoom {
                            button type="button" disabled { "Reset zoom" } span.note {} output {}
                        }
                        div.flame tabindex="0" role="application" aria-label="Flame graph" {
                            template { (PreEscaped(flame)) }
                        }
                        p.note {
                            "Callers stand above what they call, and width is bytes. Click a frame "
                            "to zoom, or use the arrow keys, Enter and Escape. Orange is the "
                            "program, green a library, grey a container or a wrapper of malloc. A "
                            "frame has all the sites of its function and all that it calls, and "
                            "the search adds up the frames that are wide enough to draw. Sizes are "
                            "as requested, estimated from one sample per " (interval) "."
                            @if is_folded {
                                " There were more stacks than the profiler keeps, so some have lost "
                                "their outer frames."
                            }
                        }
                    }
                    @if view.question == Question::Growth { (rises(findings)) }
                    @else if view.bytes > 0 { (sites(view)) }
                }
            }
        }
    })
}

/// Why a view's sum is not the live bytes of the verdict.
fn difference(findings: &Findings, view: &View) -> String {
    if findings.process.sampled_since().is_some() {
        return "Older blocks have no stacks, and are not here.".into();
    }
    let (told, why) = match view.question {
        Question::Peak => (&findings.peak, ", of the moment when the samples were highest"),
        Question::End => (&findings.end, ""),
        _ => (&None, ""),
    };
    let told = told.as_ref().map(|it| (Bytes(it.live()).to_string(), it.when));
    match told.filter(|it| view.is_known && it.0 != Bytes(view.bytes).to_string()) {
        Some((live, when)) => format!(
            "This is an estimate from samples{why}, as in mymalloc top. The verdict's {live} live \
             {when} is an exact count."
        ),
        None => String::new(),
    }
}

fn sites(view: &View) -> Markup {
    let (listed, rest) = view.sites.split_at(view.sites.len().min(LISTED_SITES));
    html! {
        table.sites {
            thead { tr { th { "Bytes" } th { "Share" } th.wide { "Blocks" } th { "Site" } } }
            tbody { @for (site, amount) in listed {
                tr {
                    td { (Bytes(amount.bytes)) }
                    td { (format!("{:#}", Share(amount.bytes, view.bytes))) }
                    td.wide { (Count(amount.blocks)) }
                    td { (name(site)) }
                }
            } }
        }
        @if !rest.is_empty() {
            p.note { (Bytes(rest.iter().map(|it| it.1.bytes).sum())) " more is at smaller sites." }
        }
    }
}

fn rises(findings: &Findings) -> Markup {
    let of = |state| findings.notable_rises(state).take(LISTED_SITES);
    let listed: Vec<_> =
        [State::Growing, State::TooShort, State::Stopped].into_iter().flat_map(of).collect();
    let rest: u64 =
        findings.notable_rises(State::Growing).skip(LISTED_SITES).map(|it| it.1.bytes).sum();
    html! {
        @if !listed.is_empty() {
            table.sites.rises {
                thead { tr { th { "Rose by" } th { "From" } th.wide { "Until" } th { "Now" } th { "Site" } } }
                tbody { @for (site, gain) in listed {
                    tr {
                        td { (Bytes(gain.bytes)) }
                        td { (findings.age(gain.began)) }
                        td.wide { (findings.age(gain.ended)) }
                        td { (state(gain.state)) }
                        td { (name(site)) }
                    }
                } }
            }
        }
        @if rest > 0 { p.note { "Smaller sites that are still growing gained " (Bytes(rest)) "." } }
    }
}

fn name(site: &Site) -> Markup {
    html! {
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
