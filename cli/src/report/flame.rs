//! Has inferno merge stacks and lay them out. flame.js adds zooming and searching.

use std::{
    cmp::Reverse,
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
};

use anyhow::{Context, Result};
use inferno::flamegraph::{
    self, Direction, Options,
    color::{Color, PaletteMap},
};

use crate::{
    stacks::Weighed,
    symbols::{Frame, Role, Site},
};

const FRAME_HEIGHT: usize = 20;
/// In percent of the graph's width.
const NARROWEST: f64 = 0.05;
/// Bounds the time spent on a profile of very many stacks. The lightest are lumped together.
const MOST_STACKS: usize = 20_000;
const LUMPED: &str = "(smaller\u{a0}stacks)";
const NO_STACK: &str = "(no\u{a0}stack)";

/// The graph as an `svg` element of at most about `budget` bytes.
pub fn draw(stacks: &[Weighed], budget: usize) -> Result<String> {
    let mut palette = PaletteMap::default();
    let lines = fold(stacks, &mut palette);
    let mut options = Options::default();
    options.direction = Direction::Inverted;
    options.frame_height = FRAME_HEIGHT;
    options.count_name = "bytes".into();
    options.min_width = NARROWEST;
    options.palette_map = Some(&mut palette);
    loop {
        let mut document = Vec::new();
        flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), &mut document)?;
        let document = String::from_utf8(document)?;
        // inferno's own script and styles need a document to themselves, so only the frames stay.
        let start = document.rfind(r#"<svg id="frames""#).context("the flame graph is empty")?;
        let frames = document[start..].split_once('>').and_then(|it| it.1.split("</svg>").next());
        let frames = frames.unwrap_or_default();
        if frames.len() <= budget || options.min_width > 10.0 {
            return Ok(format!(r#"<svg aria-hidden="true">{frames}</svg>"#));
        }
        options.min_width *= 2.0;
    }
}

/// Lines of the form `outermost;...;innermost BYTES`.
fn fold(stacks: &[Weighed], palette: &mut PaletteMap) -> Vec<String> {
    let mut stacks: Vec<_> = stacks.iter().collect();
    stacks.sort_by_key(|(_, amount)| Reverse(amount.bytes));
    let (drawn, lumped) = stacks.split_at(stacks.len().min(MOST_STACKS));
    let mut labels: HashMap<&Frame, String> = HashMap::new();
    let mut lines = Vec::new();
    for (frames, amount) in drawn {
        let mut line = String::new();
        for frame in trimmed(frames).iter().rev() {
            line += labels.entry(frame).or_insert_with(|| {
                let label = label(frame);
                palette.insert(&label, colour(frame, &label));
                label
            });
            line.push(';');
        }
        lines.push(format!("{} {}", line.strip_suffix(';').unwrap_or(NO_STACK), amount.bytes));
    }
    if !lumped.is_empty() {
        lines.push(format!("{LUMPED} {}", lumped.iter().map(|it| it.1.bytes).sum::<u64>()));
    }
    for name in ["", LUMPED, NO_STACK] {
        palette.insert(name, Color::new(213, 218, 226));
    }
    lines
}

/// Leaves out the runtime, whose iterators and containers can be most of a stack, but for the call
/// that the site allocated through.
fn trimmed<'a>(frames: &[&'a Frame]) -> Vec<&'a Frame> {
    let site = Site::start(frames);
    // A script's site is far from the allocator, and what lies between tells what it called.
    let is_script = frames.get(site).is_some_and(|it| it.role >= Role::ScriptLibrary);
    let called = if is_script { Site::native_start(&frames[..site]) } else { site };
    let inner = match frames[..called].iter().rposition(|frame| frame.role != Role::Program) {
        Some(index) if frames[index].role == Role::Allocator => index + 1,
        index => index.unwrap_or(0),
    };
    let is_runtime = |frame: &&Frame| frame.role == Role::Runtime;
    let (callees, callers) = frames.split_at((site + 1).min(frames.len()));
    // In a stripped program `_start` has no name, but nothing else is outermost and calls libc.
    let callers = match callers {
        [rest @ .., start] if start.function.is_none() && rest.last().is_some_and(is_runtime) => {
            rest
        }
        _ => callers,
    };
    callees[inner..].iter().chain(callers.iter().filter(|it| !is_runtime(it))).copied().collect()
}

/// Spaces and semicolons divide a line, so twins stand in for them until flame.js reads it.
fn label(frame: &Frame) -> String {
    frame.short_name().replace(' ', "\u{a0}").replace(';', "\u{37e}")
}

/// Warm for the program, yellow for its scripts, green for its libraries, grey for the runtime. The shade is by name.
fn colour(frame: &Frame, label: &str) -> Color {
    let shade = (BuildHasherDefault::<DefaultHasher>::default().hash_one(label) % 32) as u8;
    match frame.role {
        Role::Program if frame.is_in_library() => {
            Color::new(150 + shade, 212 + shade / 2, 186 + shade / 2)
        }
        Role::Program => Color::new(250, 178 + shade, 104 + shade),
        Role::Script => Color::new(244, 214 + shade / 2, 96 + shade),
        _ => Color::new(196 + shade / 2, 205 + shade / 2, 220 + shade / 2),
    }
}
