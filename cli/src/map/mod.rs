//! `mymalloc map`: draws heap snapshots as one self-contained page.

pub mod panel;
mod runs;
pub mod summary;

use std::path::{Path, PathBuf};

use anyhow::Result;
use maud::html;

use crate::{files, output, page};
use panel::Panel;

#[derive(clap::Args)]
pub struct Args {
    /// Files written by MYMALLOC_SNAPSHOT or mymalloc_snapshot(); several stand side by side
    #[arg(required = true, value_name = "SNAPSHOT")]
    snapshots: Vec<PathBuf>,
    /// The page to write; - is standard output
    #[arg(short, long, value_name = "FILE", default_value = "heap.html")]
    output: PathBuf,
}

pub fn run(args: &Args) -> Result<()> {
    let verdicts = args.snapshots.iter().zip(render(&args.snapshots, &args.output)?);
    let lines: String = verdicts.map(|(path, it)| format!("{}: {it}\n", path.display())).collect();
    output::print_beside(&args.output, &lines)
}

/// Draws the snapshots side by side in `output`, and says of each where its memory is.
pub fn render(snapshots: &[impl AsRef<Path>], output: &Path) -> Result<Vec<String>> {
    output::check(output, output::Kind::Page)?;
    let panels = snapshots.iter().map(|path| load(path.as_ref())).collect::<Result<Vec<_>>>()?;
    let title = panels.iter().fold("Heap map".to_owned(), |title, it| title + " · " + &it.title);
    let content = html! {
        main.alone {
            (panel::side_by_side(&panels, |panel| html! {
                h1 { (panel.title) " " span.policy { (panel.header.policy) } }
                p.note { (panel.provenance()) }
                p.verdict { (panel.summary.verdict()) }
            }))
            footer.card { (page::glossary(&panel::TERMS)) }
        }
    };
    let page = page::document(&title, &[panel::STYLE], &[panel::SCRIPT], &content);
    output::write(output, output::Kind::Page, page.as_bytes())?;
    Ok(panels.iter().map(|panel| panel.summary.verdict()).collect())
}

fn load(path: &Path) -> Result<Panel> {
    let file_name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    Ok(Panel::new(file_name, &files::snapshot(path)?, panel::FULL_RESOLUTION))
}
