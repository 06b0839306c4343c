//! The page's markup. Text from a snapshot reaches it only through `maud`, which escapes it.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::{
    runs,
    snapshot::Snapshot,
    summary::{Summary, Tally},
};
use crate::units::{Bytes, Count};

/// CSS class and label of each `State`, in its order. page.js reads both from the legend.
const LEGEND: [(&str, &str); 6] = [
    ("block", "Used blocks"),
    ("mapping", "Own mappings"),
    ("slab-live", "Slabs, used"),
    ("slab-spare", "Slabs, unused"),
    ("hole", "Free holes"),
    ("returned", "Returned pages"),
];

pub struct Panel {
    pub file_name: String,
    pub snapshot: Snapshot,
    pub summary: Summary,
}

pub fn render(panels: &[Panel]) -> String {
    let scale = HoleScale::covering(panels);
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "Heap map" @for panel in panels { " · " (panel.file_name) } }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                main { @for panel in panels { (section(panel, &scale)) } }
                div #tip role="tooltip" hidden {}
                script { (PreEscaped(include_str!("page.js"))) }
            }
        }
    };
    page.into_string()
}

fn section(Panel { file_name, snapshot, summary }: &Panel, scale: &HoleScale) -> Markup {
    html! {
        section {
            header {
                h1 { (file_name) " " span.policy { (snapshot.policy) } }
                p.note {
                    span.program { (snapshot.program) }
                    " · pid " (snapshot.pid) " · " (snapshot.scope) " " (snapshot.moment)
                }
            }
            p.verdict { (summary.verdict()) }
            (legend(summary))
            figure {
                canvas role="img" aria-label="The heap's address range" {}
                figcaption.note {}
                script type="application/json" { (PreEscaped(runs::to_json(&snapshot.extents))) }
            }
            (histogram(summary, scale))
        }
    }
}

fn legend(summary: &Summary) -> Markup {
    html! {
        ul.legend {
            @for ((class, label), bytes) in LEGEND.iter().zip(summary.mix.0) {
                li.absent[bytes == 0] { i class=(class) {} span { (label) } b { (Bytes(bytes)) } }
            }
        }
    }
}

/// The rows and the full bar length that all the histograms share.
struct HoleScale {
    rows: Vec<u32>,
    most_held: u64,
}

impl HoleScale {
    fn covering(panels: &[Panel]) -> Self {
        let buckets = || panels.iter().flat_map(|panel| &panel.summary.holes);
        let mut rows: Vec<u32> = buckets().map(|(&log, _)| log).collect();
        rows.sort_unstable();
        rows.dedup();
        Self { rows, most_held: buckets().map(|(_, tally)| tally.held).fold(1, u64::max) }
    }
}

fn histogram(summary: &Summary, scale: &HoleScale) -> Markup {
    html! {
        table.holes {
            thead { tr { th { "Holes from" } th { "Count" } th { "Total" } th { "Held" } th {} } }
            tbody {
                @for log in &scale.rows {
                    @let Tally { count, bytes, held } =
                        summary.holes.get(log).copied().unwrap_or_default();
                    @let width = 100.0 * held as f64 / scale.most_held as f64;
                    tr.absent[count == 0] {
                        td { (Bytes(1 << log)) }
                        td { (Count(count)) }
                        td { (Bytes(bytes)) }
                        td { (Bytes(held)) }
                        td { i.hole style=(format!("width: {width:.1}%")) {} }
                    }
                }
            }
        }
    }
}
