//! The standard input that every run reads anew.

use std::{
    fs::File,
    io::{self, IsTerminal, Read},
    os::{fd::AsFd, unix::fs::FileTypeExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

use crate::{message::warn, units::Bytes};

/// A pipe may never end.
const MOST_BYTES: u64 = 1 << 30;
/// ssh and CI runners leave a pipe open that nothing is ever written to.
const PATIENCE_MS: i32 = 2000;

pub enum Input {
    File(PathBuf),
    /// What could be read only once.
    Copy(NamedTempFile),
}

impl Input {
    pub fn new(named: Option<&Path>) -> Result<Self> {
        match named {
            Some(path) if path == Path::new("-") => Self::copy(io::stdin()).context("--input -"),
            Some(path) => Self::open(path).with_context(|| format!("--input {}", path.display())),
            None if is_piped()? => Self::copy(io::stdin()).context("cannot keep standard input"),
            None => Ok(Self::File("/dev/null".into())),
        }
    }

    pub fn path(&self) -> &Path {
        match self {
            Self::File(path) => path,
            Self::Copy(file) => file.path(),
        }
    }

    fn open(path: &Path) -> Result<Self> {
        let file = File::open(path)?;
        if file.metadata()?.is_file() { Ok(Self::File(path.into())) } else { Self::copy(file) }
    }

    fn copy(source: impl Read) -> Result<Self> {
        let mut file = NamedTempFile::new()?;
        let bytes = io::copy(&mut source.take(MOST_BYTES + 1), &mut file)?;
        ensure!(bytes <= MOST_BYTES, "it is over {}; give --input a file", Bytes(MOST_BYTES));
        Ok(Self::Copy(file))
    }
}

/// Whether standard input has something that was meant for the program.
fn is_piped() -> Result<bool> {
    let kind = File::from(io::stdin().as_fd().try_clone_to_owned()?).metadata()?.file_type();
    if io::stdin().is_terminal() || kind.is_char_device() {
        return Ok(false);
    }
    let mut input = libc::pollfd { fd: libc::STDIN_FILENO, events: libc::POLLIN, revents: 0 };
    // SAFETY: the pointer is to one live entry.
    let is_ready = unsafe { libc::poll(&mut input, 1, PATIENCE_MS) } > 0;
    if !is_ready {
        warn("standard input is silent, so the runs get none; --input - waits for it");
    }
    Ok(is_ready)
}
