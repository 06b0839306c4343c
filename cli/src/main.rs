//! The `mymalloc` command.

mod compare;
mod files;
mod generate;
mod library;
mod map;
mod message;
mod output;
mod page;
mod report;
mod run;
mod stacks;
mod symbolize;
mod symbols;
mod top;
mod units;

use std::{path::PathBuf, process::ExitCode};

use clap::{CommandFactory, Parser};

/// Run, compare and inspect programs on the mymalloc allocator.
#[derive(Parser)]
#[command(name = "mymalloc", version, arg_required_else_help = true)]
enum Cli {
    /// Run a program on mymalloc
    Run(run::Args),
    /// Measure a program's time and peak memory under several allocators
    Compare(compare::Args),
    /// Explain a process's memory in one self-contained web page, from the files that it left
    Report(report::Args),
    /// Draw heap snapshots as one self-contained web page
    Map(map::Args),
    /// List the call sites of profiles by live, total and peak bytes
    Top(top::Args),
    /// Give functions, files and lines to the reports of mistakes in a log
    Symbolize(symbolize::Args),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    #[command(hide = true)]
    ManPages { folder: PathBuf },
}

fn main() -> ExitCode {
    let outcome = match Cli::parse() {
        Cli::Run(args) => run::run(&args),
        Cli::Compare(args) => compare::run(&args).map(|()| ExitCode::SUCCESS),
        Cli::Map(args) => map::run(&args).map(|()| ExitCode::SUCCESS),
        Cli::Top(args) => top::run(&args),
        Cli::Report(args) => report::run(&args),
        Cli::Symbolize(args) => symbolize::run(&args).map(|()| ExitCode::SUCCESS),
        Cli::Completions { shell } => {
            generate::completions(Cli::command(), shell).map(|()| ExitCode::SUCCESS)
        }
        Cli::ManPages { folder } => {
            generate::man_pages(Cli::command(), &folder).map(|()| ExitCode::SUCCESS)
        }
    };
    outcome.unwrap_or_else(|error| {
        message::warn(error);
        ExitCode::FAILURE
    })
}
