//! `mymalloc trim`: has a running process return its free memory.

use std::process::ExitCode;

use anyhow::{Context, Result};

use crate::{
    live::{
        self, Subject,
        request::{self, Request},
    },
    message::printable,
    output,
    units::Bytes,
};

#[derive(clap::Args)]
pub struct Args {
    /// The process; it takes a debugger's permission
    #[arg(long, value_name = "PID", value_parser = clap::value_parser!(u32).range(1..))]
    pid: u32,
    /// Take its children too, and theirs
    #[arg(long)]
    children: bool,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    Ok(live::each_process(args.pid, args.children, trim)?.exit_code())
}

fn trim(subject: &Subject) -> Result<()> {
    let process = subject.process.context("it is not running")?;
    let rss = || Bytes(process.status_bytes("VmRSS:").unwrap_or(0));
    let anonymous = || process.status_bytes("RssAnon:");
    let (before, anonymous_before) = (rss(), anonymous());
    let counted = request::ask(process, &subject.layout, Request::Trim)?;
    // The library counts by address, and so also pages that were never touched.
    let fall = anonymous_before.zip(anonymous()).map(|(old, new)| old.saturating_sub(new));
    let returned = Bytes(counted.min(fall.unwrap_or(counted)));
    let (name, pid) = (printable(subject.target.identity().origin.name()), process.pid);
    let line = format!(
        "{name} (pid {pid}) returned {returned}; its RSS went from {before} to {}\n",
        rss()
    );
    Ok(output::print(line.as_bytes())?)
}
