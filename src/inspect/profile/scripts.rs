//! The functions of scripts that have appeared in stacks. Their names are copied, as the interpreter
//! may free its own.

use super::frame::{Frame, MOST_NAME_BYTES};
use super::published::Word;
use crate::inspect::pages::{List, Map, Pages, append};
use core::hash::{BuildHasher, Hash};
use hashbrown::DefaultHashBuilder;

/// When so many places are remembered, all are forgotten.
const MOST_PLACES: usize = 7 << 11;

pub struct Scripts {
    /// For each function its name and its file, each ended by a NUL.
    names: List<u8>,
    /// Where each starts, by the hash of those two.
    functions: Map<u64, usize>,
    /// The frames of instructions that have been looked up, by the hash of what identifies them.
    places: Map<u64, Frame>,
    hasher: DefaultHashBuilder,
}

impl Scripts {
    pub fn new() -> Self {
        let (functions, places, hasher) = Default::default();
        Self { names: List::new_in(Pages), functions, places, hasher }
    }

    pub fn names(&self) -> &[u8] {
        &self.names
    }

    pub fn key(&self, identity: impl Hash) -> u64 {
        self.hasher.hash_one(identity)
    }

    pub fn recall(&self, key: u64) -> Option<Frame> {
        self.places.get(&key).copied()
    }

    /// `None` if there is no room. Neither text may hold a NUL.
    pub fn learn(&mut self, key: u64, name: &[u8], file: &[u8], line: usize) -> Option<Frame> {
        let frame = Frame::of_script(self.function(name, file)?, line);
        if self.places.len() == MOST_PLACES {
            self.places.clear();
        }
        self.places.try_reserve(1).ok().map(|()| self.places.insert(key, frame));
        Some(frame)
    }

    fn function(&mut self, name: &[u8], file: &[u8]) -> Option<usize> {
        let (key, start) = (self.key((name, file)), self.names.len());
        if let Some(&known) = self.functions.get(&key) {
            return Some(known);
        }
        let len = name.len() + file.len() + 2;
        (start + len <= MOST_NAME_BYTES).then_some(())?;
        self.names.try_reserve(len).ok().and(self.functions.try_reserve(1).ok())?;
        [name, b"\0", file, b"\0"]
            .into_iter()
            .try_for_each(|it| append(&mut self.names, it).map(drop))?;
        self.functions.insert(key, start);
        Word::ScriptNames.set_list(self.names.as_ptr(), self.names.len());
        Some(start)
    }
}

/// The name and the file of the function that starts at `start` among `names`.
pub fn function_at(names: &[u8], start: usize) -> [&[u8]; 2] {
    let mut texts = names.get(start..).unwrap_or_default().split(|&byte| byte == 0);
    [(); 2].map(|()| texts.next().unwrap_or_default())
}
