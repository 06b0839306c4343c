//! What a run finds wrong with a program: shown, suppressed, counted and written for other tools.

mod finding;
pub mod json;
mod memcheck;
pub mod reports;
pub mod suppressions;

use std::{
    collections::BTreeMap,
    io::{self, Write},
    path::{Path, PathBuf},
    process,
};

use anyhow::Result;

use crate::{
    message::{plain, warn},
    output,
    symbols::{Search, Symbols},
    units::Count,
};
pub use finding::{Blocks, Event, Finding, Frame, Kind, Lost, Process, Stack};
use suppressions::{Rule, Suppressions};

/// They need an option of the group `finder`.
#[derive(clap::Args)]
#[group(id = "about_findings", requires = "finder")]
pub struct Args {
    /// Leave out the findings that match a line of this file, in LeakSanitizer's format; repeatable
    #[arg(long, value_name = "FILE")]
    suppressions: Vec<PathBuf>,
    /// Write the findings as JSON; %p stands for the process id
    #[arg(long, value_name = "FILE")]
    findings: Option<PathBuf>,
    /// End with this status if there is a finding, however the program ends
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    pub error_exitcode: Option<u8>,
    /// Write the findings here in place of standard error, in the form that ctest -T memcheck counts
    #[arg(long, value_name = "FILE")]
    log_file: Option<PathBuf>,
}

impl Args {
    pub fn outputs(&self) -> [(&Option<PathBuf>, output::Kind); 2] {
        [(&self.findings, output::Kind::Findings), (&self.log_file, output::Kind::Log)]
    }
}

pub struct Findings<'a> {
    args: &'a Args,
    /// For naming stacks. Its problems are told at the end.
    pub symbols: Symbols,
    suppressions: Suppressions,
    shown: Vec<Finding>,
    notes: Vec<String>,
    errors: Vec<String>,
    /// For `--log-file`.
    log: String,
}

impl<'a> Findings<'a> {
    pub fn new(args: &'a Args) -> Result<Self> {
        let suppressions = Suppressions::read(&args.suppressions)?;
        let (shown, notes, errors, log) = Default::default();
        let symbols = Symbols::new(&Search::default())?;
        Ok(Self { args, symbols, suppressions, shown, notes, errors, log })
    }

    /// Whether a mistake may turn out to be suppressed, and so must not stop the program.
    pub fn may_suppress_mistakes(&self) -> bool {
        self.suppressions.rules.iter().any(|rule| ![Kind::Leak, Kind::Crash].contains(&rule.kind))
    }

    /// Shows it now, unless it is suppressed.
    pub fn add(&mut self, finding: Finding) {
        if self.suppressions.suppress(&finding) {
            return;
        }
        let phrase = memcheck::phrase(&finding, self.shown.len() + 1);
        let phrase = phrase.filter(|_| self.args.log_file.is_some()).map(|it| it + "\n");
        let (phrase, line) = (phrase.unwrap_or_default(), suppressions::line_for(&finding));
        self.show(finding.process.pid, &format!("{phrase}{finding}  to suppress it: {line}\n"));
        self.shown.push(finding);
    }

    /// Tells of a limit to what was checked.
    pub fn note(&mut self, text: String) {
        if !self.notes.contains(&text) {
            self.say(&text);
            self.notes.push(text);
        }
    }

    /// Tells of a check that could not be made, which fails the run as a finding does.
    pub fn fail(&mut self, text: String) {
        self.say(&text);
        self.errors.push(text);
    }

    fn say(&mut self, text: &str) {
        self.show(process::id(), &format!("mymalloc: {text}\n"));
    }

    fn show(&mut self, pid: u32, text: &str) {
        if self.args.log_file.is_some() {
            self.log += &memcheck::lines(pid, text);
        } else {
            // With standard error gone, the exit status still tells.
            let _ = io::stderr().write_all(text.as_bytes());
        }
    }

    /// Sums up, and writes the files. `pid` is the program's. True if the run has failed: a crash
    /// alone does not decide that, as it has a status of its own, and tests crash children on purpose.
    pub fn finish(mut self, pid: u32) -> bool {
        self.symbols.problems().iter().for_each(|problem| self.say(problem));
        summary(&self.shown, &self.suppressions.rules).iter().for_each(|line| self.say(line));
        if let Some(path) = &self.args.findings {
            let text = json::text(&self.shown, &self.suppressions.rules, &self.notes, &self.errors);
            let written =
                output::write(&with_pid(path, pid), output::Kind::Findings, text.as_bytes());
            written.unwrap_or_else(|error| self.fail(plain(error)));
        }
        if let Some(path) = &self.args.log_file {
            let log = memcheck::lines(process::id(), "mymalloc run") + &self.log;
            if let Err(error) =
                output::write(&with_pid(path, pid), output::Kind::Log, log.as_bytes())
            {
                warn(format_args!("{error:#}\n{}", log.trim_end()));
                return true;
            }
        }
        !self.errors.is_empty() || self.shown.iter().any(|it| it.kind != Kind::Crash)
    }
}

/// As in the library's file names, `%p` is the process id and `%%` a percent sign.
fn with_pid(path: &Path, pid: u32) -> PathBuf {
    let Some(text) = path.to_str() else { return path.into() };
    let parts: Vec<_> = text.split("%%").map(|it| it.replace("%p", &pid.to_string())).collect();
    parts.join("%").into()
}

fn summary(shown: &[Finding], rules: &[Rule]) -> Vec<String> {
    let suppressed: u64 = rules.iter().map(|rule| rule.count).sum();
    if shown.is_empty() && suppressed == 0 {
        return Vec::new();
    }
    let (mut kinds, mut lost) = (BTreeMap::<_, u64>::new(), Lost::default().total());
    for finding in shown {
        *kinds.entry(finding.kind).or_default() += 1;
        lost.add(finding.lost.unwrap_or_default().total());
    }
    let kinds: Vec<_> =
        kinds.iter().map(|(kind, &count)| format!("{} {kind}", Count(count))).collect();
    let mut line = match shown.len() {
        0 => "no findings".to_owned(),
        1 => format!("1 finding ({})", kinds.join(", ")),
        count => format!("{} findings ({})", Count(count as u64), kinds.join(", ")),
    };
    if lost.blocks != 0 {
        line += &format!("; lost {}", Blocks(lost));
    }
    if suppressed != 0 {
        line += &format!("; {} suppressed", Count(suppressed));
    }
    let used =
        rules.iter().filter(|rule| rule.count != 0).map(|Rule { kind, pattern, count, lost }| {
            let lost =
                if lost.blocks == 0 { String::new() } else { format!(" ({})", Blocks(*lost)) };
            format!("  {}{lost} by {kind}:{pattern}", Count(*count))
        });
    [line].into_iter().chain(used).collect()
}
