//! Whether a row measures the allocator that it names.

use std::{env, path::PathBuf};

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::{Allocator, Sample};
use crate::{library::Program, run::literal, served};

/// A sentence if the program needs a call that only another allocator can serve.
pub fn of_bypass(program: &Program, allocator: &Allocator) -> Option<String> {
    let call = program.call_missing_from(allocator.library.as_deref())?;
    Some(format!(
        "the program's calls of {call} still go to the library that it is linked with, \
         so {} may have served almost nothing",
        allocator.name
    ))
}

/// Has mymalloc write its statistics during a run that is not measured.
pub struct Statistics(TempDir);

impl Statistics {
    /// None for another allocator, or if the user wants the statistics.
    pub fn request(allocator: &Allocator) -> Result<Option<Self>> {
        let is_set =
            |name: &str| allocator.environment.contains_key(name) || env::var_os(name).is_some();
        let is_taken = ["MYMALLOC_STATS", "MYMALLOC_OUTPUT", "MYMALLOC_REPORT_DIR"].map(is_set);
        if !allocator.is_ours || is_taken.contains(&true) {
            return Ok(None);
        }
        let folder =
            TempDir::with_prefix("mymalloc-").context("cannot create a temporary folder")?;
        Ok(Some(Self(folder)))
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("statistics.json")
    }

    pub fn variables(&self) -> [(&'static str, PathBuf); 2] {
        [("MYMALLOC_STATS", "json".into()), ("MYMALLOC_OUTPUT", literal(&self.path()))]
    }

    pub fn verdict(&self, sample: &Sample) -> Option<String> {
        served::almost_nothing(&[self.path()], sample.peak_rss_bytes as u64)
    }
}
