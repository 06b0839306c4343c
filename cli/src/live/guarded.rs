//! The checker's blocks that lie between guard pages, outside the heap.

use std::ops::Range;

use anyhow::{Context, Result, ensure};

use super::{
    layout::LeakFacts,
    target::{self, ADDRESS_LIMIT, PAGE, Target},
};

const ENTRY: u64 = 5 * 8;
const DAMAGED: &str = "the checker's list of guarded blocks is damaged";

pub struct Guarded {
    pub bytes: Range<u64>,
    /// Its pages.
    pub room: Range<u64>,
    /// The first word of a record.
    pub origin: u64,
}

/// Those that the program holds. The target must hold still.
pub fn live(target: &dyn Target, facts: &LeakFacts) -> Result<Vec<Guarded>> {
    let (start, count) =
        (target.word(facts.guarded_list.0)?, target.word(facts.guarded_list.0 + 8)?);
    ensure!(count <= target.size() / PAGE, DAMAGED);
    let mut entries = vec![0; (count * ENTRY) as usize];
    target.read(start, &mut entries).context(DAMAGED)?;
    let block = |entry: &[u8]| {
        let [start, end, low, high, origin] = Vec::from_iter(target::words(entry))[..] else {
            return None;
        };
        let is_whole = [low, start, end, high, ADDRESS_LIMIT].is_sorted();
        is_whole.then_some(Guarded { bytes: start..end, room: low..high, origin })
    };
    entries.chunks(ENTRY as usize).map(block).collect::<Option<_>>().context(DAMAGED)
}
