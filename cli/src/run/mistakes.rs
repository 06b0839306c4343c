//! `--check`: the program's processes append their reports to a file, which is shown with names.

use std::{
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::PermissionsExt,
    process::Command,
};

use anyhow::{Context, Result};
use tempfile::{NamedTempFile, TempDir};

use super::literal;
use crate::{symbolize::Namer, symbols::Search};

pub struct Mistakes {
    log: File,
    /// What has been read of a line that is still being written.
    pending: Vec<u8>,
    namer: Namer,
    any: bool,
    _folder: TempDir,
}

impl Mistakes {
    pub fn request(command: &mut Command) -> Result<Self> {
        let create = || {
            // Workers may change their user. Others cannot list the folder, so cannot find the file.
            let folder = TempDir::with_prefix("mymalloc-")?;
            let (log, path) = NamedTempFile::new_in(folder.path())?.keep()?;
            fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o711))?;
            fs::set_permissions(&path, PermissionsExt::from_mode(0o622))?;
            anyhow::Ok((folder, log, std::path::absolute(path)?))
        };
        let (_folder, log, path) = create().context("cannot create a temporary file")?;
        command.env("MYMALLOC_CHECK_LOG", literal(&path));
        let namer = Namer::new(&Search::default())?;
        Ok(Self { log, pending: Vec::new(), namer, any: false, _folder })
    }

    pub fn show_new(&mut self) {
        // What cannot be read now is tried again.
        let _ = self.log.read_to_end(&mut self.pending);
        self.any |= !self.pending.is_empty();
        let whole = self.pending.iter().rposition(|&byte| byte == b'\n').map_or(0, |at| at + 1);
        for line in self.pending.drain(..whole).as_slice().split_inclusive(|&byte| byte == b'\n') {
            // With standard error gone, the exit status still tells.
            let _ = self.namer.copy(line, &mut io::stderr());
        }
    }

    /// True if there was a report.
    pub fn finish(mut self) -> bool {
        self.show_new();
        self.namer.finish();
        self.any
    }
}
