//! The lists, for people.

use std::{
    cmp::Reverse,
    fmt::{self, Write},
};

use super::{
    inputs::{Input, Role},
    lists::{List, Lists},
};
use crate::{
    files::profile::Profile,
    message::printable,
    symbols::Site,
    units::{Bytes, Count, Date, Seconds, Share},
};

/// Of more files than this, only the largest that count are named.
const MOST_FILES: usize = 12;

pub fn render(inputs: &[Input], lists: &Lists, limit: usize) -> Result<String, fmt::Error> {
    let mut out = String::new();
    write_inputs(&mut out, inputs, limit)?;
    let counted = || inputs.iter().filter(|input| input.is_counted());
    let interval = counted().map(|input| input.profile.interval).max().unwrap_or_default();
    writeln!(out, "Sizes are estimates from one sample per {}.", Bytes(interval))?;

    if counted().count() > 1
        && counted().flat_map(|it| &it.profile.stacks).any(|it| it.inherited.bytes > 0)
    {
        writeln!(out, "What forked processes share is counted once.")?;
    }

    let is_change = inputs.iter().any(|input| input.is_base);
    let first = inputs.iter().find(|input| input.is_counted()).map_or("", |it| it.profile.when());
    let (live, allocated) = if is_change {
        ("Change in live bytes".to_owned(), "Allocated in between")
    } else if counted().all(|input| input.profile.since.is_some()) {
        ("Allocated in that time and still live".to_owned(), "Allocated in that time")
    } else if counted().all(|input| input.profile.when() == first) {
        (format!("Live {}", printable(first)), "Allocated in total")
    } else {
        ("Live when last seen".to_owned(), "Allocated in total")
    };
    let live = match counted().count() {
        count @ 2.. if !is_change => {
            format!("{live}, summed over {} processes", Count(count as u64))
        }
        _ => live,
    };
    let peak = if counted().count() == 1 { "Live at the peak" } else { "Live at each one's peak" };
    write_list(&mut out, &live, &lists.live, limit, is_change)?;
    write_list(&mut out, allocated, &lists.allocated, limit, is_change)?;
    if let Some(list) = &lists.peak {
        write_list(&mut out, peak, list, limit, is_change)?;
    }
    Ok(out)
}

fn write_inputs(out: &mut String, inputs: &[Input], limit: usize) -> fmt::Result {
    if let [first, _, ..] = inputs
        && inputs
            .iter()
            .all(|it| it.path.is_none() && coverage(&it.profile) == coverage(&first.profile))
    {
        return writeln!(
            out,
            "{} processes, {}",
            Count(inputs.len() as u64),
            coverage(&first.profile)
        );
    }
    if inputs.len() <= MOST_FILES {
        return inputs.iter().try_for_each(|it| writeln!(out, "{}", printable(&provenance(it)?)));
    }
    let mut counted: Vec<_> = inputs.iter().filter(|input| input.is_counted()).collect();
    counted.sort_by_cached_key(|input| Reverse(input.profile.live_bytes()));
    writeln!(out, "The processes that add the most:")?;
    for input in counted.iter().take(limit) {
        writeln!(out, "{}", printable(&provenance(input)?))?;
    }
    let with_role = |role| inputs.iter().filter(|input| input.role == role).count();
    for (count, what) in [
        (counted.len().saturating_sub(limit), "Smaller processes, which count too"),
        (with_role(Role::Ended), "Left out, as they had ended while others ran on"),
        (with_role(Role::Superseded), "Older files, which are left out"),
    ] {
        if count > 0 {
            writeln!(out, "{what}: {}.", Count(count as u64))?;
        }
    }
    Ok(())
}

/// Of a profile that was read from outside.
fn coverage(profile: &Profile) -> String {
    match profile.since.zip(profile.origin.time) {
        Some((since, end)) => format!("sampled for {}", Seconds(end - since)),
        None => "profiled from the start".into(),
    }
}

/// Says which process wrote the file and when, so that an old one is not taken for new.
fn provenance(Input { path, profile, is_base, role }: &Input) -> Result<String, fmt::Error> {
    let origin = &profile.origin;
    let base = if *is_base { "base " } else { "" };
    let file = path.as_ref().map(|it| format!("{}: ", it.display())).unwrap_or_default();
    let mut line = format!("{base}{file}{}", origin.program);
    if let Some(pid) = origin.pid {
        write!(line, " (pid {pid})")?;
    }
    if path.is_none() {
        return Ok(format!("{line}, {}", coverage(profile)));
    }
    write!(line, " {}", profile.when())?;
    match origin.time {
        None => line.push_str(", time not recorded"),
        Some(time) => {
            if let Some(start) = origin.start_time {
                write!(line, ", after {}", Seconds(time - start))?;
            }
            write!(line, "; written {}", Date(time))?;
            if let Some(age) = Date(time).age() {
                write!(line, ", {age} ago")?;
            }
        }
    }
    line.push_str(match role {
        Role::Counted => "",
        Role::Superseded => "; left out, as another file has this process",
        Role::Ended => "; left out, as it had ended while others ran on",
    });
    Ok(line)
}

fn write_list(
    out: &mut String,
    title: &str,
    list: &List,
    limit: usize,
    is_change: bool,
) -> fmt::Result {
    let sign = |value: i128| match value {
        ..=-1 => "-",
        1.. if is_change => "+",
        _ => "",
    };
    let signed_size = |bytes| format!("{}{}", sign(bytes), size(bytes));
    match list.rows.is_empty() {
        true if is_change => write!(out, "\n{title}: none")?,
        true if list.ignored_bytes == 0 => write!(out, "\n{title}: nothing sampled")?,
        _ => write!(out, "\n{title}: {}", signed_size(list.bytes))?,
    }
    if list.ignored_bytes != 0 {
        write!(out, ", besides {} that is ignored", signed_size(list.ignored_bytes))?;
    }
    writeln!(out)?;
    if list.rows.is_empty() {
        return Ok(());
    }
    let width = 10 + usize::from(is_change);
    writeln!(out, "{:>width$} {:>6} {:>12}  site", "bytes", "share", "blocks")?;
    let grown: i128 = list.rows.iter().map(|row| row.bytes.max(0)).sum();
    for row in list.rows.iter().take(limit) {
        let share = match row.bytes {
            ..0 => String::new(),
            bytes => format!("{:#}", Share(magnitude(bytes), magnitude(grown))),
        };
        let blocks = format!("{}{}", sign(row.blocks), Count(magnitude(row.blocks)));
        let figures = format!("{:>width$} {share:>6} {blocks:>12}", signed_size(row.bytes));
        let callers = format!("\n{}    from ", " ".repeat(figures.len()));
        writeln!(out, "{figures}  {}", lines(&row.site).join(&callers))?;
    }
    if list.rows.len() > limit {
        writeln!(out, "and {} more; --limit shows them", list.rows.len() - limit)?;
    }
    Ok(())
}

fn lines(site: &Site) -> Vec<String> {
    let mut lines: Vec<_> = site.frames.iter().map(ToString::to_string).collect();
    match (lines.first_mut(), &site.via) {
        (None, _) => lines.push("no stack".into()),
        (Some(first), Some(library)) => *first += &format!("  via {library}"),
        _ => {}
    }
    lines
}

/// Without its sign.
pub fn size(bytes: i128) -> Bytes {
    Bytes(magnitude(bytes))
}

fn magnitude(value: i128) -> u64 {
    u64::try_from(value.unsigned_abs()).unwrap_or(u64::MAX)
}
