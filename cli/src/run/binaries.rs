//! Keeps the program's files open, so that their names outlast an upgrade during the run.

use std::{
    collections::HashSet,
    fs::File,
    ops::Range,
    os::{
        fd::AsRawFd,
        unix::fs::{FileExt, MetadataExt},
    },
    path::{Path, PathBuf},
};

/// Descriptors are limited.
const MOST: usize = 512;

#[derive(Default)]
pub struct Binaries {
    /// Devices and inodes.
    known: HashSet<(u64, u64)>,
    files: Vec<File>,
}

impl Binaries {
    /// Takes the name and the addresses of a mapping of any kind.
    pub fn keep(&mut self, pid: u32, name: &Path, range: &Range<u64>) -> Option<()> {
        (name.is_absolute() && self.files.len() < MOST).then_some(())?;
        // It is the very file, but only root may open it.
        let mapped = format!("/proc/{pid}/map_files/{:x}-{:x}", range.start, range.end);
        let (path, found) = ([Path::new(&mapped), name].into_iter())
            .find_map(|path| Some((path, path.metadata().ok().filter(|it| it.is_file())?)))?;
        (!self.known.contains(&(found.dev(), found.ino()))).then_some(())?;
        let (file, mut magic) = (File::open(path).ok()?, [0; 4]);
        file.read_exact_at(&mut magic, 0).ok().filter(|()| magic == *b"\x7fELF")?;
        self.known.insert((found.dev(), found.ino()));
        self.files.push(file);
        Some(())
    }

    /// They serve while this lasts.
    pub fn paths(&self) -> Vec<PathBuf> {
        self.files.iter().map(|file| format!("/proc/self/fd/{}", file.as_raw_fd()).into()).collect()
    }
}
