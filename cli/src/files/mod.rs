//! Reads the files that the library writes, gzipped or not. docs/formats.md describes them.

pub mod kind;
mod metrics;
pub mod profile;
pub mod snapshot;
pub mod statistics;

use std::{
    fs::File,
    io::{self, Cursor, Read},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use flate2::read::MultiGzDecoder;

use kind::Kind;
use profile::Profile;
use snapshot::Snapshot;
use statistics::Log;

/// A process that has missed more of its periodic reports than this is gone.
pub const MISSED_REPORTS: f64 = 3.0;

pub enum Contents {
    Profile(Profile),
    Snapshot(Snapshot),
    Statistics(Log),
}

pub fn profile(path: &Path) -> Result<Profile> {
    read(path, &[Kind::Profile], "a mymalloc profile", |_, bytes| Profile::parse(&bytes))
}

pub fn snapshot(path: &Path) -> Result<Snapshot> {
    read(path, &[Kind::Snapshot], "a mymalloc snapshot", |_, bytes| Snapshot::parse(bytes))
}

pub fn any(path: &Path) -> Result<Contents> {
    let kinds = [Kind::Profile, Kind::Snapshot, Kind::Statistics, Kind::Metrics];
    read(path, &kinds, "a mymalloc profile, snapshot or file of statistics", |kind, bytes| {
        match kind {
            Kind::Profile => Profile::parse(&bytes).map(Contents::Profile),
            Kind::Snapshot => Snapshot::parse(bytes).map(Contents::Snapshot),
            Kind::Metrics => metrics::parse(&bytes).map(Contents::Statistics),
            _ => Log::parse(&bytes).map(Contents::Statistics),
        }
    })
}

fn read<T>(
    path: &Path,
    kinds: &[Kind],
    wanted: &str,
    parse: impl FnOnce(Kind, Vec<u8>) -> Result<T>,
) -> Result<T> {
    let parsed = contents(path, kinds, wanted).and_then(|(kind, bytes)| parse(kind, bytes));
    parsed.with_context(|| format!("cannot read {}", path.display()))
}

/// Only the head of a wrong file is read: it may be huge, or endless.
fn contents(path: &Path, kinds: &[Kind], wanted: &str) -> Result<(Kind, Vec<u8>)> {
    let mut input: Box<dyn Read> =
        if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = head(&mut input)?;
    let is_gzipped = Kind::of(&bytes) == Kind::Gzip;
    let explain = |error: io::Error| match error.raw_os_error() {
        None if is_gzipped => anyhow::anyhow!("its gzip data is truncated or damaged"),
        _ => error.into(),
    };
    if is_gzipped {
        input = Box::new(MultiGzDecoder::new(Cursor::new(bytes).chain(input)));
        bytes = head(&mut input).map_err(explain)?;
    }
    let kind = Kind::of(&bytes);
    ensure!(kind != Kind::Empty, "the file is empty");
    if !kinds.contains(&kind) {
        let subject = if is_gzipped { "once unzipped, it" } else { "it" };
        let advice = kind.advice().map(|advice| format!("; {advice}")).unwrap_or_default();
        ensure!(kind != Kind::Unknown, "{subject} is not {wanted}");
        bail!("{subject} is {kind}, not {wanted}{advice}");
    }
    if bytes.starts_with(kind::BYTE_ORDER_MARK) {
        bytes.drain(..kind::BYTE_ORDER_MARK.len());
    }
    input.read_to_end(&mut bytes).map_err(explain)?;
    Ok((kind, bytes))
}

fn head(input: &mut dyn Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(kind::HEAD).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn ensure_version(version: u64, newest: u64) -> Result<()> {
    ensure!(
        version <= newest,
        "its format version {version} is newer than this command reads ({newest}); update mymalloc"
    );
    Ok(())
}

/// Which process wrote a file, and when. Older files say less.
#[derive(Clone, Default)]
pub struct Origin {
    pub program: String,
    pub pid: Option<u32>,
    /// In seconds since 1970, like `time`.
    pub start_time: Option<f64>,
    pub time: Option<f64>,
}

impl Origin {
    /// Ids are used again, in containers above all, so the start has to agree too.
    pub fn is_same_process(&self, other: &Self) -> bool {
        const ROUNDING: f64 = 0.002;
        let starts = self.start_time.zip(other.start_time);
        self.pid.is_some()
            && self.pid == other.pid
            && starts.is_none_or(|(one, other)| (one - other).abs() < ROUNDING)
    }

    /// The program without its folder.
    pub fn name(&self) -> &str {
        let command = self.program.split(' ').next().unwrap_or_default();
        // A server may have replaced its name with a title, such as "nginx: worker /srv".
        let is_path = command.contains('/');
        match self.program.rsplit_once('/') {
            Some((_, name)) if is_path && !name.is_empty() => name,
            _ if self.program.is_empty() => "unknown program",
            _ => &self.program,
        }
    }
}
