//! The markup of a heap map, for a page of its own or for a report.

use maud::{Markup, html};

use super::{
    runs,
    summary::{State, Summary, Tally},
};
use crate::{
    files::snapshot::{Header, Snapshot},
    page,
    units::{Bytes, Count},
};

pub const STYLE: &str = include_str!("map.css");
pub const SCRIPT: &str = include_str!("map.js");
/// About the number of pixels along the drawn address range.
pub const FULL_RESOLUTION: usize = 20_000;

/// CSS class and label of each `State`, in its order. map.js reads both from the legend.
const LEGEND: [(&str, &str); State::COUNT] = [
    ("block", "Live blocks"),
    ("mapping", "Live mappings"),
    ("slab-live", "Live in slabs"),
    ("header", "Headers"),
    ("slab-spare", "Cached"),
    ("hole", "Free holes"),
    ("returned", "Returned pages"),
];

pub const TERMS: [(&str, &str); 9] = [
    ("Live", "Allocated by the program and not yet freed, whether or not it has been touched."),
    ("Block", "One allocation in the heap, normally of more than 1 KiB."),
    ("Mapping", "A very large block that has pages of its own, outside the heap."),
    ("Slab", "16 KiB of the heap, cut into small objects of one size class."),
    ("Headers", "The 8 bytes before each block, and padding in slabs and mappings."),
    ("Cached", "Free objects in slabs and in threads' caches. They serve only their own size."),
    ("Free hole", "A gap between blocks that is still in memory. It serves any size that fits."),
    (
        "Returned pages",
        "Parts of holes that cost no memory: given back, or never touched. \
         The map shows how much of a hole that is, not which part.",
    ),
    ("Held", "All but the returned pages. Of that, live blocks and their headers are in use."),
];

pub struct Panel {
    pub title: String,
    pub header: Header,
    pub summary: Summary,
    runs: serde_json::Value,
}

impl Panel {
    pub fn new(title: String, snapshot: &Snapshot, resolution: usize) -> Self {
        let summary = Summary::of(snapshot.extents());
        let is_crowded = snapshot.extent_count() > resolution;
        let visible = if is_crowded { summary.mix.total() / resolution as u64 } else { 0 };
        let runs = runs::to_json(snapshot.extents(), visible);
        Self { title, header: snapshot.header.clone(), summary, runs }
    }

    pub fn provenance(&self) -> String {
        let Header { origin, moment, is_explicit, .. } = &self.header;
        let scope = if *is_explicit { "explicit heap" } else { "process heap" };
        format!("{} · pid {} · {scope} {moment}", origin.program, origin.pid.unwrap_or_default())
    }
}

/// The maps share their scales, so that a smaller heap looks smaller.
pub fn side_by_side(panels: &[Panel], heading: impl Fn(&Panel) -> Markup) -> Markup {
    let scale = HoleScale::covering(panels);
    html! {
        div.maps {
            @for panel in panels {
                section.map {
                    header { (heading(panel)) }
                    (legend(&panel.summary))
                    figure {
                        canvas tabindex="0" role="img"
                            aria-label="The heap's address range; the arrow keys read it" {}
                        i.marker {}
                        figcaption.note {}
                        (page::data(&panel.runs))
                    }
                    (histogram(&panel.summary, &scale))
                }
            }
        }
    }
}

fn legend(Summary { mix, .. }: &Summary) -> Markup {
    html! {
        div {
            p.sum {
                "live " b { (Bytes(mix.live())) }
                " + cached " b { (Bytes(mix.get(State::Cached))) }
                " + free " b { (Bytes(mix.free())) }
                " + headers " b { (Bytes(mix.get(State::Header))) }
                " = " b { (Bytes(mix.total())) }
            }
            ul.legend {
                @for ((class, label), bytes) in LEGEND.iter().zip(mix.0) {
                    li.absent[bytes == 0] { i class=(class) {} span { (label) } b { (Bytes(bytes)) } }
                }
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
