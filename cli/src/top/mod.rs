//! `mymalloc top`: lists the call sites of profiles, and can fail a build that leaks.

mod asked;
mod inputs;
mod json;
mod lists;
mod text;

use std::{num::NonZeroUsize, path::PathBuf, process::ExitCode};

use anyhow::{Context, Result, ensure};
use regex_lite::Regex;

use crate::{
    live::{
        Source,
        watch::{Observation, Watch},
    },
    message::warn,
    output,
    symbols::{Search, Symbols},
    units::Bytes,
};
use inputs::Input;
use lists::Lists;

const NO_SAMPLES: &str = "No samples were being taken, so no site can be named. With --pid, \
    `--for 30s` names those of new blocks.\n";

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("input").args(["profiles", "pid", "core"]).required(true)))]
pub struct Args {
    /// Files written by MYMALLOC_PROFILE; processes are added up, each by its newest file, but
    /// while a service runs, not those that have ended
    #[arg(value_name = "PROFILE", conflicts_with_all = ["children", "span"])]
    profiles: Vec<PathBuf>,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    watch: Watch,
    /// How many sites each list shows [default: 10, or all with --json]
    #[arg(short = 'n', long, value_name = "N")]
    limit: Option<usize>,
    /// How many frames make a site; raise it to see the callers
    #[arg(short, long, value_name = "N", default_value = "1")]
    depth: NonZeroUsize,
    /// Show what has changed since this earlier profile; repeat it for several processes
    #[arg(long, value_name = "OLD")]
    base: Vec<PathBuf>,
    /// Leave out stacks in which any function, source file or library matches this regular
    /// expression; repeatable
    #[arg(long, value_name = "PATTERN", value_parser = pattern)]
    ignore: Vec<Regex>,
    /// Exit with status 1 if more than this is live, or with --base, has been added
    #[arg(long, value_name = "SIZE")]
    fail_over: Option<Bytes>,
    /// Print JSON in place of the lists
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    search: Search,
}

fn pattern(text: &str) -> Result<Regex, String> {
    let pattern = Regex::new(text).map_err(|error| format!("not a regular expression: {error}"))?;
    // An unset variable in a script must not open the gate.
    if pattern.is_match("") && pattern.is_match("\0") {
        return Err("it would match every frame".into());
    }
    Ok(pattern)
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let (mut inputs, base) =
        (inputs::read(&args.profiles, false)?, inputs::read(&args.base, true)?);
    let mut symbols = args.source.symbols(&args.search)?;
    if !args.source.is_given() {
        inputs.extend(base);
        return show(&inputs, &[], args, &mut symbols);
    }
    let mut answers = args.watch.observe(&args.source, &mut symbols, false)?;
    asked::rank(&mut answers.all);
    let mut inputs = inputs::take(&mut answers.all);
    ensure!(
        args.fail_over.is_none() || inputs.len() == answers.all.len(),
        "--fail-over needs samples, and not all were being taken; add --for"
    );
    ensure!(
        base.is_empty() || inputs::are_whole(&inputs, answers.all.len()),
        "--base needs a process that has been profiled from its start"
    );
    inputs.extend(base);
    let code = show(&inputs, &answers.all, args, &mut symbols)?;
    Ok(if answers.is_partial { ExitCode::FAILURE } else { code })
}

fn show(
    inputs: &[Input],
    asked: &[Observation],
    args: &Args,
    symbols: &mut Symbols,
) -> Result<ExitCode> {
    let lists = Lists::new(inputs, args, symbols);
    symbols.problems().iter().for_each(warn);
    for pattern in &lists.idle_patterns {
        warn(format_args!("--ignore {pattern} matches no frame"));
    }
    if inputs::is_base_newer(inputs) {
        warn("the base is newer than the profile, so growth shows as a fall");
    }
    let exceeded = args.fail_over.filter(|most| lists.live.bytes > i128::from(most.0));
    let text = match args.json {
        true => json::render(inputs, asked, &lists, args, exceeded.is_some()),
        false => {
            let limit = args.limit.unwrap_or(10);
            let sites = match inputs {
                [] => NO_SAMPLES.to_owned(),
                _ => text::render(inputs, &lists, limit)?,
            };
            let rest = asked::text(asked, inputs::are_whole(inputs, asked.len()), limit)?;
            if rest.is_empty() { sites } else { format!("{sites}\n{rest}") }
        }
    };
    output::print(text.as_bytes()).context("cannot write the lists")?;
    let Some(most) = exceeded else { return Ok(ExitCode::SUCCESS) };
    let state = if args.base.is_empty() { "is live" } else { "has been added" };
    warn(format_args!(
        "{} {state}, which is over the limit of {most}",
        text::size(lists.live.bytes)
    ));
    Ok(ExitCode::FAILURE)
}
