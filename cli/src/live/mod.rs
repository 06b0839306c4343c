//! Reads the heap of a running process or a core file, from outside.
//!
//! [`Source`] is the command line's choice. It yields a [`Subject`] for each process, whose `heap` has
//! every block. `target` is all that those above it know of processes and core files.

pub mod cgroup;
pub mod change;
mod classes;
pub mod contents;
mod core;
#[cfg(target_arch = "x86_64")]
mod detour;
mod elf;
mod figures;
pub mod footprint;
pub mod guarded;
pub mod heap;
pub mod layout;
pub mod modules;
pub mod pause;
mod perf_map;
pub mod process;
pub mod procfs;
pub mod record;
pub mod refusal;
mod regions;
mod registers;
pub mod request;
pub mod samples;
mod subject;
pub mod target;
mod tracee;
pub mod watch;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use self::core::Core;
use crate::{
    message,
    symbols::{Search, Symbols},
};
use process::Process;
use refusal::Refusal;
pub use subject::{Account, Subject, share_cgroups};

#[derive(clap::Args)]
pub struct Source {
    /// Read this running process, which is not stopped; it takes a debugger's permission
    #[arg(long, value_name = "PID", value_parser = clap::value_parser!(u32).range(1..))]
    pid: Option<u32>,
    /// Take its children too, and theirs
    #[arg(long, requires = "pid", conflicts_with = "core")]
    children: bool,
    /// Read this core file
    #[arg(long, value_name = "FILE", conflicts_with = "pid")]
    core: Option<PathBuf>,
}

/// What came of each process that could be asked.
pub struct Answers<T> {
    pub all: Vec<T>,
    /// A child on mymalloc is missing, which has been said.
    pub is_partial: bool,
    /// What was said of those that are missing.
    pub missing: Vec<String>,
}

impl<T> Answers<T> {
    pub fn exit_code(&self) -> std::process::ExitCode {
        u8::from(self.is_partial).into()
    }
}

impl Source {
    pub fn is_given(&self) -> bool {
        self.pid.is_some() || self.core.is_some()
    }

    /// Debug files are sought among the process's own too, as it may be in a container.
    pub fn symbols(&self, search: &Search) -> Result<Symbols> {
        let root = self.pid.map(|pid| procfs::folder(pid).join("root")).filter(|it| it.is_dir());
        Symbols::new(&Search { sysroot: search.sysroot.clone().or(root), ..search.clone() })
    }

    /// The files that a core file names are sought under `sysroot`.
    pub fn each<T>(
        &self,
        sysroot: Option<&Path>,
        mut visit: impl FnMut(&Subject) -> Result<T>,
    ) -> Result<Answers<T>> {
        let Some(path) = &self.core else {
            return each_process(self.pid.context("name a process")?, self.children, visit);
        };
        let answer = Core::open(path, sysroot.unwrap_or(Path::new("/")))
            .and_then(|core| visit(&Subject::new(&core, None)?))
            .with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Answers { all: vec![answer], is_partial: false, missing: Vec::new() })
    }
}

/// It fails only if no process answers.
pub fn each_process<T>(
    pid: u32,
    with_children: bool,
    mut visit: impl FnMut(&Subject) -> Result<T>,
) -> Result<Answers<T>> {
    let mut answers = Answers { all: Vec::new(), is_partial: false, missing: Vec::new() };
    let mut errors = Vec::new();
    for id in ids(pid, with_children) {
        match one_process(id, &mut visit).with_context(|| format!("cannot ask pid {id}")) {
            Ok(answer) => answers.all.push(answer),
            Err(error) if id != pid && matches!(error.downcast_ref(), Some(Refusal::Gone)) => {}
            Err(error) => errors.push(error),
        }
    }
    let fatal = answers.all.is_empty().then(|| errors.remove(0));
    for error in errors {
        answers.is_partial |= !matches!(error.downcast_ref(), Some(Refusal::NotOnMymalloc));
        answers.missing.push(message::plain(&error));
        message::warn(error);
    }
    fatal.map_or(Ok(answers), Err)
}

fn ids(pid: u32, with_children: bool) -> Vec<u32> {
    if with_children { procfs::with_descendants(pid) } else { vec![pid] }
}

fn one_process<T>(pid: u32, visit: impl FnOnce(&Subject) -> Result<T>) -> Result<T> {
    let process = Process::open(pid)?;
    let answer = Subject::new(&process, Some(&process)).and_then(|subject| visit(&subject));
    // What was read of a process that was ending is not its heap.
    if process.is_gone() { Err(Refusal::Gone.into()) } else { answer }
}
