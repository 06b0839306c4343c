//! Reads what `MYMALLOC_STATS=json` writes: one object a line, perhaps from several processes.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::Value;

use super::Origin;
use crate::units::Date;

const VERSION: u64 = 1;
/// Keeps sums far from overflow.
const LIMIT: u64 = 1 << 56;

pub struct Log {
    pub records: Vec<Statistics>,
    /// How many lines are something else, such as the library's messages.
    pub other_lines: usize,
}

#[derive(Deserialize)]
pub struct Statistics {
    program: String,
    pid: u32,
    pub time: Option<f64>,
    start_time: Option<f64>,
    pub parent_pid: Option<u32>,
    #[serde(default)]
    pub arguments: Vec<String>,
    moment: Option<String>,
    /// That which ended it.
    pub signal: Option<i32>,
    pub report_interval: Option<f64>,
    pub limit_hit_time: Option<f64>,
    #[serde(default)]
    pub options: Options,
    pub rss_bytes: Option<u64>,
    pub peak_rss_bytes: Option<u64>,
    pub resident_bytes: u64,
    pub live_bytes: u64,
    pub live_blocks: u64,
    pub cached_bytes: u64,
    pub idle_bytes: Option<u64>,
    pub free_blocks: Option<u64>,
    pub header_bytes: u64,
    #[serde(default)]
    pub free_bytes: u64,
    #[serde(default)]
    pub wasted_bytes: u64,
    pub peak_bytes: u64,
    #[serde(default)]
    pub size_classes: Vec<SizeClass>,
    #[serde(default)]
    pub history: Vec<Reading>,
    #[serde(default)]
    idle_history: Vec<u64>,
}

#[derive(Default, Deserialize)]
pub struct Options {
    pub limit: Option<u64>,
}

#[derive(Deserialize)]
pub struct SizeClass {
    pub size: u64,
    pub slab_bytes: u64,
    pub live_blocks: u64,
}

/// A row of the history, whose columns are these fields.
#[derive(Clone, Copy, Deserialize)]
pub struct Reading {
    pub time: f64,
    pub rss: u64,
    pub resident: u64,
    pub live: u64,
    pub cached: u64,
    /// From `idle_history`.
    #[serde(skip)]
    pub idle: Option<u64>,
}

impl Log {
    pub(super) fn parse(bytes: &[u8]) -> Result<Self> {
        let text = String::from_utf8_lossy(bytes);
        // A tool such as jq may have spread each object over many lines.
        let is_whole = serde_json::Deserializer::from_str(&text)
            .into_iter::<IgnoredAny>()
            .all(|it| it.is_ok());
        let values: Box<dyn Iterator<Item = Option<Value>>> = if is_whole {
            Box::new(serde_json::Deserializer::from_str(&text).into_iter().map(Result::ok))
        } else {
            let lines = text.lines().filter(|line| !line.trim().is_empty());
            Box::new(lines.map(|line| line.parse().ok()))
        };
        let mut count = 0;
        let ours = values
            .inspect(|_| count += 1)
            .flatten()
            .filter(|value| value.get("heap_bytes").is_some());
        let records: Vec<_> = ours.map(Statistics::from_json).collect::<Result<_>>()?;
        ensure!(!records.is_empty(), "the statistics are truncated or damaged");
        Ok(Self { other_lines: count - records.len(), records })
    }
}

impl Statistics {
    pub fn from_json(value: Value) -> Result<Self> {
        super::ensure_version(value["version"].as_u64().unwrap_or(VERSION), VERSION)?;
        ensure!(is_in_range(&value), "the statistics are damaged: a figure is impossibly large");
        let mut record: Self =
            serde_json::from_value(value).context("the statistics are damaged")?;
        for (row, &idle) in record.history.iter_mut().zip(&record.idle_history) {
            row.idle = Some(idle);
        }
        let mut times = record.history.iter().map(|row| row.time).chain(record.time);
        ensure!(
            times.all(|time| Date(time).is_possible()),
            "the statistics are damaged: a time is impossible"
        );
        Ok(record)
    }

    pub fn origin(&self) -> Origin {
        let (start_time, time) = (self.start_time, self.time);
        Origin { program: self.program.clone(), pid: Some(self.pid), start_time, time }
    }

    /// Older releases wrote statistics only then.
    pub fn is_at_exit(&self) -> bool {
        self.moment.as_deref().is_none_or(|moment| moment == "exit")
    }

    /// Whether the program then replaced itself with another.
    pub fn is_at_exec(&self) -> bool {
        self.moment.as_deref() == Some("exec")
    }

    /// This record as a row of the history.
    pub fn reading(&self) -> Option<Reading> {
        Some(Reading {
            time: self.time?,
            rss: self.rss_bytes?,
            resident: self.resident_bytes,
            live: self.live_bytes,
            cached: self.cached_bytes,
            idle: self.idle_bytes,
        })
    }
}

fn is_in_range(value: &Value) -> bool {
    match value {
        Value::Array(values) => values.iter().all(is_in_range),
        Value::Object(fields) => fields.iter().all(|(key, it)| key == "options" || is_in_range(it)),
        _ => value.as_u64().is_none_or(|number| number < LIMIT),
    }
}
