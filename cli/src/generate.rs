//! Shell completions and man pages, made from the command's own definition.

use std::{fs, io, io::Write, path::Path};

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;

pub fn completions(mut command: Command, shell: Shell) -> Result<()> {
    // The generator panics on a write error, so it gets a buffer.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "mymalloc", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

pub fn man_pages(command: Command, folder: &Path) -> Result<()> {
    fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(command, folder))
        .with_context(|| format!("cannot write man pages to {}", folder.display()))
}
