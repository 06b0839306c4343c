//! Reads the part of pprof's format that docs/formats.md describes.

mod inherited;
pub mod wire;

use std::{collections::HashMap, io::Read};

use anyhow::{Context, Result, bail, ensure};
use flate2::read::GzDecoder;
use prost::Message;

use super::Origin;
use crate::{
    symbols::{Module, Script},
    units::Date,
};
pub use inherited::count_inherited_once;

/// A profile opens with two strings: the empty one, and this followed by the version.
const SIGNATURE: &str = "mymalloc profile ";
const SIGNATURE_OFFSET: usize = 4;
const VERSION: u64 = 1;
/// The comment in what `mymalloc pprof` writes.
pub const NAMED_SIGNATURE: &str = "mymalloc pprof 1";
const DAMAGED: &str = "the profile is damaged: it refers to an entry that it lacks";
/// Keeps the sums of a profile's figures far from overflow.
const SUM_LIMIT: u128 = 1 << 62;

pub struct Profile {
    pub origin: Origin,
    /// When it was written, such as "at exit".
    pub moment: String,
    /// `None` while the process runs, or if it was killed outright.
    pub ending: Option<Ending>,
    /// How many seconds may pass before a running process writes a newer one.
    pub report_interval: Option<f64>,
    /// Processes of one family descend by `fork` alone from one, which is of generation 0.
    pub family: Option<String>,
    pub generation: u32,
    /// When sampling began, if it is known to have missed the older blocks.
    pub since: Option<f64>,
    pub peak_time: Option<f64>,
    /// Whether the stacks' `peak` is known. Older profiles lack it.
    pub has_peak: bool,
    /// The mean number of bytes between samples.
    pub interval: u64,
    /// The program comes first.
    pub modules: Vec<Module>,
    pub places: Vec<Place>,
    pub stacks: Vec<Stack>,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Ending {
    Exit,
    Signal(i32),
    /// The process went on as another program.
    Exec,
}

pub struct Stack {
    /// Indices into `places`, innermost first.
    pub places: Vec<u32>,
    pub total: Amount,
    pub live: Amount,
    pub peak: Amount,
    /// The parts of `live` and of `peak` that were allocated before the process was forked.
    pub inherited: Amount,
    pub peak_inherited: Amount,
    /// It stands for all the stacks that start so, which the profiler had no room for.
    pub is_folded: bool,
}

/// An offset in a module's file, or an address if there is no module.
pub struct Place {
    pub module: Option<usize>,
    pub offset: u64,
    /// Instead of those, for a frame that no file names.
    pub script: Option<Script>,
}

impl Place {
    /// Whether it is in generated code for which there is no name.
    pub fn is_unnamed(&self) -> bool {
        self.module.is_none() && self.script.is_none()
    }
}

#[derive(Clone, Copy, Default)]
pub struct Amount {
    pub blocks: u64,
    pub bytes: u64,
}

impl Amount {
    pub fn add(&mut self, other: Self) {
        self.blocks = self.blocks.saturating_add(other.blocks);
        self.bytes = self.bytes.saturating_add(other.bytes);
    }
}

pub(super) fn starts(head: &[u8]) -> bool {
    head.get(SIGNATURE_OFFSET..).is_some_and(|rest| rest.starts_with(SIGNATURE.as_bytes()))
}

/// Whether `mymalloc pprof` wrote this.
pub fn is_named(file: impl Read) -> bool {
    const MOST_BYTES: u64 = 1 << 30;
    let mut bytes = Vec::new();
    let is_ours = |text: &Vec<u8>| text == NAMED_SIGNATURE.as_bytes();
    GzDecoder::new(file).take(MOST_BYTES).read_to_end(&mut bytes).is_ok()
        && wire::Profile::decode(&*bytes).is_ok_and(|it| it.strings.get(1).is_some_and(is_ours))
}

impl Profile {
    /// Of a process that was read from outside.
    pub fn empty(origin: Origin, interval: u64) -> Self {
        Self {
            origin,
            moment: "when asked".into(),
            ending: None,
            report_interval: None,
            family: None,
            generation: 0,
            since: None,
            peak_time: None,
            has_peak: false,
            interval,
            modules: Vec::new(),
            places: Vec::new(),
            stacks: Vec::new(),
        }
    }

    /// Whether `live` is what was live at the peak, and not when the file was written.
    pub fn is_of_peak(&self) -> bool {
        self.moment == "near the peak"
    }

    pub fn is_at_exit(&self) -> bool {
        self.moment == "at exit"
    }

    /// The moment, so that it completes "live".
    pub fn when(&self) -> &str {
        if self.moment == "periodic" { "while running" } else { &self.moment }
    }

    pub fn live_bytes(&self) -> u64 {
        self.stacks.iter().map(|stack| stack.live.bytes).sum()
    }

    pub(super) fn parse(bytes: &[u8]) -> Result<Self> {
        super::ensure_version(
            version(bytes).context("the profile is truncated or damaged")?,
            VERSION,
        )?;
        // The period is written last, so a profile that has one is whole.
        match wire::Profile::decode(bytes) {
            Ok(message) if message.period != 0 => Self::resolve(&message),
            _ => bail!("the profile is truncated or damaged"),
        }
    }

    fn resolve(message: &wire::Profile) -> Result<Self> {
        let text = |&index: &u64| -> Result<String> {
            let bytes = message.strings.get(usize::try_from(index)?).context(DAMAGED)?;
            Ok(String::from_utf8_lossy(bytes).into_owned())
        };
        let module = |mapping: &wire::Mapping| {
            Ok(Module { path: text(&mapping.file_name)?, build_id: text(&mapping.build_id)? })
        };
        let modules: Vec<_> = message.mappings.iter().map(module).collect::<Result<_>>()?;
        let functions: HashMap<_, _> = message.functions.iter().map(|it| (it.id, it)).collect();
        let script = |&wire::Line { function, line }: &wire::Line| -> Result<Script> {
            let function = functions.get(&function).context(DAMAGED)?;
            Ok(Script { function: text(&function.name)?, file: text(&function.file_name)?, line })
        };
        let place = |at: &wire::Location| {
            Ok(place(at, &message.mappings, at.lines.first().map(script).transpose()?))
        };
        let comments: Vec<_> = message.comments.iter().map(text).collect::<Result<_>>()?;
        let comment =
            |key: &str| comments.iter().find_map(|it| it.strip_prefix(key)?.strip_prefix(' '));
        let time = |key| comment(key)?.parse().ok().filter(|&time| Date(time).is_possible());
        let program = comment("program").or(modules.first().map(|module| &*module.path));
        let moment = comments.get(1).context(DAMAGED)?.clone();
        let ending = match comment("ending") {
            Some("exec") => Some(Ending::Exec),
            Some(text) => {
                let signal = text.strip_prefix("signal ").and_then(|it| it.parse().ok());
                Some(signal.map_or(Ending::Exit, Ending::Signal))
            }
            None => (moment == "at exit").then_some(Ending::Exit),
        };
        let mut profile = Self {
            origin: Origin {
                program: program.unwrap_or_default().to_owned(),
                pid: comment("pid").and_then(|pid| pid.parse().ok()),
                start_time: time("start_time"),
                time: (message.time_nanos != 0).then(|| message.time_nanos as f64 / 1e9),
            },
            moment,
            ending,
            report_interval: comment("report_interval")
                .and_then(|it| it.parse().ok())
                .filter(|it: &f64| it.is_normal() && *it > 0.0),
            family: comment("family").map(str::to_owned),
            generation: comment("generation").and_then(|it| it.parse().ok()).unwrap_or(0),
            since: None,
            peak_time: time("peak_time"),
            has_peak: message.samples.iter().any(|sample| !sample.labels.is_empty()),
            interval: message.period,
            modules,
            places: message.locations.iter().map(place).collect::<Result<_>>()?,
            stacks: stacks(message).context(DAMAGED)?,
        };
        let amounts = profile.stacks.iter().flat_map(|stack| [stack.total, stack.live, stack.peak]);
        let sum: u128 = amounts.map(|it| u128::from(it.bytes) + u128::from(it.blocks)).sum();
        ensure!(sum < SUM_LIMIT, "the profile is damaged: its figures are impossibly large");
        if profile.is_of_peak() {
            profile.has_peak = true;
            profile.stacks.iter_mut().for_each(|stack| stack.peak = stack.live);
        }
        let is_part = |part: Amount, of: Amount| part.bytes <= of.bytes && part.blocks <= of.blocks;
        let is_sound =
            |it: &Stack| is_part(it.inherited, it.live) && is_part(it.peak_inherited, it.peak);
        ensure!(
            profile.stacks.iter().all(is_sound),
            "the profile is damaged: more is inherited than is live"
        );
        Ok(profile)
    }
}

fn version(bytes: &[u8]) -> Option<u64> {
    let length = usize::from(*bytes.get(SIGNATURE_OFFSET - 1)?);
    let digits = bytes.get(SIGNATURE_OFFSET + SIGNATURE.len()..SIGNATURE_OFFSET + length)?;
    str::from_utf8(digits).ok()?.parse().ok()
}

fn stacks(message: &wire::Profile) -> Option<Vec<Stack>> {
    let places: HashMap<u64, u32> = message.locations.iter().map(|at| at.id).zip(0..).collect();
    let stack = |sample: &wire::Sample| {
        let [blocks, bytes, live_blocks, live_bytes] = sample.values[..] else { return None };
        let label = |key: &[u8]| {
            let has_key = |label: &&wire::Label| {
                message.strings.get(label.key as usize).is_some_and(|text| text == key)
            };
            sample.labels.iter().find(has_key).map_or(0, |label| label.number)
        };
        Some(Stack {
            places: sample
                .locations
                .iter()
                .map(|id| places.get(id).copied())
                .collect::<Option<_>>()?,
            total: Amount { blocks, bytes },
            live: Amount { blocks: live_blocks, bytes: live_bytes },
            peak: Amount { blocks: label(b"peak_objects"), bytes: label(b"peak_bytes") },
            inherited: Amount {
                blocks: label(b"inherited_objects"),
                bytes: label(b"inherited_bytes"),
            },
            peak_inherited: Amount {
                blocks: label(b"peak_inherited_objects"),
                bytes: label(b"peak_inherited_bytes"),
            },
            is_folded: label(b"folded") != 0,
        })
    };
    message.samples.iter().map(stack).collect()
}

fn place(location: &wire::Location, mappings: &[wire::Mapping], script: Option<Script>) -> Place {
    let module = mappings.iter().position(|mapping| mapping.id == location.mapping);
    let shift = module.map_or(0, |i| mappings[i].file_offset.wrapping_sub(mappings[i].start));
    Place { module, offset: location.address.wrapping_add(shift), script }
}
