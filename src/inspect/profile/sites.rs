//! The samples, added up by call stack.

use super::modules::Modules;
use crate::inspect::pages::{List, Map, Pages, append};
use crate::os::clock;
use core::hash::BuildHasher;
use core::ops::Range;
use hashbrown::{DefaultHashBuilder, HashTable};

/// Blocks are counted in fractions, as a sample stands for `bytes / size` of them.
const BLOCK_PARTS: usize = 1 << 10;

/// An estimate of many allocations.
#[derive(Clone, Copy, Default)]
pub struct Amount {
    block_parts: usize,
    pub bytes: usize,
}

impl Amount {
    /// `bytes` in blocks of `size`.
    pub fn new(bytes: usize, size: usize) -> Self {
        Self { block_parts: bytes.saturating_mul(BLOCK_PARTS) / size.max(1), bytes }
    }

    pub fn blocks(self) -> usize {
        (self.block_parts + BLOCK_PARTS / 2) / BLOCK_PARTS
    }

    fn add(&mut self, other: Self) {
        self.block_parts += other.block_parts;
        self.bytes += other.bytes;
    }

    fn subtract(&mut self, other: Self) {
        self.block_parts -= other.block_parts;
        self.bytes -= other.bytes;
    }
}

pub struct Site {
    frames: Range<usize>,
    pub total: Amount,
    pub live: Amount,
    /// What was live at the peak of this number. The site has not changed since any later peak.
    at_peak: (usize, Amount),
}

impl Site {
    fn live_at(&self, peak: &Peak) -> Amount {
        if self.at_peak.0 == peak.number { self.at_peak.1 } else { self.live }
    }

    /// The live amount, to change. A new peak thus costs nothing for each site.
    fn live_after(&mut self, peak: &Peak) -> &mut Amount {
        self.at_peak = (peak.number, self.live_at(peak));
        &mut self.live
    }
}

/// The moment at which the most sampled bytes were live.
#[derive(Default)]
struct Peak {
    number: usize,
    bytes: usize,
    time_ns: u64,
}

pub struct Sites {
    list: List<Site>,
    /// The stacks of all sites, end to end.
    frames: List<usize>,
    /// Indices into `list`, by the hash of the stack.
    by_stack: HashTable<usize, Pages>,
    hasher: DefaultHashBuilder,
    /// The site and the weight of each sampled block that is still live.
    live: Map<usize, (usize, Amount)>,
    live_bytes: usize,
    peak: Peak,
    /// The module of each frame.
    pub locations: Map<usize, Option<usize>>,
    pub modules: Modules,
    /// Our own code, unless it is linked into the program.
    library: Range<usize>,
}

impl Sites {
    pub fn new() -> Self {
        let mut modules = Modules::new();
        // SAFETY: reads the auxiliary vector, which always has this entry.
        let program = modules.locate(unsafe { libc::getauxval(libc::AT_ENTRY) } as usize);
        let own = modules.locate(Self::new as *const () as usize);
        let library =
            own.filter(|_| own != program).map(|own| modules.all()[own].addresses.clone());
        Self {
            library: library.unwrap_or_default(),
            list: List::new_in(Pages),
            frames: List::new_in(Pages),
            by_stack: HashTable::default(),
            hasher: DefaultHashBuilder::default(),
            live: Map::default(),
            live_bytes: 0,
            peak: Peak { time_ns: clock::unix_ns(), ..Peak::default() },
            locations: Map::default(),
            modules,
        }
    }

    /// Each site with what it held at the peak, and its stack.
    pub fn iter(&self) -> impl Iterator<Item = (&Site, Amount, &[usize])> {
        let stack = |site: &Site| &self.frames[site.frames.clone()];
        self.list.iter().map(move |site| (site, site.live_at(&self.peak), stack(site)))
    }

    pub fn peak_time_ns(&self) -> u64 {
        self.peak.time_ns
    }

    /// Makes this moment the peak.
    pub fn note_peak(&mut self) {
        let number = self.peak.number + 1;
        self.peak = Peak { number, bytes: self.live_bytes, time_ns: clock::unix_ns() };
    }

    /// `None` if there was no memory to record the sample.
    pub fn allocated(&mut self, block: usize, weight: Amount, stack: &[usize]) -> Option<()> {
        self.freed(block);
        self.live.try_reserve(1).ok()?;
        let own_frames = stack.iter().take_while(|&frame| self.library.contains(frame)).count();
        let index = self.site_for(&stack[own_frames..])?;
        self.live.insert(block, (index, weight));
        self.list[index].total.add(weight);
        self.list[index].live_after(&self.peak).add(weight);
        self.live_bytes += weight.bytes;
        if self.live_bytes > self.peak.bytes {
            self.note_peak();
        }
        Some(())
    }

    /// Does nothing unless the block was sampled.
    pub fn freed(&mut self, block: usize) {
        if let Some((index, weight)) = self.live.remove(&block) {
            self.list[index].live_after(&self.peak).subtract(weight);
            self.live_bytes -= weight.bytes;
        }
    }

    fn site_for(&mut self, stack: &[usize]) -> Option<usize> {
        let stack_of = |&index: &usize| &self.frames[self.list[index].frames.clone()];
        let hash_of = |index: &usize| self.hasher.hash_one(stack_of(index));
        let hash = self.hasher.hash_one(stack);
        if let Some(&index) = self.by_stack.find(hash, |index| stack_of(index) == stack) {
            return Some(index);
        }
        self.by_stack.try_reserve(1, hash_of).ok()?;
        self.locations.try_reserve(stack.len()).ok()?;
        self.list.try_reserve(1).ok()?;
        for &frame in stack {
            self.locations.entry(frame).or_insert_with(|| self.modules.locate(frame));
        }
        let frames = append(&mut self.frames, stack)?;
        let index = self.list.len();
        let none = Amount::default();
        self.list.push(Site { frames, total: none, live: none, at_peak: (0, none) });
        // Room was reserved, so nothing is rehashed.
        self.by_stack.insert_unique(hash, index, |_| hash);
        Some(index)
    }
}
