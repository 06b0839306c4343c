//! The statistics as tables for people.

use std::cmp::Reverse;

use anyhow::Result;

use crate::{
    files::statistics::Statistics,
    live::{Account, cgroup::Cgroup, contents::Contents, footprint::Footprint, procfs::Usage},
    message::printable,
    units::{Bytes, Count, Date, Seconds, Share},
};

/// Of sizes and of classes.
const SHOWN_ROWS: usize = 8;
/// Of several processes, only the largest have tables of their own.
const SHOWN_PROCESSES: usize = 3;
/// Of a command line.
const SHOWN_CHARACTERS: usize = 60;

pub fn service(accounts: &[Account], cgroups: &[Cgroup]) -> Result<String> {
    let mut all =
        accounts.iter().map(|it| Ok((it.statistics()?, it))).collect::<Result<Vec<_>>>()?;
    all.sort_by_key(|(_, it)| Reverse(total(it).proportional_bytes));
    let mut sections = Vec::new();
    for (statistics, account) in all.iter().take(SHOWN_PROCESSES) {
        sections.extend([heap(statistics), contents(&account.contents)]);
        sections.extend(account.memory.as_ref().map(footprint));
    }
    if all.len() > 1 {
        sections.push(processes(&all));
    }
    sections.extend(cgroups.iter().map(cgroup));
    Ok(sections.join("\n"))
}

fn total(account: &Account) -> Usage {
    account.memory.as_ref().map(|it| it.total).unwrap_or_default()
}

fn row(name: &str, bytes: u64, note: &str) -> String {
    format!("  {name:<18}{:>10}  {note}", Bytes(bytes)).trim_end().to_owned() + "\n"
}

fn blocks(count: u64) -> String {
    format!("{} block{}", Count(count), if count == 1 { "" } else { "s" })
}

pub fn heap(it: &Statistics) -> String {
    let origin = it.origin();
    let age = origin.time.zip(origin.start_time).map(|(now, start)| Seconds(now - start));
    let age = age.map(|age| format!(", after {age}")).unwrap_or_default();
    let mut text = format!("{} (pid {}){age}\n", printable(origin.name()), origin.pid.unwrap_or(0));
    text += &row("live", it.live_bytes, &format!("in {}", blocks(it.live_blocks)));
    text += &row("cached", it.cached_bytes, "free objects in slabs and caches");
    text += &row("free", it.free_bytes, "in holes, resident or not");
    text += &row("headers", it.header_bytes, "and padding");
    let total = it.live_bytes + it.cached_bytes + it.free_bytes + it.header_bytes;
    text += &row("= total", total, &format!("at most {} was in use at once", Bytes(it.peak_bytes)));
    let unused = format!("of that total; {} is not in use", Bytes(it.wasted_bytes));
    text += &row(
        if it.rss_bytes.is_some() { "resident" } else { "not returned" },
        it.resident_bytes,
        &unused,
    );
    if let Some(idle) = it.idle_bytes.filter(|&bytes| bytes != 0) {
        text += &row("idle", idle, "in whole free pages, which a trim returns");
    }
    if let Some(limit) = it.options.limit {
        let hit = it
            .limit_hit_time
            .map(|time| format!("; it first made a request fail at {}", Date(time)));
        text += &row("limit", limit, &format!("MYMALLOC_LIMIT{}", hit.unwrap_or_default()));
    }
    if let Some((rss, peak)) = it.rss_bytes.zip(it.peak_rss_bytes) {
        text += &row("process", rss, &format!("RSS; the highest was {}", Bytes(peak)));
    }
    text
}

pub fn contents(it: &Contents) -> String {
    let all = it.bytes();
    let mut text = "Live bytes by contents\n".to_owned();
    for (name, bytes) in it.kinds() {
        text += &row(name, bytes, &format!("{:>4}", Share(bytes, all)));
    }
    text += "\nLive bytes by size\n";
    for size in it.sizes.iter().take(SHOWN_ROWS) {
        let note = format!("{:>4} in {}", Share(size.tally.bytes, all), blocks(size.tally.blocks));
        text += &row(&format!("{} B", Count(size.size)), size.tally.bytes, &note);
    }
    let rest = all - it.sizes.iter().take(SHOWN_ROWS).map(|it| it.tally.bytes).sum::<u64>();
    if rest != 0 {
        text += &row("other sizes", rest, &format!("{:>4}", Share(rest, all)));
    }
    if !it.classes.is_empty() {
        text += "\nLive bytes by C++ class\n";
    }
    for class in it.classes.iter().take(SHOWN_ROWS) {
        text += &row(&blocks(class.tally.blocks), class.tally.bytes, &printable(&class.name));
    }
    text
}

fn usage_columns(it: Usage) -> String {
    let columns = [it.rss_bytes, it.private_bytes, it.proportional_bytes, it.swap_bytes];
    columns.map(|bytes| format!("{:>14}", Bytes(bytes))).concat()
}

fn usage_headings() -> String {
    ["resident", "private", "proportional", "in swap"].map(|it| format!("{it:>14}")).concat()
}

fn footprint(it: &Footprint) -> String {
    let parts = [
        ("malloc's heap", it.heap),
        ("malloc's tables", it.metadata),
        ("stacks", it.stacks),
        ("code and files", it.files),
        ("shared memory", it.shared),
        ("anonymous mappings", it.anonymous),
        ("= total", it.total),
    ];
    let rows = parts.map(|(name, usage)| format!("  {name:<18}{}\n", usage_columns(usage)));
    format!("{:<20}{}\n{}", "The whole process", usage_headings(), rows.concat())
}

fn processes(all: &[(Statistics, &Account)]) -> String {
    let mut text = format!("{:<10}{:>10}{}\n", "Processes", "live", usage_headings());
    let mut sum = Usage::default();
    for (statistics, account) in all {
        let (origin, live) = (statistics.origin(), Bytes(statistics.live_bytes));
        let command = printable(&format!("{} {}", origin.name(), statistics.arguments.join(" ")));
        let (pid, name) =
            (origin.pid.unwrap_or(0), format!("{:.SHOWN_CHARACTERS$}", command.trim_end()));
        text += &format!("  {pid:<8}{live:>10}{}  {name}\n", usage_columns(total(account)));
        sum += total(account);
    }
    // The other columns count what a child has inherited once for each process.
    let (private, proportional) = (Bytes(sum.private_bytes), Bytes(sum.proportional_bytes));
    text + &format!("  {:<32}{private:>14}{proportional:>14}\n", "= total")
}

fn cgroup(it: &Cgroup) -> String {
    let limit = match it.limit_bytes.zip(it.room_bytes) {
        Some((limit, room)) => {
            let used = Share(limit - room, limit);
            format!("the limit of {} is {used} used, with {} left", Bytes(limit), Bytes(room))
        }
        None => "there is no limit".to_owned(),
    };
    [
        format!("Control group {}\n", printable(&it.path)),
        row(
            "processes above",
            it.asked_bytes,
            "their proportional memory, without files and shared memory",
        ),
        row("other processes", it.other_process_bytes, ""),
        row("shared memory", it.shared_bytes, "with files in tmpfs"),
        row("files", it.file_bytes, "code and the page cache, which the kernel can take back"),
        row("kernel", it.kernel_bytes, "page tables, sockets and the rest"),
        row("= charged", it.charged_bytes, &limit),
    ]
    .concat()
}
