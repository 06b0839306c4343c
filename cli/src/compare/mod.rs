//! `mymalloc compare`: races allocators on one program.

mod allocators;
mod input;
mod measure;
mod order;
mod report;
mod witness;

use std::{
    ffi::OsString,
    io::{self, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use clap::ValueHint;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::{library::Program, message::warn};
use allocators::{Allocator, Selection};
use input::Input;
use measure::{Outcome, Sample};
use witness::Statistics;

#[derive(clap::Args)]
pub struct Args {
    /// Measured runs under each allocator
    #[arg(short = 'n', long, value_name = "N", default_value_t = 5)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Unmeasured runs under each allocator, before the measured ones
    #[arg(long, value_name = "N", default_value_t = 1)]
    warmup: u32,
    #[command(flatten)]
    selection: Selection,
    /// Give every run this file as its standard input, in place of what is piped in; - waits for that
    #[arg(long, value_name = "FILE")]
    input: Option<PathBuf>,
    /// Print the results, with every sample, as JSON
    #[arg(long)]
    json: bool,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    #[arg(value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

/// One allocator's results. The first failure ends its part in the race.
struct Entry {
    allocator: Allocator,
    samples: Vec<Sample>,
    failure: Option<String>,
    /// Why the figures may say little about the allocator.
    warning: Option<String>,
}

pub fn run(args: &Args) -> Result<()> {
    let name = &args.command[0];
    let program = Program::find(name)
        .with_context(|| format!("found no executable program {}", name.display()))?;
    if let Some(obstacle) = program.preload_obstacle() {
        bail!(obstacle);
    }
    let allocators = args.selection.resolve(&program)?;
    let input = Input::new(args.input.as_deref())?;

    let entries = race(args, &program, input.path(), allocators)?;
    let text = if args.json { report::json(args, &entries)? } else { report::table(&entries) };
    writeln!(io::stdout(), "{text}")?;
    for Entry { allocator, warning, .. } in &entries {
        warning.iter().for_each(|text| warn(format_args!("under {}, {text}", allocator.name)));
    }

    let failures: Vec<_> = entries
        .iter()
        .filter_map(|entry| {
            Some(format!("under {}, {}", entry.allocator.name, entry.failure.as_ref()?))
        })
        .collect();
    ensure!(failures.is_empty(), "the program failed\n{}", failures.join("\n"));
    Ok(())
}

/// Each round runs every allocator once, so that drift in the machine's speed favours none.
fn race(
    args: &Args,
    program: &Program,
    input: &Path,
    allocators: Vec<Allocator>,
) -> Result<Vec<Entry>> {
    let mut entries: Vec<_> = allocators
        .into_iter()
        .map(|allocator| {
            let warning = witness::of_bypass(program, &allocator);
            Entry { allocator, samples: Vec::new(), failure: None, warning }
        })
        .collect();
    let (warmup, count) = (args.warmup as usize, entries.len());
    let rounds = warmup + args.runs as usize;
    let progress = ProgressBar::new((rounds * count) as u64)
        .with_style(ProgressStyle::with_template("{msg:12} {wide_bar} {pos}/{len}, {eta} left")?)
        .with_finish(ProgressFinish::AndClear);

    for round in 0..rounds {
        for index in order::of_round(round, count) {
            let entry = &mut entries[index];
            if entry.failure.is_none() {
                progress.set_message(entry.allocator.name.clone());
                let is_witnessed = round == 0 && warmup > 0;
                let statistics =
                    if is_witnessed { Statistics::request(&entry.allocator)? } else { None };
                match measure::run_once(
                    &args.command,
                    input,
                    &entry.allocator,
                    statistics.as_ref(),
                )? {
                    Outcome::Finished(sample) if round >= warmup => entry.samples.push(sample),
                    Outcome::Finished(sample) => {
                        let verdict = statistics.and_then(|it| it.verdict(&sample));
                        entry.warning = entry.warning.take().or(verdict);
                    }
                    Outcome::Failed(how) => entry.failure = Some(how),
                }
            }
            progress.inc(1);
        }
    }
    Ok(entries)
}
