//! `--check`: the program's processes append their reports to a file, from which they become findings.

use std::{
    fs::{self, File},
    io::Read,
    os::unix::fs::PermissionsExt,
    process::Command,
};

use anyhow::{Context, Result};
use tempfile::{NamedTempFile, TempDir};

use super::literal;
use crate::{
    findings::{
        Findings,
        reports::{self, Entry},
    },
    message::plain,
};

pub struct Mistakes {
    log: File,
    /// What has been read of a report that may not be whole yet.
    pending: Vec<u8>,
    _folder: TempDir,
}

impl Mistakes {
    pub fn request(command: &mut Command, findings: &Findings) -> Result<Self> {
        let create = || {
            // Workers may change their user. Others cannot list the folder, so cannot find the file.
            let folder = TempDir::with_prefix("mymalloc-")?;
            let (log, path) = NamedTempFile::new_in(folder.path())?.keep()?;
            fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o711))?;
            fs::set_permissions(&path, PermissionsExt::from_mode(0o622))?;
            anyhow::Ok((folder, log, std::path::absolute(path)?))
        };
        let (_folder, log, path) = create().context("cannot create a temporary file")?;
        command.env("MYMALLOC_CHECK_LOG", literal(&path)).env("MYMALLOC_SUPERVISED", "1");
        if findings.may_suppress_mistakes() {
            command.env("MYMALLOC_ON_ERROR", "warn");
        }
        Ok(Self { log, pending: Vec::new(), _folder })
    }

    pub fn read_new(&mut self, findings: &mut Findings) {
        // What cannot be read now is tried again.
        let has_grown = self.log.read_to_end(&mut self.pending).is_ok_and(|count| count != 0);
        let whole = match has_grown || !self.pending.ends_with(b"\n") {
            true => reports::start_of_last(&self.pending),
            false => self.pending.len(),
        };
        hand_in(self.pending.drain(..whole).as_slice(), findings);
    }

    pub fn finish(mut self, findings: &mut Findings) {
        if let Err(error) = self.log.read_to_end(&mut self.pending) {
            findings.fail(format!("cannot read the reports: {}", plain(error)));
        }
        hand_in(&self.pending, findings);
    }
}

fn hand_in(log: &[u8], findings: &mut Findings) {
    for entry in reports::read(&String::from_utf8_lossy(log), &mut findings.symbols) {
        match entry {
            Entry::Finding(finding) => findings.add(finding),
            Entry::Note(text) => findings.note(text),
        }
    }
}
