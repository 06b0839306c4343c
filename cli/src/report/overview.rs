//! The top of a page of several processes: which one matters, and what they cost together.

use maud::{Markup, html};

use super::{
    Options, account,
    breakdown::Breakdown,
    findings::{Detail, Findings, Question},
    pieces::{bar, or_dash, with_bold_sizes},
    service, verdict,
};
use crate::units::{Bytes, Count};

/// `count` includes the processes that are not `shown`.
pub fn render(shown: &[Findings], count: usize, options: &Options) -> Markup {
    let widest = shown.iter().filter_map(Findings::fullest).map(Breakdown::total).max();
    let service = options.service();
    let with_first = service
        .iter()
        .filter(|it| account::reading_at(shown[0].subject.outside, it.time).is_some());
    let together = account::fullest(with_first).or(account::fullest(service));
    let bytes = |bytes: Option<u64>| or_dash(bytes.map(Bytes));
    html! {
        section.card.overview {
            h2 { (verdict::foremost(&shown[0], count)) }
            div.words { @for text in service::paragraphs(options, count) {
                p { (with_bold_sizes(&text)) }
            } }
            div.scroll { table {
                thead { tr {
                    th { "Process" } th { "Pid" } th { @if options.is_asked { "RSS" } @else { "Peak RSS" } }
                    @if together.is_some() { th.wide { "Private" } th.wide { "Proportional" } }
                    th.wide { "Live" @if !options.is_asked { " at the end" } }
                    th { "Kept growing" } th.wide { "Ending" } th.wide {}
                } }
                tbody { @for (index, findings) in shown.iter().enumerate() {
                    @let subject = findings.subject;
                    @let live = findings.end.as_ref().map(Breakdown::live);
                    @let sampled = findings.view(Question::End).map(|view| view.bytes);
                    tr {
                        td {
                            a href={ "#process-" (index) } { (subject.process.origin.name()) }
                            " " span.note.arguments { (subject.process.arguments()) }
                        }
                        td { @if let Some(pid) = subject.process.origin.pid { (pid) } }
                        @let now = subject.outside.last().filter(|_| options.is_asked);
                        td { (bytes(now.map(|it| it.rss).or(subject.peak_rss))) }
                        @if let Some(together) = together {
                            @let then = account::reading_at(subject.outside, together.time);
                            td.wide { (bytes(then.map(|it| it.private))) }
                            td.wide { (bytes(then.map(|it| it.pss))) }
                        }
                        td.wide { (bytes(live.or(sampled))) }
                        td { (or_dash(findings.view(Question::Growth).map(|it| findings.figure(it)))) }
                        td.wide { (subject.ending.as_ref().map_or("running", |it| &it.how)) }
                        td.wide { @if let Some(it) = findings.fullest() {
                            (bar(it, widest.unwrap_or_default()))
                        } }
                    }
                } }
            } }
            p.note {
                "Those that are growing come first, then those with the most memory of their own. "
                "RSS and live bytes include what a process inherited or shares, so they do not add up."
                @if let Some(together) = together {
                    " Private and proportional memory do, to " (Bytes(together.private)) " and "
                    (Bytes(together.pss))
                    @if options.is_asked { "." } @else {
                        ": they are of one moment, the fullest while the first process ran."
                    }
                }
                @if count > shown.len() {
                    " " (Count((count - shown.len()) as u64)) " smaller processes are not listed."
                }
                @if shown.len() > Detail::MOST_DRAWN {
                    " Only the first " (Detail::MOST_DRAWN) " have pictures."
                }
            }
        }
    }
}
