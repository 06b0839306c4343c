//! A target in which mymalloc has been found, and all that is worked out from its blocks.

use std::ops::Range;

use anyhow::Result;
use serde::Serialize;

use super::{
    cgroup::Cgroup,
    contents::Contents,
    figures::{self, Figures, Resident},
    footprint::{Footprint, Ours},
    heap::{self, Heap},
    layout::{Layout, LeakFacts},
    modules::{self, Module},
    process::Process,
    procfs,
    refusal::Refusal,
    samples::Samples,
    target::{Span, Target},
};
use crate::{
    files::{
        snapshot::{self, Header, Snapshot},
        statistics::Statistics,
    },
    symbols::Symbols,
};

pub struct Subject<'a> {
    pub target: &'a dyn Target,
    /// The same, if it is running.
    pub process: Option<&'a Process>,
    pub modules: Vec<Module>,
    pub layout: Layout,
}

/// What `mymalloc stats --json` prints.
#[derive(Serialize)]
pub struct Account {
    #[serde(flatten)]
    figures: Figures,
    pub contents: Contents,
    pub memory: Option<Footprint>,
    pub cgroup: Option<Cgroup>,
}

impl Account {
    /// As if the process had written them.
    pub fn statistics(&self) -> Result<Statistics> {
        Statistics::from_json(serde_json::to_value(&self.figures)?)
    }

    pub fn live_bytes(&self) -> u64 {
        self.figures.live_bytes
    }

    pub fn start_time(&self) -> Option<f64> {
        self.figures.start_time
    }
}

impl<'a> Subject<'a> {
    pub fn new(target: &'a dyn Target, process: Option<&'a Process>) -> Result<Self> {
        Self::of_copy(target, process, |_| true)
    }

    /// With a copy of the library that `suits`.
    pub fn of_copy(
        target: &'a dyn Target,
        process: Option<&'a Process>,
        suits: impl Fn(&Layout) -> bool,
    ) -> Result<Self> {
        let modules = modules::all(target)?;
        Ok(Self { target, process, layout: Layout::find(target, &modules, suits)?, modules })
    }

    pub fn leak_facts(&self) -> Result<&LeakFacts> {
        Ok(self.layout.leak_facts.as_ref().ok_or(Refusal::OtherLayout)?)
    }

    /// The library's code and variables, unless they are mixed with the program's.
    pub fn library(&self) -> Option<Range<u64>> {
        self.layout.leak_facts.as_ref().filter(|it| it.is_own_file != 0)?;
        let mut ranges = self.modules.iter().map(|it| it.range.clone());
        ranges.find(|it| it.contains(&self.layout.arenas.0))
    }

    /// With the blocks that the program holds.
    pub fn heap(&self) -> Result<Heap> {
        let mut heap = Heap::read(self.target, &self.layout)?;
        heap.allow_for_checker(self.target, &self.layout).map(|()| heap)
    }

    pub fn snapshot(&self, heap: &Heap) -> Result<Snapshot> {
        let header = Header {
            origin: self.target.identity().origin.clone(),
            moment: if self.process.is_some() { snapshot::ON_REQUEST } else { "in a core file" },
            policy: figures::policy(self.target, &self.layout)?,
            is_explicit: false,
        };
        Snapshot::new(header, heap.extents())
    }

    /// `None` if it has never taken any.
    pub fn samples(&self) -> Result<Option<Samples>> {
        let layout = self.layout.profiler.as_ref();
        layout.map_or(Ok(None), |it| Samples::read(self.target, &self.modules, it))
    }

    /// Lets `symbols` name the frames of `samples` from the very files that are mapped.
    pub fn offer_files(&self, samples: &Samples, symbols: &mut Symbols) {
        samples.offer_files(self.target, &self.modules, symbols);
    }

    pub fn account(&self, heap: &Heap) -> Result<Account> {
        let spans = self.target.pages(&heap.pages())?;
        let account = self.add_up(heap, &spans)?;
        Ok(Account {
            contents: Contents::gather(self.target, &self.modules, heap, &spans),
            ..account
        })
    }

    /// The same without the contents, which take longest.
    pub fn totals(&self, heap: &Heap) -> Result<Account> {
        self.add_up(heap, &self.target.pages(&heap.pages())?)
    }

    /// `spans` are those of the heap's pages.
    fn add_up(&self, heap: &Heap, spans: &[Span]) -> Result<Account> {
        let (target, pages) = (self.target, heap.pages());
        let (mut memory, mut resident, mut cgroup) = (None, None, None);
        if let Some(process) = self.process {
            let profiler = self.samples().ok().flatten().map(|it| it.tables).unwrap_or_default();
            let tables = heap::whole_pages([&heap.metadata[..], &profiler].concat());
            let metadata = Ours::new(tables.clone(), &target.pages(&tables)?);
            let blocks = Ours::new(pages, spans);
            let parts = Footprint::new(&process.usage()?, &target.threads(), &blocks, &metadata);
            let guarded = heap.guarded.iter().map(|it| blocks.resident_in(&it.room)).sum();
            let heap_bytes = parts.heap.rss_bytes.saturating_sub(guarded);
            let rss_bytes = parts.total.rss_bytes;
            let peak_rss_bytes = process.status_bytes("VmHWM:").unwrap_or(0).max(rss_bytes);
            (memory, resident) =
                (Some(parts), Some(Resident { heap_bytes, rss_bytes, peak_rss_bytes }));
            let files = process.text("cgroup").ok().zip(procfs::text("/proc/self/mountinfo").ok());
            cgroup = files.and_then(|(membership, mounts)| Cgroup::find(&membership, &mounts));
        }
        let figures = Figures::gather(target, &self.layout, heap, resident)?;
        Ok(Account { figures, contents: Contents::default(), memory, cgroup })
    }
}

/// Gives all accounts in one cgroup the same figures for it, with their processes as the ones asked.
/// Returns those cgroups.
pub fn share_cgroups(accounts: &mut [Account]) -> Vec<Cgroup> {
    let mut groups = std::collections::BTreeMap::new();
    for account in accounts.iter() {
        if let Some((group, memory)) = account.cgroup.as_ref().zip(account.memory.as_ref()) {
            let shared = groups.entry(group.path.clone()).or_insert_with(|| group.clone());
            shared.attribute(memory.charged_bytes);
        }
    }
    for group in accounts.iter_mut().filter_map(|it| it.cgroup.as_mut()) {
        groups.get(&group.path).inspect(|&shared| group.clone_from(shared));
    }
    groups.into_values().collect()
}
