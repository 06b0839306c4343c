//! `mymalloc run`: starts a program on the allocator.

mod binaries;
mod ending;
mod folder;
mod mistakes;
mod profile;
pub mod record;
mod supervise;
mod watch;

use std::{
    cmp::Reverse,
    env,
    ffi::{OsStr, OsString},
    io::{self, ErrorKind},
    os::unix::{
        ffi::{OsStrExt, OsStringExt},
        process::CommandExt,
    },
    path::{self, Path, PathBuf},
    process::{Command, ExitCode, ExitStatus},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use clap::ValueHint;

use crate::{
    findings::{self, Findings},
    leaks::AtExit,
    library::{self, Program},
    map,
    message::warn,
    output::{self, Kind},
    report, served,
    symbols::Search,
};
use folder::Folder;
use mistakes::Mistakes;
use profile::Profile;
use record::Ending;
use watch::Watch;

/// How many processes one map shows.
const MOST_PANELS: usize = 4;
const PRUNE_EVERY: Duration = Duration::from_secs(10);
const SHOW_MISTAKES_EVERY: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("finder").multiple(true))]
pub struct Args {
    /// Which free block serves a request
    #[arg(long, ignore_case = true)]
    policy: Option<Policy>,
    /// Explain the program's memory in one web page, however the program ends
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Find overflows and use after free, show where, and fail if there are any; full by default
    #[arg(long, value_name = "MODE", ignore_case = true, group = "finder")]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "full")]
    check: Option<Check>,
    /// Find the blocks that nothing points to as each process ends, show where they came from, and fail
    #[arg(long, group = "finder")]
    leaks: bool,
    #[command(flatten)]
    findings: findings::Args,
    /// Print heap statistics as each process ends; a table by default
    #[arg(long, value_name = "FORMAT", ignore_case = true)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "table")]
    stats: Option<Stats>,
    /// Draw the heap near its peak as a web page
    #[arg(long, value_name = "FILE")]
    map: Option<PathBuf>,
    /// Write a profile of who allocated what, for top or pprof; %p stands for the process id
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

#[derive(Clone, Copy, clap::ValueEnum)]
enum Check {
    Basic,
    Sampled,
    Full,
    Strict,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Stats {
    #[value(aliases = ["1", "on", "true", "yes"])]
    Table,
    Json,
    #[value(alias = "prom")]
    Prometheus,
    #[value(aliases = ["0", "false", "no"], hide = true)]
    Off,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    check_outputs(args)?;
    let (library, program) = (library::find()?, Program::find(&args.command[0]));
    program.iter().try_for_each(|it| it.check_fit(&library))?;
    let mut command = preloaded_command(args, &library);
    let program = program.filter(|it| !it.contains_mymalloc());
    // The program still runs, since those that it starts may be within reach.
    if let Some(obstacle) = program.and_then(|it| it.preload_obstacle()) {
        warn(obstacle);
    }
    if args.report.is_some()
        || args.map.is_some()
        || args.profile.is_some()
        || args.check.is_some()
        || args.leaks
    {
        return run_and_collect(command, args);
    }
    // With nothing left to do afterwards, this process becomes the program.
    let error = command.exec();
    Ok(not_started(&command, &error))
}

/// Refuses a bad output path before the program has run for nothing.
fn check_outputs(args: &Args) -> Result<()> {
    let mut taken = Vec::new();
    let pages = [&args.report, &args.map].map(|path| (path, Kind::Page));
    let others = args.findings.outputs().into_iter().chain([(&args.profile, Kind::Profile)]);
    for (path, kind) in pages.into_iter().chain(others) {
        let Some(path) = path else { continue };
        output::check(path, kind)?;
        let absolute = path::absolute(path)?;
        let is_shared = taken.contains(&absolute) && path != Path::new("/dev/null");
        ensure!(!is_shared, "cannot write {}: two options name it", path.display());
        taken.push(absolute);
    }
    Ok(())
}

fn preloaded_command(args: &Args, library: &Path) -> Command {
    let mut command = Command::new(&args.command[0]);
    command.args(&args.command[1..]).env("LD_PRELOAD", library::preload_list(library));
    let policy = args.policy.map(|policy| match policy {
        Policy::FirstFit => ("MYMALLOC_POLICY", "first-fit"),
        Policy::BestFit => ("MYMALLOC_POLICY", "best-fit"),
    });
    let stats = args.stats.map(|stats| match stats {
        Stats::Table => ("MYMALLOC_STATS", "1"),
        Stats::Json => ("MYMALLOC_STATS", "json"),
        Stats::Prometheus => ("MYMALLOC_STATS", "prometheus"),
        Stats::Off => ("MYMALLOC_STATS", "0"),
    });
    let check = args.check.map(|check| match check {
        Check::Basic => ("MYMALLOC_CHECK", "basic"),
        Check::Sampled => ("MYMALLOC_CHECK", "sampled"),
        Check::Full => ("MYMALLOC_CHECK", "full"),
        Check::Strict => ("MYMALLOC_CHECK", "strict"),
    });
    command.envs(policy).envs(stats).envs(check);
    command
}

/// `path` as the library's variables must spell it.
pub fn literal(path: &Path) -> PathBuf {
    let parts: Vec<_> = path.as_os_str().as_bytes().split(|&byte| byte == b'%').collect();
    OsString::from_vec(parts.join(&b"%%"[..])).into()
}

/// Reports the error, and gives the status that a shell would.
fn not_started(command: &Command, error: &io::Error) -> ExitCode {
    warn(format_args!("cannot run {}: {error}", command.get_program().display()));
    ExitCode::from(if error.kind() == ErrorKind::NotFound { 127 } else { 126 })
}

fn run_and_collect(mut command: Command, args: &Args) -> Result<ExitCode> {
    let mut findings = Findings::new(&args.findings)?;
    let profile =
        args.profile.as_deref().map(|it| Profile::request(it, &mut command)).transpose()?;
    let snapshot_is_taken = env::var_os("MYMALLOC_SNAPSHOT").is_some_and(|it| !it.is_empty());
    let mut folder = match (&args.report, &args.map) {
        (None, None) => None,
        (None, Some(_)) if !snapshot_is_taken => Some(Folder::for_snapshots(&mut command)?),
        _ => Some(Folder::for_reports(&mut command)?),
    };
    let mut mistakes = (args.check.is_some() || args.leaks)
        .then(|| Mistakes::request(&mut command, &findings))
        .transpose()?;
    let mut leaks = args.leaks.then(AtExit::start).transpose()?;
    command.envs(leaks.as_ref().map(|it| ("MYMALLOC_LEAKS", literal(it.path()))));
    let earlier_rss = supervise::least_peak_rss();
    let child = match supervise::start(&mut command) {
        Ok(child) => child,
        Err(error) => return Ok(not_started(&command, &error)),
    };
    let pid = child.id();
    let mut watch = args.report.as_ref().map(|_| Watch::new(pid));
    let (mut next_reading, mut next_pruning) = (Instant::now(), Instant::now() + PRUNE_EVERY);
    let status = supervise::wait(child, |is_stopping| {
        if let Some((watch, folder)) = watch.as_mut().zip(folder.as_ref())
            && (is_stopping || Instant::now() >= next_reading)
        {
            let pause = watch.read(|| folder.writers());
            next_reading = Instant::now() + pause;
        }
        if Instant::now() >= next_pruning {
            folder.iter_mut().for_each(|it| it.prune(pid));
            next_pruning = Instant::now() + PRUNE_EVERY;
        }
        mistakes.iter_mut().for_each(|it| it.read_new(&mut findings));
        leaks.iter_mut().for_each(|it| it.hand_in(&mut findings));
        let pause = if mistakes.is_some() { SHOW_MISTAKES_EVERY } else { PRUNE_EVERY };
        let until_reading = next_reading.saturating_duration_since(Instant::now());
        if watch.is_some() { pause.min(until_reading) } else { pause }
    })?;
    let peak_rss = Some(supervise::peak_rss_of_children()).filter(|&rss| rss > earlier_rss);
    let end = End { pid, status, peak_rss };
    mistakes.into_iter().for_each(|it| it.finish(&mut findings));
    leaks.into_iter().for_each(|it| it.finish(pid, status, &mut findings));
    let has_failed = findings.finish(pid);
    let is_complete = folder.is_none_or(|folder| write_pages(args, folder, watch, &end));
    profile.inspect(|profile| profile.comment(status));
    Ok(match args.findings.error_exitcode {
        Some(code) if has_failed => code.into(),
        _ if status.success() && (has_failed || !is_complete) => ExitCode::FAILURE,
        _ => supervise::end_as(status),
    })
}

/// How the program ended.
struct End {
    pid: u32,
    status: ExitStatus,
    /// The highest among it and the processes that it waited for.
    peak_rss: Option<u64>,
}

/// False if one is missing.
fn write_pages(args: &Args, folder: Folder, watch: Option<Watch>, end: &End) -> bool {
    let mut survivors = folder.writers();
    survivors.retain(|&pid| Path::new(&format!("/proc/{pid}")).exists());
    let files = folder.collect(end.pid);
    let explained = args.report.as_ref().zip(watch).map_or(Ok(()), |(page, mut watch)| {
        let record = watch.finish(end.status, end.peak_rss, &survivors, &files);
        let has_all_reported = end.status.code().is_some()
            && record.processes.values().all(|it| matches!(it.ending, Ending::Exited(_)));
        let options = report::Options {
            is_asked: false,
            ending: Some(supervise::describe(end.status)),
            main_pid: Some(end.pid),
            search: Search { kept: watch.binaries.paths(), ..Search::default() },
            record: Some(record),
        };
        let explained = explain(&files, &options, page);
        let rss = end.peak_rss.filter(|_| has_all_reported).unwrap_or(0);
        served::almost_nothing(&files.paths, rss).inspect(|text| warn(text));
        explained
    });
    let drawn = args.map.as_ref().map_or(Ok(()), |page| draw(&files, end.pid, page));
    if let Err(error) = &explained {
        warn(format_args!("no report was written: {error:#}"));
    }
    if let Err(error) = &drawn {
        warn(format_args!("no map was drawn: {error:#}"));
    }
    explained.is_ok() && drawn.is_ok()
}

fn explain(files: &folder::Files, options: &report::Options, page: &Path) -> Result<()> {
    let ending = options.ending.as_deref().unwrap_or_default();
    ensure!(!files.paths.is_empty(), "the program ended without writing any figures ({ending})");
    report::write(&files.paths, options, page)?;
    warn(format_args!("wrote the report to {}", page.display()));
    Ok(())
}

/// Draws the program's own heap, and beside it those of its children with the most blocks: the
/// program may be only a script or a driver.
fn draw(files: &folder::Files, pid: u32, page: &Path) -> Result<()> {
    let is_snapshot = |path: &&PathBuf| path.extension() == Some(OsStr::new("heap"));
    let mut snapshots: Vec<_> = files.paths.iter().filter(is_snapshot).collect();
    ensure!(!snapshots.is_empty(), "the program ended without writing a snapshot");
    snapshots.sort_by_cached_key(|path| {
        let size = path.metadata().map_or(0, |file| file.len());
        (folder::process_of(path) != Some(pid), Reverse(size))
    });
    let shown = &snapshots[..snapshots.len().min(MOST_PANELS)];
    for (snapshot, verdict) in shown.iter().zip(map::render(shown, page)?) {
        warn(format_args!(
            "process {}: {verdict}",
            snapshot.file_stem().unwrap_or_default().display()
        ));
    }
    let which = match snapshots.len() {
        1 => "the heap".to_owned(),
        all => format!("{} of {all} processes", shown.len()),
    };
    warn(format_args!("drew {which} in {}", page.display()));
    Ok(())
}
