//! `mymalloc map`: draws heap snapshots as one self-contained page.

pub mod panel;
mod runs;
pub mod summary;

use std::{
    cmp::Reverse,
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::Result;
use maud::html;

use crate::{files, live::Source, message::printable, output, page};
use panel::Panel;

/// Of more processes than this, only the largest are drawn.
const MOST_PROCESSES: usize = 8;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("input").args(["snapshots", "pid", "core"]).required(true)))]
pub struct Args {
    /// Files written by MYMALLOC_SNAPSHOT or mymalloc_snapshot(); several stand side by side
    #[arg(value_name = "SNAPSHOT", conflicts_with = "children")]
    snapshots: Vec<PathBuf>,
    #[command(flatten)]
    source: Source,
    /// The page to write; - is standard output
    #[arg(short, long, value_name = "FILE", default_value = "heap.html")]
    output: PathBuf,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    if args.source.is_given() {
        return ask(&args.source, &args.output);
    }
    let verdicts = args.snapshots.iter().zip(render(&args.snapshots, &args.output)?);
    let lines: String = verdicts.map(|(path, it)| format!("{}: {it}\n", path.display())).collect();
    output::print_beside(&args.output, &lines).map(|()| ExitCode::SUCCESS)
}

fn ask(source: &Source, output: &Path) -> Result<ExitCode> {
    output::check(output, output::Kind::Page)?;
    let mut answers = source.each(None, |subject| {
        let snapshot = subject.snapshot(&subject.heap()?)?;
        let origin = &snapshot.header.origin;
        let title = format!("{} (pid {})", printable(origin.name()), origin.pid.unwrap_or(0));
        Ok(Panel::new(title, &snapshot, panel::FULL_RESOLUTION))
    })?;
    let panels = &mut answers.all;
    panels.sort_by_key(|it| Reverse(it.summary.mix.total()));
    draw(&panels[..panels.len().min(MOST_PROCESSES)], output)?;
    let lines = panels.iter().map(|it| format!("{}: {}\n", it.title, it.summary.verdict()));
    output::print_beside(output, &lines.collect::<String>()).map(|()| answers.exit_code())
}

/// Draws the snapshots side by side in `output`, and says of each where its memory is.
pub fn render(snapshots: &[impl AsRef<Path>], output: &Path) -> Result<Vec<String>> {
    output::check(output, output::Kind::Page)?;
    let panels = snapshots.iter().map(|path| load(path.as_ref())).collect::<Result<Vec<_>>>()?;
    draw(&panels, output)?;
    Ok(panels.iter().map(|panel| panel.summary.verdict()).collect())
}

fn draw(panels: &[Panel], output: &Path) -> Result<()> {
    let title = panels.iter().fold("Heap map".to_owned(), |title, it| title + " · " + &it.title);
    let content = html! {
        main.alone {
            (panel::side_by_side(panels, |panel| html! {
                h1 { (panel.title) " " span.policy { (panel.header.policy) } }
                p.note { (panel.provenance()) }
                p.verdict { (panel.summary.verdict()) }
            }))
            footer.card { (page::glossary(&panel::TERMS)) }
        }
    };
    let page = page::document(&title, &[panel::STYLE], &[panel::SCRIPT], &content);
    output::write(output, output::Kind::Page, page.as_bytes())
}

fn load(path: &Path) -> Result<Panel> {
    let file_name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    Ok(Panel::new(file_name, &files::snapshot(path)?, panel::FULL_RESOLUTION))
}
