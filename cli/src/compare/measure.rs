//! One measured run.

use std::{
    ffi::OsString,
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    mem,
    os::unix::process::{CommandExt, ExitStatusExt},
    path::Path,
    process::{Child, Command, ExitStatus, Stdio},
    time::Instant,
};

use anyhow::{Context, Result};

use super::{Allocator, witness::Statistics};
use crate::library;

/// How much of a failed run's standard error is quoted.
const QUOTED_BYTES: u64 = 2048;
const QUOTED_LINES: usize = 5;

pub struct Sample {
    pub seconds: f64,
    pub cpu_seconds: f64,
    /// Of the largest process, among the program and the children that it waited for.
    pub peak_rss_bytes: f64,
}

pub enum Outcome {
    Finished(Sample),
    /// How the program ended, and its last words.
    Failed(String),
}

pub fn run_once(
    words: &[OsString],
    input: &Path,
    allocator: &Allocator,
    statistics: Option<&Statistics>,
) -> Result<Outcome> {
    let errors = tempfile::tempfile().context("cannot create a temporary file")?;
    let mut command = Command::new(&words[0]);
    command
        .args(&words[1..])
        .stdin(File::open(input).with_context(|| format!("cannot open {}", input.display()))?)
        .stdout(Stdio::null())
        .stderr(errors.try_clone()?);
    if let Some(path) = &allocator.library {
        command.env("LD_PRELOAD", library::preload_list(path));
    }
    command
        .envs(&allocator.environment)
        .envs(statistics.into_iter().flat_map(Statistics::variables));
    // A hook makes std use fork. After vfork, the child's peak RSS would start at this
    // command's own peak; after fork it starts at only the pages that were copied.
    // SAFETY: the hook does nothing.
    unsafe { command.pre_exec(|| Ok(())) };

    let start = Instant::now();
    let child = command.spawn().with_context(|| format!("cannot run {}", words[0].display()))?;
    let (status, usage) = wait_with_usage(child)?;
    let seconds = start.elapsed().as_secs_f64();

    if !status.success() {
        return Ok(Outcome::Failed(format!("{status}{}", last_lines(errors)?)));
    }
    let in_seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
    Ok(Outcome::Finished(Sample {
        seconds,
        cpu_seconds: in_seconds(usage.ru_utime) + in_seconds(usage.ru_stime),
        peak_rss_bytes: usage.ru_maxrss as f64 * 1024.0,
    }))
}

fn wait_with_usage(child: Child) -> io::Result<(ExitStatus, libc::rusage)> {
    let mut status = 0;
    // SAFETY: rusage holds only integers.
    let mut usage = unsafe { mem::zeroed() };
    // SAFETY: both pointers are to live values of the right types.
    if unsafe { libc::wait4(child.id().cast_signed(), &mut status, 0, &mut usage) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok((ExitStatus::from_raw(status), usage))
}

fn last_lines(mut file: File) -> io::Result<String> {
    let mut tail = Vec::new();
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(QUOTED_BYTES)))?;
    file.take(QUOTED_BYTES).read_to_end(&mut tail)?;
    let text = String::from_utf8_lossy(&tail);
    let earlier = text.lines().count().saturating_sub(QUOTED_LINES);
    Ok(text.lines().skip(earlier).flat_map(|line| ["\n    ", line]).collect())
}
