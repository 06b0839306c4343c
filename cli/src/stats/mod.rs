//! `mymalloc stats`: says where the memory of a running process or a core file is.

pub mod text;

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Result, bail, ensure};

use crate::{
    files::{self, Contents, statistics::Statistics},
    live::{self, Source},
    output,
};

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("input").args(["file", "pid", "core"]).required(true)))]
pub struct Args {
    /// Statistics written by MYMALLOC_STATS or MYMALLOC_REPORT_DIR; each process's last are shown
    #[arg(value_name = "FILE", conflicts_with_all = ["json", "children"])]
    file: Option<PathBuf>,
    #[command(flatten)]
    source: Source,
    /// Print a line of JSON for each process, with the fields of MYMALLOC_STATS=json and more
    #[arg(long)]
    json: bool,
    /// A folder that holds the files of the machine or container where the core file was made
    #[arg(long, value_name = "FOLDER", conflicts_with_all = ["pid", "file"])]
    sysroot: Option<PathBuf>,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    if let Some(path) = &args.file {
        let Contents::Statistics(log) = files::any(path)? else {
            bail!("{} holds no statistics; `mymalloc report` reads it", path.display());
        };
        let tables: Vec<_> = last_of_each(log.records).iter().map(text::heap).collect();
        output::print(tables.join("\n").as_bytes())?;
        return Ok(ExitCode::SUCCESS);
    }
    if let Some(root) = &args.sysroot {
        ensure!(root.is_dir(), "--sysroot {} is not a folder", root.display());
    }
    let mut answers = args.source.each(args.sysroot.as_deref(), |it| it.account(&it.heap()?))?;
    let cgroups = live::share_cgroups(&mut answers.all);
    let text = if args.json {
        let lines = answers.all.iter().map(|it| Ok(serde_json::to_string(it)? + "\n"));
        lines.collect::<Result<String>>()?
    } else {
        text::service(&answers.all, &cgroups)?
    };
    output::print(text.as_bytes())?;
    Ok(answers.exit_code())
}

fn last_of_each(mut records: Vec<Statistics>) -> Vec<Statistics> {
    records.reverse();
    records.sort_by_cached_key(|it| it.origin().pid);
    records.dedup_by(|earlier, later| earlier.origin().is_same_process(&later.origin()));
    records
}
