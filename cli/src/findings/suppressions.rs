//! LeakSanitizer's suppressions, `KIND:PATTERN`, for all our kinds.

use std::{env, fs, path::PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use clap::ValueEnum;

use super::finding::{Finding, Frame, Kind};
use crate::{
    files::{kind::BYTE_ORDER_MARK, profile::Amount},
    message::printable,
};

pub struct Rule {
    pub kind: Kind,
    pub pattern: String,
    /// How many findings it has suppressed, and what the leaks among them lost.
    pub count: u64,
    pub lost: Amount,
}

impl Rule {
    fn parse(line: &[u8]) -> Result<Self> {
        let line = str::from_utf8(line).ok().context("it is not text in UTF-8")?;
        let (kind, pattern) =
            line.split_once(':').context("expected KIND:PATTERN, such as leak:my_function")?;
        let kind = Kind::from_str(&kind.trim().replace('_', "-"), true).map_err(|_| {
            let known: Vec<_> = Kind::value_variants().iter().map(Kind::to_string).collect();
            anyhow!("the known kinds are {}", known.join(", "))
        })?;
        ensure!(!pattern.trim().is_empty(), "the pattern is empty; * matches everything");
        Ok(Self { kind, pattern: printable(pattern.trim()), count: 0, lost: Amount::default() })
    }
}

pub struct Suppressions {
    pub rules: Vec<Rule>,
    /// Frames name their sources relative to it.
    folder: PathBuf,
}

impl Suppressions {
    pub fn read(paths: &[PathBuf]) -> Result<Self> {
        let mut rules = Vec::new();
        for path in paths {
            let text = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
            let lines =
                text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&text).split(|&it| it == b'\n');
            for (number, line) in (1..).zip(lines.map(<[u8]>::trim_ascii)) {
                if !line.is_empty() && !line.starts_with(b"#") {
                    rules.push(Rule::parse(line).with_context(|| {
                        let start = String::from_utf8_lossy(&line[..line.len().min(80)]);
                        format!(
                            "{}:{number}: bad suppression `{}`",
                            path.display(),
                            printable(&start)
                        )
                    })?);
                }
            }
        }
        Ok(Self { rules, folder: env::current_dir().unwrap_or_default() })
    }

    /// Counts `finding` against the first rule that matches it. False if there is none.
    pub fn suppress(&mut self, finding: &Finding) -> bool {
        if self.rules.is_empty() {
            return false;
        }
        let names = self.names(finding);
        let applies = |rule: &&mut Rule| {
            rule.kind == finding.kind && names.iter().any(|name| matches(&rule.pattern, name))
        };
        let Some(rule) = self.rules.iter_mut().find(applies) else { return false };
        rule.count += 1;
        rule.lost.add(finding.lost.unwrap_or_default().total());
        true
    }

    /// All that a pattern is tried on.
    fn names(&self, finding: &Finding) -> Vec<String> {
        let mut names = Vec::new();
        for frame in finding.stacks.iter().flat_map(|stack| &stack.frames) {
            names.extend(frame.named.function.as_deref().map(str::to_owned));
            names.extend([frame.named.position.to_string(), frame.module.path.clone()]);
            if let Some((file, _)) = frame.source() {
                names.extend([file.to_owned(), self.folder.join(file).display().to_string()]);
            }
        }
        if site(finding).is_none() {
            names.push(finding.process.program.clone());
        }
        names
    }
}

fn site(finding: &Finding) -> Option<&Frame> {
    finding.stacks.iter().find_map(|stack| stack.site())
}

/// A line that suppresses `finding`, and little else.
pub fn line_for(finding: &Finding) -> String {
    let kind = finding.kind;
    let Some(Frame { named, .. }) = site(finding) else {
        return format!("{kind}:^{}$", finding.process.program);
    };
    // Nearly every stack passes through `main`.
    match named.function.as_deref().filter(|it| *it != "main" && !it.ends_with("::main")) {
        Some(function) => format!("{kind}:^{function}$"),
        None => format!("{kind}:{}$", named.position.rsplit('/').next().unwrap_or_default()),
    }
}

/// A pattern matches a part of the text. `*` stands for anything, and `^` and `$` for its ends.
fn matches(pattern: &str, mut text: &str) -> bool {
    let (is_at_start, pattern) =
        pattern.strip_prefix('^').map_or((false, pattern), |it| (true, it));
    let (is_at_end, pattern) = pattern.strip_suffix('$').map_or((false, pattern), |it| (true, it));
    let last = pattern.matches('*').count();
    pattern.split('*').enumerate().all(|(index, part)| {
        let at = if index == last && is_at_end {
            text.strip_suffix(part).map(str::len)
        } else {
            text.find(part)
        };
        let at = at.filter(|&at| at == 0 || index != 0 || !is_at_start);
        at.inspect(|at| text = &text[at + part.len()..]).is_some()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_leaksanitizers_do() {
        let text = "ns::open(char*, open)";
        for pattern in
            ["open", "*", "^ns", "open)$", "^ns*open*)$", "^*char", "^ns::open(char*, open)$"]
        {
            assert!(matches(pattern, text), "{pattern}");
        }
        for pattern in ["Open", "^open", "char$", "char*ns", "^ns$", "open*open*open", "open)*)$"] {
            assert!(!matches(pattern, text), "{pattern}");
        }
    }
}
