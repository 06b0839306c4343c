//! Writes the command's files: whole or not at all, and never over a file of another kind.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read, Write},
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use tempfile::NamedTempFile;

use crate::files::{kind, profile};

/// As many as the kernel follows.
const MOST_LINKS: usize = 40;

#[derive(Clone, Copy)]
pub enum Kind {
    Page,
    Profile,
    Pprof,
    Findings,
    Log,
}

enum Target {
    StandardOutput,
    /// A device or a pipe, or a file in a folder that takes no new one.
    InPlace,
    /// The temporary file is to be renamed to the path.
    Replace(NamedTempFile, PathBuf),
}

pub fn is_standard_output(path: &Path) -> bool {
    path == Path::new("-") || path == Path::new("/dev/stdout")
}

/// Says now whether [`write`] would refuse `path`, so that no work is done for nothing.
pub fn check(path: &Path, kind: Kind) -> Result<()> {
    target(path, kind).map(drop).with_context(|| format!("cannot write {}", path.display()))
}

pub fn write(path: &Path, kind: Kind, bytes: &[u8]) -> Result<()> {
    let written = target(path, kind).and_then(|target| match target {
        Target::StandardOutput => Ok(print(bytes)?),
        Target::InPlace => Ok(fs::write(path, bytes)?),
        Target::Replace(temporary, path) => {
            temporary.as_file().write_all(bytes)?;
            temporary.persist(path).map_err(io::Error::from)?;
            Ok(())
        }
    });
    written.with_context(|| format!("cannot write {}", path.display()))
}

/// Writes to standard output. A reader that has seen enough, such as `head`, is no error.
pub fn print(bytes: &[u8]) -> io::Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

/// Prints what the command has to say, where it does not mix with the file at `path`.
pub fn print_beside(path: &Path, text: &str) -> Result<()> {
    match is_standard_output(path) {
        true => Ok(io::stderr().write_all(text.as_bytes())?),
        false => Ok(print(text.as_bytes())?),
    }
}

fn target(path: &Path, kind: Kind) -> Result<Target> {
    if is_standard_output(path) {
        return Ok(Target::StandardOutput);
    }
    let existing = match path.metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        found => Some(found?),
    };
    if let Some(existing) = &existing {
        let file_type = existing.file_type();
        if file_type.is_char_device() || file_type.is_fifo() {
            return Ok(Target::InPlace);
        }
        ensure!(!file_type.is_dir(), "it is a folder");
        ensure!(file_type.is_file(), "it is a disk or a socket");
        ensure_replaceable(path, kind)?;
    }
    ensure!(!path.as_os_str().as_encoded_bytes().ends_with(b"/"), "it names a folder");
    let path = behind_links(path)?;
    match (temporary_beside(&path), existing) {
        (Ok(temporary), None) => Ok(Target::Replace(temporary, path)),
        (Ok(temporary), Some(existing)) => {
            temporary.as_file().set_permissions(existing.permissions())?;
            Ok(Target::Replace(temporary, path))
        }
        (Err(error), Some(_)) if error.kind() == ErrorKind::PermissionDenied => Ok(Target::InPlace),
        (Err(error), _) => Err(error.into()),
    }
}

fn ensure_replaceable(path: &Path, kind: Kind) -> Result<()> {
    let mut head = Vec::new();
    File::open(path)?.take(kind::HEAD).read_to_end(&mut head)?;
    let (ours, name) = match kind {
        Kind::Page => (kind::Kind::Page, "page"),
        Kind::Profile => (kind::Kind::Profile, "profile"),
        Kind::Pprof if profile::is_named(File::open(path)?) => (kind::Kind::Gzip, "pprof file"),
        Kind::Pprof => (kind::Kind::Empty, "pprof file"),
        Kind::Findings => (kind::Kind::Findings, "file of findings"),
        Kind::Log => (kind::Kind::Log, "log"),
    };
    match kind::Kind::of(&head) {
        // A rename would take no notice that the file is read-only.
        found if found == ours || head.is_empty() => {
            Ok(File::options().write(true).open(path).map(drop)?)
        }
        kind::Kind::Unknown => {
            bail!("it exists, and is not a {name} of mymalloc's; name another file or remove it")
        }
        found => bail!("it is {found}, not a {name} of mymalloc's; name another file or remove it"),
    }
}

/// The file that `path` leads to, which need not exist. Renaming onto a link would replace it.
fn behind_links(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..MOST_LINKS {
        let Ok(link) = path.read_link() else { break };
        path.pop();
        path.push(link);
    }
    Ok(path)
}

fn temporary_beside(path: &Path) -> io::Result<NamedTempFile> {
    // Opened here, because the crate's own errors would name the temporary file.
    let create = |path: &Path| File::options().write(true).create_new(true).open(path);
    tempfile::Builder::new().prefix(".mymalloc-").make_in(path.parent().unwrap_or(path), create)
}
