//! Lost blocks, added up by where the directly lost ones came from.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    fs::File,
    mem,
    time::Duration,
};

use super::{
    graph::Loss,
    records::{Inventory, Origin},
    sources::{Source, Sources},
};
use crate::{
    files::profile::Amount,
    findings::{Lost, Process},
    live::target::Target,
    message::printable,
    symbols::Module,
};

/// Of a block that is shown.
const FIRST_BYTES: u64 = 32;

/// What a scan has found in one process.
pub struct Leaks {
    pub process: Process,
    /// The most bytes first.
    pub groups: Vec<Group>,
    /// All of its blocks, lost or not.
    pub live: Amount,
    /// Whether all have records, and so exact sizes and no stale contents.
    pub is_recorded: bool,
    pub paused: Option<Duration>,
    /// Of its blocks.
    pub unread_bytes: u64,
    pub files: Vec<(Module, File)>,
}

pub struct Group {
    pub source: Source,
    pub lost: Lost,
    /// How many of the direct losses stand for a cycle.
    pub cycles: u64,
    /// The indirect losses, the most bytes first.
    pub beneath: Vec<(Source, Amount)>,
    /// The address and the first bytes of some direct losses.
    pub shown: Vec<(u64, Vec<u8>)>,
    /// The same in each process that has inherited these very blocks by a fork.
    pub fingerprint: u64,
}

#[derive(Default)]
struct Sums {
    direct: Amount,
    cycles: u64,
    beneath: BTreeMap<usize, Amount>,
    shown: Vec<u32>,
    fingerprint: u64,
}

pub struct Grouper<'a> {
    inventory: &'a Inventory,
    sources: Sources<'a>,
    most_shown: usize,
    /// By the number of their source.
    sums: Vec<Sums>,
    /// That of the last direct loss.
    current: usize,
    /// The latest losses, which are all alike and not added up yet, and the first of them.
    run: Option<(Likeness, u32)>,
    run_length: u64,
}

#[derive(Clone, Copy, PartialEq)]
struct Likeness {
    loss: Loss,
    origin: Origin,
    size: u64,
    /// It is neither sampled nor to be shown, and so need not be told from the others.
    is_plain: bool,
}

impl<'a> Grouper<'a> {
    pub fn new(inventory: &'a Inventory, sources: Sources<'a>, most_shown: usize) -> Self {
        Self {
            inventory,
            sources,
            most_shown,
            sums: Vec::new(),
            current: 0,
            run: None,
            run_length: 0,
        }
    }

    /// Each indirect loss hangs from the last direct one.
    #[inline(always)]
    pub fn add(&mut self, block: u32, loss: Loss) {
        let (origin, size) = (self.inventory.origin(block), self.inventory.blocks.size(block));
        let is_plain =
            !self.sources.is_sampled(block) && (self.most_shown == 0 || loss == Loss::Indirect);
        let likeness = Likeness { loss, origin, size, is_plain };
        if !is_plain || self.run.is_none_or(|run| run.0 != likeness) {
            self.end_run();
            self.run = Some((likeness, block));
        }
        self.run_length += 1;
    }

    #[inline(never)]
    fn end_run(&mut self) {
        let Some((Likeness { loss, origin, size, .. }, block)) = self.run.take() else { return };
        let (source, blocks) =
            (self.sources.number(block, self.inventory), mem::take(&mut self.run_length));
        let amount = Amount { blocks, bytes: blocks * size };
        if loss != Loss::Indirect {
            self.current = source;
            self.sums.resize_with(self.sums.len().max(source + 1), Sums::default);
        }
        let sums = &mut self.sums[self.current];
        let mark = origin.0.wrapping_mul(2 * amount.bytes + blocks);
        sums.fingerprint = sums.fingerprint.wrapping_add(mark);
        if loss == Loss::Indirect {
            return sums.beneath.entry(source).or_default().add(amount);
        }
        sums.direct.add(amount);
        sums.cycles += if loss == Loss::Cycle { blocks } else { 0 };
        if sums.shown.len() < self.most_shown {
            sums.shown.push(block);
        }
    }

    pub fn finish(mut self, target: &dyn Target) -> Leaks {
        self.end_run();
        let Self { inventory, sums, .. } = self;
        let (sources, files) = self.sources.finish();
        let live =
            Amount { blocks: inventory.blocks.count() as u64, bytes: inventory.blocks.bytes };
        let wanted = sums.iter().flat_map(|it| it.shown.iter().copied()).collect();
        let mut contents = first_bytes(target, inventory, wanted);

        let group = |(sums, source): (Sums, &Source)| {
            let mut lost = Lost { direct: sums.direct, ..Lost::default() };
            sums.beneath.values().for_each(|&amount| lost.indirect.add(amount));
            let beneath =
                sums.beneath.into_iter().map(|(it, amount)| (sources[it].clone(), amount));
            let mut beneath = Vec::from_iter(beneath);
            beneath.sort_by_key(|it| Reverse(it.1.bytes));
            let shown = sums.shown.iter().filter_map(|block| contents.remove(block)).collect();
            let Sums { cycles, fingerprint, .. } = sums;
            Group { source: source.clone(), lost, cycles, beneath, shown, fingerprint }
        };
        let used = sums.into_iter().zip(&sources).filter(|it| it.0.direct.blocks != 0);
        let mut groups: Vec<_> = used.map(group).collect();
        groups.sort_by(|a, b| {
            (b.lost.total().bytes, &a.source).cmp(&(a.lost.total().bytes, &b.source))
        });
        let origin = &target.identity().origin;
        let (program, pid) = (printable(&origin.program), origin.pid.unwrap_or(0));
        let (process, is_recorded) =
            (Process { program, pid, thread: None }, inventory.is_recorded);
        Leaks { process, groups, live, is_recorded, paused: None, unread_bytes: 0, files }
    }
}

/// For each of the `wanted` blocks that can be read, its address too.
fn first_bytes(
    target: &dyn Target,
    inventory: &Inventory,
    mut wanted: Vec<u32>,
) -> HashMap<u32, (u64, Vec<u8>)> {
    let mut contents = HashMap::new();
    if !wanted.is_empty() {
        wanted.sort_unstable_by_key(|&block| Reverse(block));
        inventory.blocks.each(|number, block| {
            if wanted.pop_if(|it| *it == number).is_some() {
                let mut bytes = vec![0; (block.end - block.start).min(FIRST_BYTES) as usize];
                let read = target.read(block.start, &mut bytes);
                contents.extend(read.ok().map(|()| (number, (block.start, bytes))));
            }
        });
    }
    contents
}
