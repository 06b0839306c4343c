//! Which sizes the memory is in, and how full their slabs are.

use std::cmp::Reverse;

use maud::{Markup, html};

use super::{findings::Findings, sentence::capitalised};
use crate::{
    files::statistics::Statistics,
    map::summary::{Summary, Use},
    units::{Bytes, Count, Share},
};

/// The smaller rows are added up in one.
const MOST_ROWS: usize = 12;

/// A table for each snapshot, and one for the last statistics unless a snapshot has that moment.
pub fn render(findings: &Findings) -> Option<Markup> {
    let maps = findings.maps.iter().filter(|map| !map.header.is_explicit);
    let mut tables: Vec<_> = maps.map(|map| (map.header.moment, of_map(&map.summary))).collect();
    if let Some((record, end)) = findings.process.statistics.last().zip(findings.end.as_ref())
        && tables.iter().all(|table| table.0 != end.when)
    {
        tables.push((end.when, of_statistics(record)));
    }
    let widest = tables.iter().flat_map(|table| &table.1).map(|row| row.1.bytes).max()?;
    Some(html! {
        div.columns {
            @for (when, rows) in &tables { div { h4 { (capitalised(when)) } (table(rows, widest)) } }
        }
    })
}

type Rows = Vec<(String, Use)>;

fn of_map(summary: &Summary) -> Rows {
    let whole = |bytes: u64| Bytes(bytes).to_string().replace(".0", "");
    let slabs = summary.slabs.iter().map(|(size, &usage)| (format!("{size} B"), usage));
    let blocks = (summary.blocks.iter())
        .map(|(log, &usage)| (format!("{} to {}", whole(1 << log), whole(2 << log)), usage));
    largest(slabs.chain(blocks).collect())
}

fn of_statistics(record: &Statistics) -> Rows {
    let mut blocks =
        Use { bytes: 0, live_bytes: record.live_bytes, live_blocks: record.live_blocks };
    let mut rows = Rows::new();
    for class in &record.size_classes {
        let live_bytes = class.size.saturating_mul(class.live_blocks).min(class.slab_bytes);
        blocks.live_bytes = blocks.live_bytes.saturating_sub(live_bytes);
        blocks.live_blocks = blocks.live_blocks.saturating_sub(class.live_blocks);
        let usage = Use { bytes: class.slab_bytes, live_bytes, live_blocks: class.live_blocks };
        rows.push((format!("{} B", class.size), usage));
    }
    rows.push(("Not in slabs".into(), Use { bytes: blocks.live_bytes, ..blocks }));
    largest(rows)
}

fn largest(mut rows: Rows) -> Rows {
    rows.retain(|row| row.1.bytes > 0);
    rows.sort_by_key(|row| Reverse(row.1.bytes));
    if rows.len() > MOST_ROWS {
        let rest = rows.split_off(MOST_ROWS - 1);
        let sum =
            |of: fn(&Use) -> u64| rest.iter().map(|row| of(&row.1)).fold(0, u64::saturating_add);
        let (bytes, live_bytes) = (sum(|it| it.bytes), sum(|it| it.live_bytes));
        let usage = Use { bytes, live_bytes, live_blocks: sum(|it| it.live_blocks) };
        rows.push((format!("{} others", rest.len()), usage));
    }
    rows
}

fn table(rows: &Rows, widest: u64) -> Markup {
    let width = |part, whole| format!("width:{:.1}%", Share(part, whole).percent());
    html! {
        table.classes {
            thead { tr { th { "Size" } th { "Takes" } th { "Live objects" } th { "Full" } th {} } }
            tbody {
                @for (name, Use { bytes, live_bytes, live_blocks }) in rows {
                    tr {
                        td { (name) }
                        td { (Bytes(*bytes)) }
                        td { (Count(*live_blocks)) }
                        td { (Share(*live_bytes, *bytes)) }
                        td { div.meter.cached style=(width(*bytes, widest)) {
                            div.live style=(width(*live_bytes, *bytes)) {}
                        } }
                    }
                }
            }
        }
    }
}
