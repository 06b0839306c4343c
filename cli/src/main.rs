//! The `mymalloc` command.

mod compare;
mod files;
mod findings;
mod generate;
mod leaks;
mod library;
// Some of it serves only to wake a sleeping process.
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
mod live;
mod map;
mod message;
mod output;
mod page;
mod pprof;
mod report;
mod run;
mod served;
mod stacks;
mod stats;
mod symbolize;
mod symbols;
mod top;
mod trim;
mod units;

use std::{env, ffi::OsString, path::PathBuf, process::ExitCode};

use clap::{CommandFactory, Parser};

/// Run, compare and inspect programs on the mymalloc allocator
///
/// mymalloc(3) lists the MYMALLOC_ variables, which configure the allocator. The manual is in
/// share/doc/mymalloc under the installation's prefix, and in docs in the source tree.
#[derive(Parser)]
#[command(name = "mymalloc", version, arg_required_else_help = true)]
enum Cli {
    /// Run a program on mymalloc
    ///
    /// The program gets the command's streams and signals, and its children run on mymalloc too.
    /// Its exit status or fatal signal becomes the command's, but a mistake that --check finds, or
    /// a page that cannot be written, turns status 0 into 1. A program that is not found gives 127,
    /// and one that cannot be executed 126.
    Run(run::Args),
    /// Measure a program's time and peak memory under several allocators
    ///
    /// The program runs under libc's malloc, both of mymalloc's policies, and whichever of
    /// jemalloc, gperftools, mimalloc and snmalloc are installed. Its output is discarded. The status
    /// is 1 if it fails under any of them.
    Compare(compare::Args),
    /// Say where the memory of a running process or a core file is
    ///
    /// The process needs no variable and no symbols, and is not stopped, so it may be asleep or
    /// deadlocked. Its live bytes are shown by size, by C++ class and by kind, but never their contents.
    Stats(stats::Args),
    /// Find the blocks that nothing points to, in a running process or a core file
    ///
    /// The process needs no variable and no symbols, and is paused while it is read. The status is 1
    /// if it has lost any. `mymalloc run --leaks` does the same as each process of a run ends.
    Leaks(leaks::Args),
    /// Have a running process return its free memory to the system
    ///
    /// A process that is asleep is woken for that, and sleeps on. It comes to no harm if the command
    /// is killed.
    Trim(trim::Args),
    /// Explain a process's memory in one self-contained web page
    ///
    /// It reads a running process, a core file, or the files that a process left. MYMALLOC_REPORT_DIR
    /// makes a program keep all of those in one folder.
    Report(report::Args),
    /// List the call sites of profiles, a running process or a core file, by live, total and peak bytes
    ///
    /// With --for, a process that was started with no variable takes samples for a while. That ends by
    /// itself, even if the command is killed.
    Top(top::Args),
    /// Write a profile in pprof's format, with the names inside
    ///
    /// `go tool pprof` and continuous profilers then need none of the program's files.
    Pprof(pprof::Args),
    /// Draw heap snapshots, a running process or a core file as one self-contained web page
    Map(map::Args),
    /// Give functions, files and lines to the reports of mistakes in a log
    Symbolize(symbolize::Args),
    /// Print a shell's completion script
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
    /// Write the man pages into a folder
    #[command(hide = true)]
    ManPages { folder: PathBuf },
}

/// CTest puts its `--log-file` ahead of all that it is told to pass, the subcommand included.
fn arguments() -> Vec<OsString> {
    let mut words: Vec<_> = env::args_os().collect();
    if let [_, first, second, ..] = &mut words[..]
        && first.as_encoded_bytes().starts_with(b"--log-file=")
        && second == "run"
    {
        std::mem::swap(first, second);
    }
    words
}

fn main() -> ExitCode {
    let outcome = match Cli::parse_from(arguments()) {
        Cli::Run(args) => run::run(&args),
        Cli::Compare(args) => compare::run(&args).map(|()| ExitCode::SUCCESS),
        Cli::Map(args) => map::run(&args),
        Cli::Stats(args) => stats::run(&args),
        Cli::Leaks(args) => leaks::run(&args),
        Cli::Trim(args) => trim::run(&args),
        Cli::Top(args) => top::run(&args),
        Cli::Pprof(args) => pprof::run(&args),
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
