//! `mymalloc report`: one page that explains the memory of a process and its children.

mod breakdown;
mod classes;
mod findings;
mod flame;
mod growth;
mod layout;
mod process;
mod timeline;
mod verdict;

use std::{
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Result, ensure};

use crate::{
    message::{printable, warn},
    output,
    symbols::{Search, Symbols},
};
use findings::{Detail, Findings};
use process::Gathered;

#[derive(clap::Args)]
pub struct Args {
    /// Statistics, profiles and snapshots of any number of processes, or folders of them
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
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
    pub search: Search,
}

struct Outcome {
    verdict: String,
    /// Whether every file that was named could be read.
    is_complete: bool,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let options = Options { search: args.search.clone(), ..Options::default() };
    let outcome = build(&args.files, &options, &args.output)?;
    output::print_beside(&args.output, &format!("{}\n", outcome.verdict))?;
    Ok(if outcome.is_complete { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Writes the page from whichever of `files` can be read, and its verdict to standard error.
pub fn write(files: &[PathBuf], options: &Options, output: &Path) -> Result<()> {
    build(files, options, output).map(|outcome| warn(outcome.verdict))
}

fn build(files: &[PathBuf], options: &Options, output: &Path) -> Result<Outcome> {
    output::check(output, output::Kind::Page)?;
    let mut symbols = Symbols::new(&options.search)?;
    let Gathered { processes, mut notes, is_complete } = process::gather(files, output);
    notes.iter().for_each(warn);
    ensure!(!processes.is_empty(), "there are no statistics, profiles or snapshots to report on");

    let findings: Vec<_> = (processes.iter().enumerate())
        .map(|(rank, process)| {
            let is_main = options.main_pid.is_some() && process.origin.pid == options.main_pid;
            let is_replaced = processes.iter().any(|other| {
                other.origin.pid == process.origin.pid
                    && other.origin.start_time > process.origin.start_time
            });
            let ending = options.ending.as_deref().filter(|_| is_main && !is_replaced);
            Findings::new(process, ending, Detail::of(rank, processes.len()), &mut symbols)
        })
        .collect::<Result<_>>()?;
    symbols.problems().iter().for_each(warn);
    notes.extend(symbols.problems());

    let page = layout::render(&findings, options, &notes);
    output::write(output, output::Kind::Page, page.as_bytes())?;
    Ok(Outcome { verdict: printable(&verdict::in_brief(&findings)), is_complete })
}
