//! Where blocks came from: their stacks if they have records or were sampled, and otherwise their sizes.

use std::{cell::OnceCell, collections::HashMap, fs::File};

use anyhow::Result;

use super::records::{Inventory, StackTable};
use crate::{
    files::profile::Profile,
    live::{
        Subject,
        samples::{self, Samples},
    },
    symbols::{Module, Script},
};

/// Above these, a recorded frame in a library that may be unloaded says which that was.
const ADDRESS_BITS: u32 = 48;

/// Innermost first.
pub type Places = Vec<Place>;

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Place {
    pub module: Module,
    /// In its file.
    pub offset: u64,
    /// Only samples have frames of an interpreter's.
    pub script: Option<Script>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Source {
    Recorded(Places),
    Sampled(Places),
    Size(u64),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Key {
    Recorded(u32),
    Sampled(usize),
    Size(u64),
}

/// It numbers them.
pub struct Sources<'a> {
    subject: &'a Subject<'a>,
    table: StackTable<'a>,
    samples: Option<Samples>,
    /// For each sampled block, the index of its stack.
    sampled: HashMap<u32, usize>,
    numbers: HashMap<Source, usize>,
    /// None for a stack that is unknown.
    known: HashMap<Key, Option<usize>>,
    places: HashMap<u64, (Module, u64)>,
    /// For each of the target's modules, once there is a stack to name.
    identities: OnceCell<Vec<Module>>,
    /// The files of the modules in their stacks, which may be removed or lie in a container.
    files: HashMap<Module, Option<File>>,
}

impl<'a> Sources<'a> {
    pub fn new(
        subject: &'a Subject<'a>,
        table: StackTable<'a>,
        inventory: &Inventory,
    ) -> Result<Self> {
        let samples = subject.samples()?.filter(|it| it.is_on);
        let blocks = samples.iter().flat_map(|it| &it.blocks);
        let sampled = blocks.filter_map(|(&at, &stack)| Some((inventory.blocks.find(at)?, stack)));
        let (sampled, (numbers, known, places, identities, files)) =
            (sampled.collect(), Default::default());
        Ok(Self { subject, table, samples, sampled, numbers, known, places, identities, files })
    }

    pub fn is_sampled(&self, block: u32) -> bool {
        !self.sampled.is_empty() && self.sampled.contains_key(&block)
    }

    pub fn number(&mut self, block: u32, inventory: &Inventory) -> usize {
        let recorded = inventory.origin(block).stack().map(Key::Recorded);
        let stack = recorded.or_else(|| self.sampled.get(&block).copied().map(Key::Sampled));
        let number = stack.and_then(|key| self.look_up(key));
        number.or_else(|| self.look_up(Key::Size(inventory.blocks.size(block)))).unwrap_or(0)
    }

    fn look_up(&mut self, key: Key) -> Option<usize> {
        self.known.get(&key).copied().unwrap_or_else(|| self.learn(key))
    }

    #[cold]
    fn learn(&mut self, key: Key) -> Option<usize> {
        let source = match key {
            Key::Size(size) => Some(Source::Size(size)),
            Key::Sampled(index) => {
                self.samples.as_ref().map(|it| Source::Sampled(sampled(&it.profile, index)))
            }
            Key::Recorded(hash) => self.recorded(hash).map(Source::Recorded),
        };
        if let Some(Source::Recorded(places) | Source::Sampled(places)) = &source {
            for Place { module, .. } in places {
                if !self.files.contains_key(module) {
                    let index = self.identities().iter().position(|it| it == module);
                    let mapping = index.map(|index| &self.subject.modules[index].mapping);
                    let file = mapping.and_then(|it| self.subject.target.open(it).ok());
                    self.files.insert(module.clone(), file);
                }
            }
        }
        let next = self.numbers.len();
        let number = source.map(|source| *self.numbers.entry(source).or_insert(next));
        self.known.insert(key, number);
        number
    }

    fn identities(&self) -> &[Module] {
        let Subject { target, modules, .. } = self.subject;
        self.identities.get_or_init(|| modules.iter().map(|it| it.identity(*target)).collect())
    }

    fn recorded(&mut self, hash: u32) -> Option<Places> {
        let ours = self.subject.library().unwrap_or_default();
        let frames = self.table.frames(hash)?.into_iter().skip_while(|it| ours.contains(it));
        let place = |frame| {
            let place = self.places.get(&frame).cloned().or_else(|| self.place_of(frame));
            let (module, offset) =
                self.places.entry(frame).or_insert(place.unwrap_or_default()).clone();
            Place { module, offset, script: None }
        };
        Some(frames.map(place).collect())
    }

    fn place_of(&self, frame: u64) -> Option<(Module, u64)> {
        let Subject { target, modules, layout, .. } = self.subject;
        let address = frame & ((1 << ADDRESS_BITS) - 1);
        if frame != address && target.byte(layout.leak_facts.as_ref()?.leaks.0).ok()? != 0 {
            return samples::place_of(*target, modules, layout.profiler.as_ref()?, frame);
        }
        let index = modules.iter().position(|it| it.range.contains(&address))?;
        Some((self.identities()[index].clone(), modules[index].offset_of(address)?))
    }

    /// In the order of their numbers.
    pub fn finish(self) -> (Vec<Source>, Vec<(Module, File)>) {
        let mut sources = Vec::from_iter(self.numbers);
        sources.sort_unstable_by_key(|it| it.1);
        let files = self.files.into_iter().filter_map(|(module, file)| Some((module, file?)));
        (sources.into_iter().map(|it| it.0).collect(), files.collect())
    }
}

fn sampled(profile: &Profile, stack: usize) -> Places {
    let places = profile.stacks[stack].places.iter().map(|&it| &profile.places[it as usize]);
    let module = |index: Option<usize>| index.map(|it| profile.modules[it].clone());
    places
        .map(|it| Place {
            module: module(it.module).unwrap_or_default(),
            offset: it.offset,
            script: it.script.clone(),
        })
        .collect()
}
