//! Reads the part of pprof's format that docs/formats.md describes.

use std::{collections::HashMap, fs, path::Path};

use anyhow::{Context, Result, bail, ensure};
use prost::Message;

/// A profile opens with two strings: the empty one, and this followed by the version.
const SIGNATURE: &str = "mymalloc profile ";
const SIGNATURE_OFFSET: usize = 4;
const VERSION: u32 = 1;
const DAMAGED: &str = "the profile is damaged: it refers to an entry that it lacks";

pub struct Profile {
    /// When it was written, such as "at exit".
    pub moment: String,
    /// The mean number of bytes between samples.
    pub interval: u64,
    /// The program comes first.
    pub modules: Vec<Module>,
    pub stacks: Vec<Stack>,
}

pub struct Module {
    pub path: String,
    pub build_id: String,
}

pub struct Stack {
    /// Innermost first.
    pub frames: Vec<Place>,
    pub total: Amount,
    pub live: Amount,
}

/// An offset in a module's file, or an address if there is no module.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Place {
    pub module: Option<usize>,
    pub offset: u64,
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

impl Profile {
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = fs::read(path)?;
        check_signature(&bytes)?;
        // The period is written last, so a profile that has one is whole.
        match wire::Profile::decode(&bytes[..]) {
            Ok(message) if message.period != 0 => Self::resolve(&message),
            _ => bail!("the profile is truncated or damaged"),
        }
    }

    fn resolve(message: &wire::Profile) -> Result<Self> {
        let text = |index: u64| -> Result<String> {
            let bytes = message.strings.get(usize::try_from(index)?).context(DAMAGED)?;
            Ok(String::from_utf8_lossy(bytes).into_owned())
        };
        let module = |mapping: &wire::Mapping| {
            Ok(Module { path: text(mapping.file_name)?, build_id: text(mapping.build_id)? })
        };
        let places: HashMap<_, _> =
            message.locations.iter().map(|at| (at.id, place(at, &message.mappings))).collect();
        let stack = |sample: &wire::Sample| {
            let [blocks, bytes, live_blocks, live_bytes] = sample.values[..] else { return None };
            Some(Stack {
                frames: sample
                    .locations
                    .iter()
                    .map(|id| places.get(id).copied())
                    .collect::<Option<_>>()?,
                total: Amount { blocks, bytes },
                live: Amount { blocks: live_blocks, bytes: live_bytes },
            })
        };
        Ok(Self {
            moment: text(*message.comments.get(1).context(DAMAGED)?)?,
            interval: message.period,
            modules: message.mappings.iter().map(module).collect::<Result<_>>()?,
            stacks: message.samples.iter().map(stack).collect::<Option<_>>().context(DAMAGED)?,
        })
    }
}

fn check_signature(bytes: &[u8]) -> Result<()> {
    ensure!(!bytes.is_empty(), "the file is empty");
    let rest = bytes.get(SIGNATURE_OFFSET..).and_then(|b| b.strip_prefix(SIGNATURE.as_bytes()));
    let digits = rest.context("it is not a mymalloc profile")?;
    let length = usize::from(bytes[SIGNATURE_OFFSET - 1]).saturating_sub(SIGNATURE.len());
    let version: Option<u32> =
        digits.get(..length).and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
    let version = version.context("the profile is truncated or damaged")?;
    ensure!(
        version <= VERSION,
        "its format version {version} is newer than this command reads ({VERSION}); update mymalloc"
    );
    Ok(())
}

fn place(location: &wire::Location, mappings: &[wire::Mapping]) -> Place {
    let module = mappings.iter().position(|mapping| mapping.id == location.mapping);
    let shift = module.map_or(0, |i| mappings[i].file_offset.wrapping_sub(mappings[i].start));
    Place { module, offset: location.address.wrapping_add(shift) }
}

/// The messages of pprof's profile.proto, with the fields that are used here.
mod wire {
    #[derive(prost::Message)]
    pub struct Profile {
        #[prost(message, repeated, tag = "2")]
        pub samples: Vec<Sample>,
        #[prost(message, repeated, tag = "3")]
        pub mappings: Vec<Mapping>,
        #[prost(message, repeated, tag = "4")]
        pub locations: Vec<Location>,
        #[prost(bytes = "vec", repeated, tag = "6")]
        pub strings: Vec<Vec<u8>>,
        #[prost(uint64, tag = "12")]
        pub period: u64,
        #[prost(uint64, repeated, tag = "13")]
        pub comments: Vec<u64>,
    }

    #[derive(prost::Message)]
    pub struct Sample {
        #[prost(uint64, repeated, tag = "1")]
        pub locations: Vec<u64>,
        #[prost(uint64, repeated, tag = "2")]
        pub values: Vec<u64>,
    }

    #[derive(prost::Message)]
    pub struct Mapping {
        #[prost(uint64, tag = "1")]
        pub id: u64,
        #[prost(uint64, tag = "2")]
        pub start: u64,
        #[prost(uint64, tag = "4")]
        pub file_offset: u64,
        #[prost(uint64, tag = "5")]
        pub file_name: u64,
        #[prost(uint64, tag = "6")]
        pub build_id: u64,
    }

    #[derive(prost::Message)]
    pub struct Location {
        #[prost(uint64, tag = "1")]
        pub id: u64,
        #[prost(uint64, tag = "2")]
        pub mapping: u64,
        #[prost(uint64, tag = "3")]
        pub address: u64,
    }
}
