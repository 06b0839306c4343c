//! The lists, for people.

use std::fmt::{self, Write};

use super::{
    Input,
    lists::{List, Lists},
};
use crate::{
    message::printable,
    symbols::Site,
    units::{Bytes, Count, Date, Seconds},
};

pub fn render(inputs: &[Input], lists: &Lists, limit: usize) -> Result<String, fmt::Error> {
    let mut out = String::new();
    for input in inputs {
        writeln!(out, "{}", printable(&provenance(input)?))?;
    }
    let counted = || inputs.iter().filter(|input| input.is_counted);
    let interval = counted().map(|input| input.profile.interval).max().unwrap_or_default();
    writeln!(out, "Sizes are estimates from one sample per {}.", Bytes(interval))?;

    let is_change = inputs.iter().any(|input| input.is_base);
    let first = inputs.iter().find(|input| input.is_counted).map_or("", |it| it.profile.when());
    let (live, allocated) = if is_change {
        ("Change in live bytes".to_owned(), "Allocated in between")
    } else if counted().all(|input| input.profile.when() == first) {
        (format!("Live {}", printable(first)), "Allocated in total")
    } else {
        ("Live when last seen".to_owned(), "Allocated in total")
    };
    let peak = if counted().count() == 1 { "Live at the peak" } else { "Live at each one's peak" };
    write_list(&mut out, &live, &lists.live, limit, is_change)?;
    write_list(&mut out, allocated, &lists.allocated, limit, is_change)?;
    if let Some(list) = &lists.peak {
        write_list(&mut out, peak, list, limit, is_change)?;
    }
    Ok(out)
}

/// Says which process wrote the file and when, so that an old one is not taken for new.
fn provenance(Input { path, profile, is_base, is_counted }: &Input) -> Result<String, fmt::Error> {
    let origin = &profile.origin;
    let base = if *is_base { "base " } else { "" };
    let mut line = format!("{base}{}: {}", path.display(), origin.program);
    if let Some(pid) = origin.pid {
        write!(line, " (pid {pid})")?;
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
    if !is_counted {
        line.push_str("; left out, as another file has this process");
    }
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
            bytes => format!("{:.1}%", 100.0 * bytes as f64 / grown as f64),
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
