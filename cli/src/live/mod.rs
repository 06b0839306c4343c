//! Reads the heap of a running process or a core file, from outside.
//!
//! [`Source`] is the command line's choice. It yields a [`Subject`] for each process, whose `heap` has
//! every block. `target` is all that those above it know of processes and core files.

pub mod cgroup;
mod classes;
pub mod contents;
mod core;
#[cfg(target_arch = "x86_64")]
mod detour;
mod elf;
mod figures;
pub mod footprint;
mod heap;
mod layout;
mod modules;
mod process;
pub mod procfs;
mod refusal;
mod regions;
pub mod request;
mod subject;
mod target;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use self::core::Core;
use crate::message;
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

    /// The files that a core file names are sought under `sysroot`.
    pub fn each<T>(
        &self,
        sysroot: Option<&Path>,
        visit: impl Fn(&Subject) -> Result<T>,
    ) -> Result<Answers<T>> {
        let Some(path) = &self.core else {
            return each_process(self.pid.context("name a process")?, self.children, visit);
        };
        let answer = Core::open(path, sysroot.unwrap_or(Path::new("/")))
            .and_then(|core| visit(&Subject::new(&core, None)?))
            .with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Answers { all: vec![answer], is_partial: false })
    }
}

/// It fails only if no process answers.
pub fn each_process<T>(
    pid: u32,
    with_children: bool,
    visit: impl Fn(&Subject) -> Result<T>,
) -> Result<Answers<T>> {
    let (mut answers, mut errors) = (Answers { all: Vec::new(), is_partial: false }, Vec::new());
    for id in if with_children { procfs::with_descendants(pid) } else { vec![pid] } {
        match one_process(id, &visit).with_context(|| format!("cannot ask pid {id}")) {
            Ok(answer) => answers.all.push(answer),
            Err(error) if id != pid && matches!(error.downcast_ref(), Some(Refusal::Gone)) => {}
            Err(error) => errors.push(error),
        }
    }
    let fatal = answers.all.is_empty().then(|| errors.remove(0));
    for error in errors {
        answers.is_partial |= !matches!(error.downcast_ref(), Some(Refusal::NotOnMymalloc));
        message::warn(error);
    }
    fatal.map_or(Ok(answers), Err)
}

fn one_process<T>(pid: u32, visit: impl Fn(&Subject) -> Result<T>) -> Result<T> {
    let process = Process::open(pid)?;
    let answer = Subject::new(&process, Some(&process)).and_then(|subject| visit(&subject));
    // What was read of a process that was ending is not its heap.
    if process.is_gone() { Err(Refusal::Gone.into()) } else { answer }
}
