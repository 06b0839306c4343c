//! Reads what `MYMALLOC_STATS=prometheus` writes: the statistics of one process at one moment.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use regex_lite::Regex;
use serde_json::{Value, json};

use super::statistics::{Log, Statistics};

const SAMPLE: &str =
    r#"^mymalloc_(\w+)\{program="((?:[^"\\]|\\.)*)",pid="(\d+)"(?:,size="(\d+)")?\} (\S+)$"#;

pub(super) fn parse(bytes: &[u8]) -> Result<Log> {
    let record = to_json(&String::from_utf8_lossy(bytes), &Regex::new(SAMPLE)?);
    let record = Statistics::from_json(record.context("the metrics are truncated or damaged")?)?;
    Ok(Log { records: vec![record], other_lines: 0 })
}

fn to_json(text: &str, sample: &Regex) -> Option<Value> {
    let mut record = json!({ "moment": "periodic" });
    let mut classes: BTreeMap<u64, Value> = BTreeMap::new();
    for parts in text.lines().filter_map(|line| sample.captures(line)) {
        let value: Value = parts[5].parse().ok()?;
        // A label is escaped as a JSON string is.
        record["program"] = format!("\"{}\"", &parts[2]).parse().unwrap_or(json!(parts[2]));
        record["pid"] = parts[3].parse().ok()?;
        let size = parts.get(4).and_then(|size| size.as_str().parse::<u64>().ok());
        let mut class = |size, key: &str, value| {
            classes.entry(size).or_insert(json!({ "size": size, "live_blocks": 0 }))[key] = value;
        };
        match (&parts[1], size) {
            ("size_class_bytes", Some(size)) => class(size, "slab_bytes", value),
            ("size_class_live_bytes", Some(size)) => {
                class(size, "live_blocks", value.as_u64()?.checked_div(size)?.into());
            }
            ("start_time_seconds", _) => record["start_time"] = value,
            ("report_time_seconds", _) => record["time"] = value,
            (name, _) => record[name] = value,
        }
    }
    let sum =
        |keys: &[&str]| keys.iter().try_fold(0, |sum, key| record[key].as_u64()?.checked_add(sum));
    let parts = sum(&["live_bytes", "cached_bytes", "free_bytes"])?;
    record["header_bytes"] = sum(&["heap_bytes", "mapped_bytes"])?.saturating_sub(parts).into();
    record["size_classes"] = classes.into_values().collect();
    Some(record)
}
