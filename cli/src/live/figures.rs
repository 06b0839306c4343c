//! The statistics of docs/formats.md, worked out from the blocks.

use std::{collections::BTreeMap, io};

use serde::Serialize;
use serde_json::{Value, json};

use super::{
    heap::{Heap, Part},
    layout::{Address, Layout},
    regions::HEADER,
    target::{ADDRESS_LIMIT, Target, length},
};

const VERSION: u32 = 1;

#[derive(Default, Serialize)]
pub struct Figures {
    version: u32,
    program: String,
    arguments: Vec<String>,
    moment: &'static str,
    signal: Option<u16>,
    /// Always null, as these figures are not rewritten.
    report_interval: (),
    limit_hit_time: Option<f64>,
    time: Option<f64>,
    pub start_time: Option<f64>,
    rss_bytes: Option<u64>,
    peak_rss_bytes: Option<u64>,
    pid: u32,
    parent_pid: Option<u32>,
    heap_bytes: u64,
    mapped_bytes: u64,
    mappings: u64,
    pub live_bytes: u64,
    live_blocks: u64,
    cached_bytes: u64,
    cached_blocks: u64,
    free_bytes: u64,
    free_blocks: u64,
    top_free_bytes: u64,
    largest_free: u64,
    header_bytes: u64,
    metadata_bytes: u64,
    resident_bytes: u64,
    wasted_bytes: u64,
    idle_bytes: u64,
    returned_bytes: u64,
    peak_bytes: u64,
    threads: u64,
    threads_ever: u64,
    system_calls: u64,
    mistakes: u64,
    lock_acquisitions: u64,
    fragmentation: f64,
    size_classes: Vec<SizeClass>,
    options: Value,
}

#[derive(Default, Serialize)]
struct SizeClass {
    size: u64,
    slabs: u64,
    slab_bytes: u64,
    capacity: u64,
    live_blocks: u64,
}

/// What only the kernel knows, and so no core file tells.
#[derive(Clone, Copy)]
pub struct Resident {
    /// Without guarded blocks.
    pub heap_bytes: u64,
    pub rss_bytes: u64,
    pub peak_rss_bytes: u64,
}

impl Figures {
    pub fn gather(
        target: &dyn Target,
        layout: &Layout,
        heap: &Heap,
        resident: Option<Resident>,
    ) -> io::Result<Self> {
        let (identity, counter) = (target.identity(), |at: Address| counter(target, at.0));
        let in_milliseconds = |time: f64| (time * 1000.0).round() / 1000.0;
        let hit_ns = target.word(layout.limit_hit_ns.0)?;
        let mut this = Self {
            version: VERSION,
            program: identity.origin.program.clone(),
            arguments: identity.arguments.clone(),
            signal: identity.signal,
            limit_hit_time: (hit_ns != 0).then(|| in_milliseconds(hit_ns as f64 / 1e9)),
            moment: if resident.is_some() { "request" } else { "core" },
            time: identity.origin.time.map(in_milliseconds),
            start_time: identity.origin.start_time.map(in_milliseconds),
            rss_bytes: resident.map(|it| it.rss_bytes),
            peak_rss_bytes: resident.map(|it| it.peak_rss_bytes),
            pid: identity.origin.pid.unwrap_or(0),
            parent_pid: identity.parent_pid,
            returned_bytes: counter(layout.returned_bytes)?,
            threads: counter(layout.threads)?,
            threads_ever: counter(layout.threads_ever)?,
            system_calls: counter(layout.system_calls)?,
            mistakes: counter(layout.mistakes)?,
            lock_acquisitions: lock_acquisitions(target, layout)?,
            options: options(target, layout)?,
            ..Self::default()
        };
        let clean_bytes = this.add_parts(heap);
        let not_returned = this.heap_bytes + this.mapped_bytes - clean_bytes;
        this.resident_bytes = resident.map_or(not_returned, |it| it.heap_bytes);
        this.add_guarded(target, layout)?;

        let used = this.heap_bytes - this.free_bytes;
        this.header_bytes = used + this.mapped_bytes - this.live_bytes - this.cached_bytes;
        this.metadata_bytes = this.header_bytes + heap.metadata_bytes;
        this.peak_bytes = counter(layout.peak_bytes)?.max(used + this.mapped_bytes);
        this.top_free_bytes = heap.top_bytes.min(this.free_bytes);
        let holes = this.free_bytes - this.top_free_bytes;
        this.fragmentation = (holes * 1000 / (holes + used).max(1)) as f64 / 1000.0;
        let unneeded = this.resident_bytes.saturating_sub(this.live_bytes + this.header_bytes);
        this.wasted_bytes = unneeded.max(this.cached_bytes.min(this.resident_bytes));
        Ok(this)
    }

    /// Returns the bytes of holes that cost no memory.
    fn add_parts(&mut self, heap: &Heap) -> u64 {
        let (mut classes, mut last_unit, mut clean) = (BTreeMap::<u64, SizeClass>::new(), None, 0);
        for (range, part) in heap.parts() {
            let bytes = length(&range);
            if let Part::Live { is_mapping: true, .. } = part {
                (self.mapped_bytes, self.mappings) = (self.mapped_bytes + bytes, self.mappings + 1);
            } else {
                self.heap_bytes += bytes;
            }
            match part {
                Part::Live { usable, .. } => self.add_live(1, length(&usable)),
                Part::Cached => self.add_cached(1, bytes - HEADER),
                Part::Objects { unit, size, capacity, live } => {
                    self.add_live(live, live * size);
                    self.add_cached(capacity - live, (capacity - live) * size);
                    let class = classes.entry(size).or_default();
                    class.size = size;
                    class.slabs += u64::from(last_unit.replace(unit) != Some(unit));
                    class.slab_bytes += bytes;
                    class.capacity += capacity;
                    class.live_blocks += live;
                }
                Part::Hole { returned, idle } => {
                    (self.free_bytes, self.free_blocks) =
                        (self.free_bytes + bytes, self.free_blocks + 1);
                    self.largest_free = self.largest_free.max(bytes - HEADER);
                    (clean, self.idle_bytes) = (clean + returned, self.idle_bytes + idle);
                }
            }
        }
        self.size_classes = classes.into_values().collect();
        clean
    }

    fn add_live(&mut self, blocks: u64, bytes: u64) {
        (self.live_blocks, self.live_bytes) = (self.live_blocks + blocks, self.live_bytes + bytes);
    }

    fn add_cached(&mut self, blocks: u64, bytes: u64) {
        (self.cached_blocks, self.cached_bytes) =
            (self.cached_blocks + blocks, self.cached_bytes + bytes);
    }

    fn add_guarded(&mut self, target: &dyn Target, layout: &Layout) -> io::Result<()> {
        let blocks = counter(target, layout.guarded_blocks.0)?;
        let bytes = counter(target, layout.guarded_bytes.0)?;
        (self.mappings, self.mapped_bytes) = (self.mappings + blocks, self.mapped_bytes + bytes);
        self.add_live(blocks, bytes);
        // The checker fills its blocks.
        self.resident_bytes += bytes;
        Ok(())
    }
}

fn counter(target: &dyn Target, address: u64) -> io::Result<u64> {
    target.word(address).map(|it| it.min(ADDRESS_LIMIT))
}

fn lock_acquisitions(target: &dyn Target, layout: &Layout) -> io::Result<u64> {
    let arenas = layout.arenas().map(|it| it + u64::from(layout.arena_acquisitions));
    let pool = |index: u64| layout.pool_acquisitions.0 + index * u64::from(layout.pool_stride);
    let pools = (0..layout.pool_count.into()).map(pool);
    let mut counters = arenas.chain(pools).chain([layout.mapping_acquisitions.0]);
    counters.try_fold(0, |sum, it| Ok((sum + counter(target, it)?).min(ADDRESS_LIMIT)))
}

pub fn policy(target: &dyn Target, layout: &Layout) -> io::Result<&'static str> {
    choice(target, layout.policy, &["first-fit", "best-fit"])
}

fn choice<T: Copy>(target: &dyn Target, at: Address, values: &[T]) -> io::Result<T> {
    let mut index = [0];
    target.read(at.0, &mut index)?;
    let value = values.get(usize::from(index[0])).copied();
    value.ok_or_else(|| io::Error::other("the allocator's options are damaged"))
}

fn options(target: &dyn Target, layout: &Layout) -> io::Result<Value> {
    Ok(json!({
        "policy": policy(target, layout)?,
        "slabs": choice(target, layout.slabs, &[0, 1])?,
        "on_error": choice(target, layout.on_error, &["abort", "warn"])?,
        "check": choice(target, layout.check, &["basic", "sampled", "full", "strict"])?,
        "huge_pages": choice(target, layout.huge_pages, &["auto", "0", "1"])?,
        "background_purge": choice(target, layout.background_purge, &[0, 1])?,
        "limit": Some(target.word(layout.limit.0)?).filter(|&it| it != u64::MAX),
    }))
}
