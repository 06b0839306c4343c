//! `mymalloc report`: one page that explains the memory of a process and its children.

mod account;
mod asked;
mod blocks;
mod breakdown;
mod classes;
mod explorer;
mod findings;
mod flame;
mod growth;
mod layout;
mod overview;
mod pieces;
mod process;
mod python;
mod sentence;
mod service;
mod subject;
mod timeline;
mod trend;
mod verdict;

use std::{
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Result, ensure};

use crate::{
    live::{Source, watch::Watch},
    message::{printable, warn},
    output,
    run::record::{Record, ServiceReading},
    symbols::{Search, Symbols},
};
use findings::{Detail, Findings};
use process::{Gathered, Process};

/// What a page has room for.
const MOST_PROCESSES: usize = 64;
const MOST_NOTES: usize = 50;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("input").args(["files", "pid", "core"]).required(true)))]
pub struct Args {
    /// Statistics, profiles and snapshots of any number of processes, or folders of them
    #[arg(value_name = "FILE", conflicts_with_all = ["children", "span"])]
    files: Vec<PathBuf>,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    watch: Watch,
    /// The page to write; - is standard output
    #[arg(short, long, value_name = "FILE", default_value = "report.html")]
    output: PathBuf,
    #[command(flatten)]
    search: Search,
}

#[derive(Default)]
pub struct Options {
    /// How the main process ended, such as "killed by SIGKILL".
    pub ending: Option<String>,
    /// The process that was started; the others are its descendants.
    pub main_pid: Option<u32>,
    /// What was seen of the processes from outside.
    pub record: Option<Record>,
    pub search: Search,
    /// The processes were read from outside, so their last figures matter and not their peaks.
    pub is_asked: bool,
}

impl Options {
    fn service(&self) -> &[ServiceReading] {
        self.record.as_ref().map_or(&[], |record| &record.service)
    }
}

struct Outcome {
    verdict: String,
    /// Whether every file or process that was named could be read.
    is_complete: bool,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let options = Options { search: args.search.clone(), ..Options::default() };
    let outcome = match args.source.is_given() {
        true => ask(args)?,
        false => build(&args.files, &options, &args.output)?,
    };
    output::print_beside(&args.output, &format!("{}\n", outcome.verdict))?;
    Ok(if outcome.is_complete { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Writes the page from whichever of `files` can be read, and its verdict to standard error.
pub fn write(files: &[PathBuf], options: &Options, output: &Path) -> Result<()> {
    build(files, options, output).map(|outcome| warn(outcome.verdict))
}

fn ask(args: &Args) -> Result<Outcome> {
    output::check(&args.output, output::Kind::Page)?;
    let mut symbols = args.source.symbols(&args.search)?;
    let answers = args.watch.observe(&args.source, &mut symbols, true)?;
    let (processes, record) = asked::convert(answers.all)?;
    let main_pid = processes.first().and_then(|it| it.origin.pid);
    let options = Options { main_pid, record: Some(record), is_asked: true, ..Options::default() };
    let (page, verdict) = explain(&processes, answers.missing, &options, &mut symbols)?;
    output::write(&args.output, output::Kind::Page, page.as_bytes())?;
    Ok(Outcome { verdict, is_complete: !answers.is_partial })
}

fn build(files: &[PathBuf], options: &Options, output: &Path) -> Result<Outcome> {
    output::check(output, output::Kind::Page)?;
    let mut symbols = Symbols::new(&options.search)?;
    let Gathered { processes, notes, is_complete, .. } = process::gather(files, output);
    notes.iter().for_each(warn);
    ensure!(!processes.is_empty(), "there are no statistics, profiles or snapshots to report on");
    let (page, verdict) = explain(&processes, notes, options, &mut symbols)?;
    output::write(output, output::Kind::Page, page.as_bytes())?;
    Ok(Outcome { verdict, is_complete })
}

/// The page and its verdict, for at least one process, wherever its figures came from. `notes` say
/// what is missing.
fn explain(
    processes: &[Process],
    mut notes: Vec<String>,
    options: &Options,
    symbols: &mut Symbols,
) -> Result<(String, String)> {
    let subjects = subject::rank(processes, options);
    let count = subjects.len() + options.record.as_ref().map_or(0, |record| record.left_out);
    let shown: Vec<_> = (subjects.iter().enumerate())
        .filter(|(rank, subject)| *rank < MOST_PROCESSES || subject.is_main)
        .map(|(rank, subject)| Findings::new(subject, Detail::of(rank, subjects.len()), symbols))
        .collect::<Result<_>>()?;
    symbols.problems().iter().for_each(warn);
    notes.extend(symbols.problems());
    if notes.len() > MOST_NOTES {
        let more = notes.split_off(MOST_NOTES).len();
        notes.push(format!("and {more} more, which were written to standard error"));
    }
    let page = layout::render(&shown, count, options, &notes);
    Ok((page, printable(&verdict::in_brief(&shown[0], count, options))))
}
