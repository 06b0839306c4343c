//! `--profile`: asking for the file, and saying what became of it.

use std::{
    env, fs,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
    process::{Command, ExitStatus},
};

use anyhow::{Result, ensure};

use super::{literal, supervise};
use crate::{message::warn, output};

pub struct Profile {
    path: PathBuf,
    /// The file and those of children, as they were before the run.
    before: Vec<Version>,
}

/// A file's path, inode and time.
type Version = (PathBuf, u64, i64, i64);

impl Profile {
    pub fn request(path: &Path, command: &mut Command) -> Result<Self> {
        ensure!(!output::is_standard_output(path), "--profile needs a file: the program writes it");
        // The program may change folder before it starts another.
        command.env("MYMALLOC_PROFILE", literal(&env::current_dir()?).join(path));
        Ok(Self { path: path.into(), before: versions(path) })
    }

    /// Says so if the file is not the whole story.
    pub fn comment(&self, status: ExitStatus) {
        let name = self.path.display();
        let is_special = self.path.metadata().is_ok_and(|found| !found.is_file());
        if is_special || self.path.as_os_str().as_bytes().contains(&b'%') {
            return;
        }
        let new: Vec<_> =
            versions(&self.path).into_iter().filter(|it| !self.before.contains(it)).collect();
        let (own, children): (Vec<_>, Vec<_>) = new.iter().partition(|it| it.0 == self.path);
        if own.is_empty() {
            let old = self.path.exists().then(|| format!("; {name} is from an earlier run"));
            let ending = supervise::describe(status);
            warn(format_args!("no profile was written ({ending}){}", old.unwrap_or_default()));
        }
        match children[..] {
            [] => {}
            [child] => warn(format_args!("a child process wrote {}", child.0.display())),
            _ => warn(format_args!("{} child processes wrote {name}.pid*", children.len())),
        }
    }
}

fn versions(path: &Path) -> Vec<Version> {
    let prefix = [path.file_name().unwrap_or_default().as_bytes(), b".pid"].concat();
    let folder = Path::new(".").join(path).with_file_name(".");
    let names = fs::read_dir(folder).into_iter().flatten().flatten().map(|it| it.file_name());
    let of_children = names.filter(|name| {
        name.as_bytes()
            .strip_prefix(&prefix[..])
            .is_some_and(|pid| pid.iter().all(u8::is_ascii_digit))
    });
    let paths = of_children.map(|name| path.with_file_name(name)).chain([path.to_owned()]);
    let version = |path: PathBuf| {
        let found = path.metadata().ok()?;
        Some((path, found.ino(), found.mtime(), found.mtime_nsec()))
    };
    paths.filter_map(version).collect()
}
