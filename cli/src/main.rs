//! The `mymalloc` command.

use clap::Parser;

/// Run, compare and inspect programs on the mymalloc allocator.
#[derive(Parser)]
#[command(name = "mymalloc", version, arg_required_else_help = true)]
struct Cli {}

fn main() {
    Cli::parse();
}
