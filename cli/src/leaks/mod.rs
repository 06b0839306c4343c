//! Finds the blocks that nothing points to. This file is `mymalloc leaks`, and [`AtExit`] serves
//! `mymalloc run --leaks`.
//!
//! `scan` numbers the blocks, notes in one pass which point to which, and follows that graph from the
//! roots once the process has been let go.

mod at_exit;
mod blocks;
mod graph;
mod groups;
mod reader;
mod records;
mod rendezvous;
mod room;
mod roots;
mod scan;
mod sources;
mod summary;
mod threads;
mod wording;

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;

use crate::{
    findings::suppressions::Suppressions, live::Source, message::warn, output, symbols::Search,
};
pub use at_exit::AtExit;
use summary::Summary;

/// Of each group, with `--contents`.
const BLOCKS_SHOWN: usize = 3;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("input").args(["pid", "core"]).required(true)))]
#[command(mut_arg("pid", |it| it.help("Scan this running process, which is paused meanwhile; it takes a debugger's permission")))]
pub struct Args {
    #[command(flatten)]
    source: Source,
    /// Print a line of JSON for each process
    #[arg(long)]
    json: bool,
    /// Show the first bytes of a few lost blocks, which may be secrets
    #[arg(long)]
    contents: bool,
    /// Leave out the leaks that match a line of this file, in LeakSanitizer's format; repeatable
    #[arg(long, value_name = "FILE")]
    suppressions: Vec<PathBuf>,
    #[command(flatten)]
    search: Search,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let mut suppressions = Suppressions::read(&args.suppressions)?;
    let mut symbols = args.source.symbols(&args.search)?;
    let shown = if args.contents { BLOCKS_SHOWN } else { 0 };
    let answers =
        args.source.each(args.search.sysroot.as_deref(), |it| scan::scan(it, None, shown))?;
    let (mut has_failed, mut texts) = (answers.is_partial, Vec::new());
    for leaks in answers.all {
        let summary = Summary::new(leaks, &mut suppressions, &mut symbols);
        has_failed |= !summary.is_clean();
        texts.push(if args.json { format!("{}\n", summary.json()) } else { summary.to_string() });
    }
    symbols.problems().iter().for_each(warn);
    output::print(texts.join(if args.json { "" } else { "\n" }).as_bytes())?;
    Ok(u8::from(has_failed).into())
}
