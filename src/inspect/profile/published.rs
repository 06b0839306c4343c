//! Where the samples lie, for the command to read them from outside or from a core file.

use crate::fact::Fact;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed, Ordering::Release};

/// One word each. A list has two: its address, and then its length.
#[derive(Clone, Copy)]
pub enum Word {
    /// When the samples began, in nanoseconds since 1970. It is 0 while there are none to read.
    Since,
    /// When they end, if the command asked for them, and otherwise 0.
    Until,
    Interval,
    Peak,
    PeakTime,
    Generation,
    /// The addresses of a table's pieces, but the number of its rows.
    WholeRows,
    FoldedRows = Word::WholeRows as isize + 2,
    Samples = Word::FoldedRows as isize + 2,
    Modules = Word::Samples as isize + 2,
    Texts = Word::Modules as isize + 2,
    ScriptNames = Word::Texts as isize + 2,
}

static WORDS: [AtomicUsize; Word::ScriptNames as usize + 2] = [const { AtomicUsize::new(0) }; _];

const fn place(name: &'static str, word: Word) -> Fact {
    Fact::place(name, &WORDS, word as usize * size_of::<usize>())
}

pub const FACTS: &[Fact] = &[
    place("profile_since_ns", Word::Since),
    place("profile_until_ns", Word::Until),
    place("profile_interval", Word::Interval),
    place("profile_peak", Word::Peak),
    place("profile_peak_ns", Word::PeakTime),
    place("profile_generation", Word::Generation),
    place("whole_rows", Word::WholeRows),
    place("folded_rows", Word::FoldedRows),
    place("samples", Word::Samples),
    place("modules", Word::Modules),
    place("module_texts", Word::Texts),
    place("script_names", Word::ScriptNames),
];

impl Word {
    pub fn get(self) -> usize {
        WORDS[self as usize].load(Relaxed)
    }

    pub fn set(self, value: usize) {
        WORDS[self as usize].store(value, Release);
    }

    pub fn set_list<T>(self, start: *const T, length: usize) {
        self.set(start as usize);
        WORDS[self as usize + 1].store(length, Release);
    }
}
