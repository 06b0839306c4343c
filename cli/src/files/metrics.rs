//! Reads what `MYMALLOC_STATS=prometheus` writes, for one process at one moment or for several.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result, ensure};
use regex_lite::Regex;
use serde_json::{Value, json};

use super::statistics::{Log, Statistics};

const SAMPLE: &str = r"^mymalloc_(\w+)\{(.*)\} (\S+)$";
const LABEL: &str = r#"(\w+)=("(?:[^"\\]|\\.)*")"#;
/// The first and the last metric of a report.
const FIRST: &str = "# TYPE mymalloc_live_bytes ";
const LAST: &str = "# TYPE mymalloc_size_class_live_bytes ";
const DAMAGED: &str = "the metrics are truncated or damaged";

/// The samples of one report.
#[derive(Default)]
struct Report {
    fields: Value,
    /// By object size, the bytes of the slabs and of the live objects.
    slab_bytes: BTreeMap<u64, u64>,
    live_bytes: BTreeMap<u64, u64>,
}

pub(super) fn parse(bytes: &[u8]) -> Result<Log> {
    let text = String::from_utf8_lossy(bytes);
    // A number may have lost its last digits.
    ensure!(text.ends_with('\n'), "the metrics are truncated: the last line has no end");
    ensure!(text.matches(FIRST).count() == text.matches(LAST).count(), DAMAGED);
    let reports = reports(&text, &Regex::new(SAMPLE)?, &Regex::new(LABEL)?).context(DAMAGED)?;
    ensure!(!reports.is_empty(), DAMAGED);
    let record = |report: Report| Statistics::from_json(report.into_json().context(DAMAGED)?);
    Ok(Log { records: reports.into_iter().map(record).collect::<Result<_>>()?, other_lines: 0 })
}

fn reports(text: &str, sample: &Regex, label: &Regex) -> Option<Vec<Report>> {
    let (mut whole, mut open) = (Vec::new(), BTreeMap::<u32, Report>::new());
    for line in text.lines().map(str::trim) {
        if line.starts_with(FIRST) {
            whole.extend(std::mem::take(&mut open).into_values());
        }
        if !line.starts_with("mymalloc_") {
            continue;
        }
        let (_, [name, labels, value]) = sample.captures(line)?.extract();
        let labels: HashMap<_, _> =
            label.captures_iter(labels).map(|it| it.extract().1.into()).collect();
        let number = |key| labels.get(key)?.trim_matches('"').parse::<u32>().ok();
        let (pid, program) = (number("pid")?, labels.get("program")?);
        let report = open.entry(pid).or_default();
        // A label is escaped as a JSON string is.
        report.fields["program"] = program.parse().unwrap_or(json!(program.trim_matches('"')));
        report.fields["pid"] = pid.into();
        report.add(name, number("size").map(u64::from), value.parse().ok()?);
    }
    Some(whole.into_iter().chain(open.into_values()).collect())
}

impl Report {
    fn add(&mut self, name: &str, size: Option<u64>, value: f64) {
        match (name, size) {
            ("size_class_bytes", Some(size)) => _ = self.slab_bytes.insert(size, value as u64),
            ("size_class_live_bytes", Some(size)) => _ = self.live_bytes.insert(size, value as u64),
            ("start_time_seconds", _) => self.fields["start_time"] = value.into(),
            ("report_time_seconds", _) => self.fields["time"] = value.into(),
            ("limit_hit_time_seconds", _) => self.fields["limit_hit_time"] = value.into(),
            ("limit_bytes", _) => self.fields["options"] = json!({ "limit": value as u64 }),
            _ => self.fields[name] = (value as u64).into(),
        }
    }

    /// `None` if a sample is missing.
    fn into_json(self) -> Option<Value> {
        let mut record = self.fields;
        let sum = |keys: &[&str]| {
            keys.iter().try_fold(0, |sum, key| record[key].as_u64()?.checked_add(sum))
        };
        let parts = sum(&["live_bytes", "cached_bytes", "free_bytes"])?;
        record["header_bytes"] = sum(&["heap_bytes", "mapped_bytes"])?.saturating_sub(parts).into();
        let class = |(size, slab_bytes): (u64, u64)| {
            let live_blocks = self.live_bytes.get(&size)?.checked_div(size)?;
            Some(json!({ "size": size, "slab_bytes": slab_bytes, "live_blocks": live_blocks }))
        };
        record["size_classes"] = self.slab_bytes.into_iter().map(class).collect::<Option<_>>()?;
        record["moment"] = "periodic".into();
        Some(record)
    }
}
