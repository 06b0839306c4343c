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

/// Of several processes, the first has tables of its own, and up to so many if they have grown.
const SHOWN_PROCESSES: usize = 3;

/// Those that grew most come first, and then those with the most of their own.
pub fn rank(all: &mut [Observation]) {
    all.sort_by_cached_key(|it| {
        let own = it.last().memory.as_ref().map(|it| it.heap.private_bytes);
        Reverse((Change::of(it).map(|it| it.notable_growth()), own))
    });
}

/// `are_all_named` if the profiles have covered their whole runs.
pub fn text(all: &[Observation], are_all_named: bool, limit: usize) -> Result<String> {
    let mut sections = Vec::new();
    if all.len() > 1 {
        sections.push(processes(all, limit)?);
    }
    for (rank, observation) in all.iter().enumerate().take(SHOWN_PROCESSES) {
        let (record, change) = (observation.last().statistics()?, Change::of(observation));
        let has_grown = change.as_ref().is_some_and(|it| it.notable_growth() > 0);
        if (rank > 0 && !has_grown) || (are_all_named && change.is_none()) {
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
    Ok(sections.join("\n"))
}

fn processes(all: &[Observation], limit: usize) -> Result<String> {
    let row = |[pid, live, change, rss, name]: [&str; 5]| {
        format!("{pid:<10}{live:>10}{change:>12}{rss:>12}  {name}").trim_end().to_owned() + "\n"
    };
    let changes: Vec<_> = all.iter().map(|it| Some(Change::of(it)?.live.signed())).collect();
    let heading = if changes.iter().any(Option::is_some) { "change" } else { "" };
    let mut text = row(["Processes", "live", heading, "RSS", ""]);
    for (observation, change) in all.iter().zip(changes).take(limit) {
        let record = observation.last().statistics()?;
        let [live, rss] = [record.live_bytes, record.rss_bytes.unwrap_or(0)].map(Bytes);
        let origin = record.origin();
        let (pid, name) = (format!("  {}", origin.pid.unwrap_or(0)), printable(origin.name()));
        text +=
            &row([&pid, &live.to_string(), &change.unwrap_or_default(), &rss.to_string(), &name]);
    }
    if all.len() > limit {
        text += &format!("and {} more; --limit shows them\n", all.len() - limit);
    }
    Ok(text)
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
