//! `mymalloc run`: starts a program on the allocator.

mod supervise;

use std::{
    cmp::Reverse,
    ffi::OsString,
    fs,
    io::{self, ErrorKind},
    os::unix::process::CommandExt,
    path::{self, Path, PathBuf},
    process::{Command, ExitCode},
};

use anyhow::{Context, Result, ensure};
use clap::ValueHint;

use crate::{
    library::{self, Program},
    map,
};

/// How many processes one page shows.
const MOST_PANELS: usize = 4;

#[derive(clap::Args)]
pub struct Args {
    /// Which free block serves a request
    #[arg(long, ignore_case = true)]
    policy: Option<Policy>,
    /// Print heap statistics when the program ends
    #[arg(long)]
    stats: bool,
    /// Draw the heap near its peak as a web page
    #[arg(long, value_name = "FILE")]
    map: Option<PathBuf>,
    /// Write a profile of who allocated what; %p stands for the process id
    #[arg(long, value_name = "FILE")]
    profile: Option<PathBuf>,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    #[arg(value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Policy {
    #[value(aliases = ["first_fit", "firstfit", "first", "ff"])]
    FirstFit,
    #[value(aliases = ["best_fit", "bestfit", "best", "bf"])]
    BestFit,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let mut command = preloaded_command(args)?;
    // The program still runs, since those that it starts may be within reach.
    if let Some(obstacle) = Program::find(&args.command[0]).and_then(|it| it.preload_obstacle()) {
        eprintln!("mymalloc: {obstacle}");
    }
    match &args.map {
        Some(page) => run_and_draw(command, &writable(page)?),
        // With nothing left to do afterwards, this process becomes the program.
        None => {
            let error = command.exec();
            Ok(not_started(&command, &error))
        }
    }
}

fn preloaded_command(args: &Args) -> Result<Command> {
    let mut command = Command::new(&args.command[0]);
    command.args(&args.command[1..]).env("LD_PRELOAD", library::preload_list(library::find()?));
    match args.policy {
        Some(Policy::FirstFit) => command.env("MYMALLOC_POLICY", "first-fit"),
        Some(Policy::BestFit) => command.env("MYMALLOC_POLICY", "best-fit"),
        None => &mut command,
    };
    if args.stats {
        command.env("MYMALLOC_STATS", "1");
    }
    if let Some(profile) = &args.profile {
        command.env("MYMALLOC_PROFILE", writable(profile)?);
    }
    Ok(command)
}

/// Refuses a bad output path before the program has run for nothing. The result is absolute,
/// because the program may change folder.
fn writable(file: &Path) -> Result<PathBuf> {
    let path = path::absolute(file)?;
    ensure!(!path.is_dir(), "cannot write {}: it is a folder", file.display());
    if let Some(folder) = path.parent().filter(|_| !path.exists()) {
        tempfile::tempfile_in(folder)
            .with_context(|| format!("cannot write {}", file.display()))?;
    }
    Ok(path)
}

/// Reports the error, and gives the status that a shell would.
fn not_started(command: &Command, error: &io::Error) -> ExitCode {
    eprintln!("mymalloc: cannot run {}: {error}", command.get_program().display());
    ExitCode::from(if error.kind() == ErrorKind::NotFound { 127 } else { 126 })
}

fn run_and_draw(mut command: Command, page: &Path) -> Result<ExitCode> {
    let folder = tempfile::tempdir().context("cannot create a folder for snapshots")?;
    command.env("MYMALLOC_SNAPSHOT", folder.path().join("%p.heap"));
    command.env("MYMALLOC_SNAPSHOT_AT", "peak");
    let child = match supervise::start(&mut command) {
        Ok(child) => child,
        Err(error) => return Ok(not_started(&command, &error)),
    };
    let own_snapshot = folder.path().join(format!("{}.heap", child.id()));
    let status = supervise::wait(child)?;
    let drawn = draw(folder.path(), &own_snapshot, page);
    drop(folder);
    if let Err(error) = &drawn {
        eprintln!("mymalloc: no map was drawn: {error:#}");
    }
    Ok(if status.success() && drawn.is_err() {
        ExitCode::FAILURE
    } else {
        supervise::end_as(status)
    })
}

/// Draws the program's own heap, and beside it those of its children with the most blocks: the
/// program may be only a script or a driver.
fn draw(folder: &Path, own_snapshot: &Path, page: &Path) -> Result<()> {
    let mut snapshots: Vec<_> = fs::read_dir(folder)?
        .filter_map(|entry| Some(entry.ok()?.path()))
        .filter(|path| path.extension() == own_snapshot.extension())
        .collect();
    ensure!(!snapshots.is_empty(), "the program ended without writing a snapshot");
    snapshots.sort_by_cached_key(|path| {
        (path != own_snapshot, Reverse(path.metadata().map_or(0, |file| file.len())))
    });
    let shown = &snapshots[..snapshots.len().min(MOST_PANELS)];
    for (snapshot, verdict) in shown.iter().zip(map::render(shown, page)?) {
        eprintln!(
            "mymalloc: process {}: {verdict}",
            snapshot.file_stem().unwrap_or_default().display()
        );
    }
    let which = match snapshots.len() {
        1 => "the heap".to_owned(),
        all => format!("{} of {all} processes", shown.len()),
    };
    eprintln!("mymalloc: drew {which} in {}", page.display());
    Ok(())
}
