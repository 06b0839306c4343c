//! `mymalloc pprof`: writes a profile in pprof's format with the names inside, so that it needs no binary.

use std::{collections::HashMap, io::Write, path::PathBuf, process::ExitCode};

use anyhow::{Context, Result};
use flate2::{Compression, write::GzEncoder};
use prost::Message;

use crate::{
    files::{
        self,
        profile::{NAMED_SIGNATURE, Profile, wire},
    },
    live::{Source, watch::Watch},
    message::warn,
    output::{self, Kind},
    stacks::Named,
    symbols::{Frame, Role, Search},
};

const SAMPLE_TYPES: [(&str, &str); 4] = [
    ("alloc_objects", "count"),
    ("alloc_space", "bytes"),
    ("inuse_objects", "count"),
    ("inuse_space", "bytes"),
];

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("input").args(["profile", "pid", "core"]).required(true)))]
#[command(mut_arg("children", |it| it.hide(true).conflicts_with("input")))]
pub struct Args {
    /// A file written by MYMALLOC_PROFILE
    #[arg(value_name = "PROFILE", conflicts_with = "span")]
    profile: Option<PathBuf>,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    watch: Watch,
    /// The file to write, or - for standard output
    #[arg(short, long, value_name = "FILE", default_value = "heap.pb.gz")]
    output: PathBuf,
    #[command(flatten)]
    search: Search,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    output::check(&args.output, Kind::Pprof)?;
    let mut symbols = args.source.symbols(&args.search)?;
    let profile = match &args.profile {
        Some(path) => files::profile(path)?,
        None => {
            let mut answers = args.watch.observe(&args.source, &mut symbols, false)?;
            let newest = answers.all.pop().and_then(|mut it| it.profiles.pop());
            newest.context("no samples were being taken; with --pid, add --for 30s")?
        }
    };
    let message = convert(&Named::new(&profile, &mut symbols));
    symbols.problems().iter().for_each(warn);
    let mut packed = GzEncoder::new(Vec::new(), Compression::default());
    packed.write_all(&message.encode_to_vec())?;
    output::write(&args.output, Kind::Pprof, &packed.finish()?)?;
    Ok(ExitCode::SUCCESS)
}

#[derive(Default)]
struct Builder {
    message: wire::Profile,
    strings: HashMap<String, u64>,
    functions: HashMap<[u64; 2], u64>,
}

fn convert(named: &Named) -> wire::Profile {
    let Profile { origin, interval, modules, places, stacks, .. } = named.profile;
    let mut builder = Builder::default();
    builder.string("");
    builder.message.comments = vec![builder.string(NAMED_SIGNATURE)];
    builder.message.sample_types = SAMPLE_TYPES.map(|it| builder.value_type(it)).into();
    builder.message.period_type = Some(builder.value_type(("space", "bytes")));
    builder.message.period = *interval;
    builder.message.time_nanos = (origin.time.unwrap_or(0.0) * 1e9) as u64;
    // Each file has addresses of its own, so that the same build gives the same ones in every run.
    let base = |module: usize| (module as u64) << 40;
    for (index, module) in modules.iter().enumerate() {
        let (file_name, build_id) =
            (builder.string(&module.path), builder.string(&module.build_id));
        builder.message.mappings.push(wire::Mapping {
            id: index as u64 + 1,
            start: base(index),
            limit: base(index + 1),
            file_offset: 0,
            file_name,
            build_id,
            has_functions: true,
        });
    }
    for (index, (place, frames)) in places.iter().zip(&named.frames).enumerate() {
        let lines = frames.iter().map(|frame| builder.line(frame)).collect();
        builder.message.locations.push(wire::Location {
            id: index as u64 + 1,
            mapping: place.module.map_or(0, |it| it as u64 + 1),
            address: place.module.map_or(0, |it| base(it).wrapping_add(place.offset)),
            lines,
        });
    }
    for stack in stacks {
        // pprof charges the innermost frame, which should not be `malloc`.
        let is_allocator = |&place: &u32| {
            named.frames[place as usize].last().is_some_and(|it| it.role == Role::Allocator)
        };
        let start = stack.places.iter().rposition(is_allocator).map_or(0, |index| index + 1);
        builder.message.samples.push(wire::Sample {
            locations: stack.places[start..].iter().map(|&it| u64::from(it) + 1).collect(),
            values: vec![
                stack.total.blocks,
                stack.total.bytes,
                stack.live.blocks,
                stack.live.bytes,
            ],
            labels: Vec::new(),
        });
    }
    builder.message
}

impl Builder {
    fn string(&mut self, text: &str) -> u64 {
        *self.strings.entry(text.to_owned()).or_insert_with(|| {
            self.message.strings.push(text.into());
            self.message.strings.len() as u64 - 1
        })
    }

    fn value_type(&mut self, (kind, unit): (&str, &str)) -> wire::ValueType {
        wire::ValueType { kind: self.string(kind), unit: self.string(unit) }
    }

    fn line(&mut self, frame: &Frame) -> wire::Line {
        let source = frame.position.rsplit_once(':');
        let (file, line) =
            source.and_then(|it| Some((it.0, it.1.parse().ok()?))).unwrap_or(("", 0));
        let (name, file_name) = (self.string(&frame.short_name()), self.string(file));
        let function = *self.functions.entry([name, file_name]).or_insert_with(|| {
            let id = self.message.functions.len() as u64 + 1;
            self.message.functions.push(wire::Function { id, name, file_name });
            id
        });
        wire::Line { function, line }
    }
}
