//! A group of lost blocks as a finding.

use std::fmt::Write;

use super::{
    groups::Group,
    sources::{Place, Places, Source},
};
use crate::{
    files::profile::Amount,
    findings::{Blocks, Event, Finding, Frame, Process, Stack},
    symbols::Symbols,
    units::Count,
};

/// How many sources of indirect losses are named.
const MOST_BENEATH: usize = 5;

fn stack(places: &Places, symbols: &mut Symbols) -> Stack {
    let mut frames = Vec::new();
    for Place { module, offset, script } in places {
        let named = match script {
            Some(script) => [symbols.generated_frame(None, *offset, Some(script))].into(),
            None => symbols.frames(module, *offset),
        };
        let frame = |named: &_| Frame {
            named: Clone::clone(named),
            module: module.clone(),
            offset: *offset,
        };
        frames.extend(named.iter().map(frame));
    }
    Stack::of(Event::Allocated, frames)
}

fn origin(source: &Source, symbols: &mut Symbols) -> String {
    match source {
        Source::Size(size) => format!("of size {}", Count(*size)),
        Source::Recorded(places) | Source::Sampled(places) => match stack(places, symbols).site() {
            Some(Frame { named, .. }) if named.function.is_some() => {
                format!("from {}  {}", named.short_name(), named.position)
            }
            Some(frame) => format!("from {}", frame.named),
            None => "from an unknown place".into(),
        },
    }
}

/// Both as numbers and as text, in which nothing can steer a terminal.
pub fn first_bytes(address: u64, bytes: &[u8]) -> String {
    let mut line = format!("{address:#x}:");
    bytes.iter().for_each(|byte| _ = write!(line, " {byte:02x}"));
    let letter = |&byte: &u8| if matches!(byte, b' '..=b'~') { char::from(byte) } else { '.' };
    format!("{line}  {}", bytes.iter().map(letter).collect::<String>())
}

pub fn finding(group: &Group, process: &Process, symbols: &mut Symbols) -> Finding {
    let places = match &group.source {
        Source::Recorded(places) | Source::Sampled(places) => places,
        Source::Size(_) => &Vec::new(),
    };
    let mut finding = Finding::leak(process.clone(), stack(places, symbols), group.lost);
    // Stacks that differ only further out are one line.
    let mut beneath = Vec::<(String, Amount)>::new();
    let mut others = Amount::default();
    for (source, amount) in &group.beneath {
        let origin = origin(source, symbols);
        match beneath.iter().position(|it| it.0 == origin) {
            Some(index) => beneath[index].1.add(*amount),
            None if beneath.len() < MOST_BENEATH => beneath.push((origin, *amount)),
            None => others.add(*amount),
        }
    }
    beneath.sort_by_key(|it| std::cmp::Reverse(it.1.bytes));
    beneath.extend((others.blocks != 0).then(|| ("from elsewhere".into(), others)));
    let details = &mut finding.details;
    details.extend(beneath.iter().map(|(origin, sum)| format!("  {} {origin}", Blocks(*sum))));
    match group.cycles {
        0 => {}
        1 => details.push("1 is part of a cycle".into()),
        cycles => details.push(format!("{} are each part of a cycle", Count(cycles))),
    }
    if matches!(group.source, Source::Sampled(_)) {
        details.push("these are only the ones that were sampled".into());
    }
    details.extend(group.shown.iter().map(|(address, bytes)| first_bytes(*address, bytes)));
    finding
}
