//! The `mymalloc` command.

mod map;
mod units;

use std::process::ExitCode;

use clap::Parser;

/// Run, compare and inspect programs on the mymalloc allocator.
#[derive(Parser)]
#[command(name = "mymalloc", version, arg_required_else_help = true)]
enum Cli {
    /// Draw heap snapshots as one self-contained web page
    Map(map::Args),
}

fn main() -> ExitCode {
    let outcome = match Cli::parse() {
        Cli::Map(args) => map::run(&args).map(|()| ExitCode::SUCCESS),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("mymalloc: {error:#}");
        ExitCode::FAILURE
    })
}
