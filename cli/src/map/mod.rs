//! `mymalloc map`: draws heap snapshots as one self-contained page.

mod page;
mod runs;
mod snapshot;
mod summary;

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};

use snapshot::Snapshot;

#[derive(clap::Args)]
pub struct Args {
    /// Files written by MYMALLOC_SNAPSHOT or mymalloc_snapshot(); several stand side by side
    #[arg(required = true, value_name = "SNAPSHOT")]
    snapshots: Vec<PathBuf>,
    /// The page to write
    #[arg(short, long, value_name = "FILE", default_value = "heap.html")]
    output: PathBuf,
}

pub fn run(args: &Args) -> Result<()> {
    for (path, verdict) in args.snapshots.iter().zip(render(&args.snapshots, &args.output)?) {
        println!("{}: {verdict}", path.display());
    }
    Ok(())
}

/// Draws the snapshots side by side in `output`, and says of each where its memory is.
pub fn render(snapshots: &[impl AsRef<Path>], output: &Path) -> Result<Vec<String>> {
    let panels = snapshots.iter().map(|path| load(path.as_ref())).collect::<Result<Vec<_>>>()?;
    ensure!(
        !snapshot::is_snapshot(output),
        "{} is a snapshot; name another file for the page",
        output.display()
    );
    fs::write(output, page::render(&panels))
        .with_context(|| format!("cannot write {}", output.display()))?;
    Ok(panels.iter().map(|panel| panel.summary.verdict()).collect())
}

fn load(path: &Path) -> Result<page::Panel> {
    let snapshot =
        Snapshot::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(page::Panel {
        file_name: path.file_name().unwrap_or_default().to_string_lossy().into_owned(),
        summary: summary::Summary::of(&snapshot.extents),
        snapshot,
    })
}
