//! What `top` says of a running process or a core file, besides the lists.

use std::cmp::Reverse;

use anyhow::Result;
use serde_json::{Value, json};

use crate::{
    live::{change::Change, watch::Observation},
    message::printable,
    stats,
    units::{Bytes, Seconds},
};

/// Of several processes, only the largest have tables.
const SHOWN_PROCESSES: usize = 3;

/// Those that grew most come first, and then those with the most of their own.
pub fn rank(all: &mut [Observation]) {
    all.sort_by_cached_key(|it| {
        let own = it.last().memory.as_ref().map(|it| it.heap.private_bytes);
        Reverse((Change::of(it).map(|it| it.notable_growth()), own))
    });
}

/// `are_all_named` if the profiles have covered their whole runs.
pub fn text(all: &[Observation], are_all_named: bool) -> Result<String> {
    let mut sections = Vec::new();
    for observation in all.iter().take(SHOWN_PROCESSES) {
        let (record, change) = (observation.last().statistics()?, Change::of(observation));
        if are_all_named && change.is_none() {
            continue;
        }
        let (origin, live) = (record.origin(), Bytes(record.live_bytes));
        let (name, pid) = (printable(origin.name()), origin.pid.unwrap_or(0));
        let verb = if observation.has_ended { "had" } else { "has" };
        sections.push(format!("{name} (pid {pid}) {verb} {live} live in all.\n"));
        sections.extend(change.as_ref().map(table));
        if !are_all_named && !observation.has_ended {
            sections.push(stats::text::contents(&observation.last().contents));
        }
    }
    if !sections.is_empty() && all.len() > SHOWN_PROCESSES {
        let more = all.len() - SHOWN_PROCESSES;
        sections.push(format!("Smaller processes, which `mymalloc stats` lists: {more}.\n"));
    }
    Ok(sections.join("\n"))
}

fn table(change: &Change) -> String {
    let title = format!("Over {}", Seconds(change.seconds));
    let heading = format!("{title:<20}{:>12}{:>12}{:>12}\n", "before", "after", "change");
    let rows = change.all().map(|it| {
        format!(
            "  {:<18}{:>12}{:>12}{:>12}\n",
            it.name,
            Bytes(it.before),
            Bytes(it.after),
            it.signed()
        )
    });
    heading + &rows.collect::<String>()
}

/// Each one's statistics as `stats` gives them, with those from the start of `--for`.
pub fn json(all: &[Observation]) -> Value {
    let process = |it: &Observation| {
        let mut before =
            it.looks.first().filter(|_| it.looks.len() > 1).map(|it| json!(it.account));
        before.as_mut().and_then(Value::as_object_mut).and_then(|it| it.remove("contents"));
        json!({ "before": before, "after": it.last() })
    };
    all.iter().map(process).collect()
}
