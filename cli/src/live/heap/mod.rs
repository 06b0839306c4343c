//! Every block of the target's heap, read without its locks.

mod checked;

use std::{collections::HashMap, ops::Range};

use anyhow::{Context, Result, ensure};

use super::{
    guarded::Guarded,
    layout::Layout,
    regions::{Block, GRANULE, HEADER, Kind, Walker},
    target::{self, ADDRESS_LIMIT, Target, Window, field, length},
};
use crate::files::snapshot::{self, Extent};

const MOST_MAPPINGS: u64 = 1 << 10;

pub struct Heap {
    /// Disjoint and in address order, as are the mappings.
    blocks: Vec<Block>,
    mappings: Vec<Mapped>,
    /// By the address of their unit.
    slabs: HashMap<u64, Slab>,
    unit: u64,
    states: States,
    /// The pages of side tables, descriptors and caches, disjoint and rising.
    pub metadata: Vec<Range<u64>>,
    /// The bytes that those take.
    pub metadata_bytes: u64,
    /// The holes at the ends of regions.
    pub top_bytes: u64,
    /// These two are set by [`Self::allow_for_checker`]. Guarded blocks are not among the parts.
    pub has_records: bool,
    pub guarded: Vec<Guarded>,
}

/// A block in a mapping of its own.
struct Mapped {
    pages: Range<u64>,
    payload: u64,
}

struct Slab {
    first: u64,
    size: u64,
    states: Box<[u8]>,
}

#[derive(Clone, Copy)]
struct States {
    free: u8,
    gone: u8,
}

/// A stretch of the heap, as the statistics tell them apart.
pub enum Part {
    /// A block of the program's, with its usable bytes.
    Live { usable: Range<u64>, is_mapping: bool },
    /// A block in a thread's cache.
    Cached,
    /// A slab, or some of the objects of a dissolved one.
    Objects { unit: u64, size: u64, capacity: u64, live: u64 },
    /// With the bytes of its whole pages that cost no memory, and of those that could be returned.
    Hole { returned: u64, idle: u64 },
}

impl Heap {
    pub fn read(target: &dyn Target, layout: &Layout) -> Result<Self> {
        let (mut walker, mut blocks) = (Walker::new(target, layout), Vec::new());
        let (mut slabs, mut metadata, mut metadata_bytes) = (HashMap::new(), Vec::new(), 0);
        let mut top_bytes = 0;
        for arena in layout.arenas() {
            top_bytes += walker.walk(arena + u64::from(layout.arena_heap), &mut blocks)?;
            let (mut own, mut window) = (Vec::new(), Window::new(target));
            walker.walk(arena + u64::from(layout.arena_metadata), &mut own)?;
            for block in own {
                if block.kind == Kind::Used {
                    metadata_bytes += length(&block.extent);
                    let slab = Slab::read(&mut window, layout, &block.extent);
                    slabs.extend(slab.map(|it| (it.first & !u64::from(layout.slab_unit - 1), it)));
                }
                metadata.push(block.extent);
            }
        }
        let tables = walker.tables.iter().map(length);
        let metadata_bytes = tables.fold(metadata_bytes, u64::saturating_add).min(ADDRESS_LIMIT);
        metadata.extend(walker.tables);

        // What is read at different moments may overlap.
        blocks.sort_by_key(|it| it.extent.start);
        blocks.dedup_by(|high, low| high.extent.start < low.extent.end);
        let mut mappings = Mapped::read_all(target, layout)?;
        mappings.retain(|mapped| {
            let above =
                blocks.get(blocks.partition_point(|it| it.extent.end <= mapped.pages.start));
            above.is_none_or(|it| it.extent.start >= mapped.pages.end)
        });
        Ok(Self {
            blocks,
            mappings,
            slabs,
            unit: layout.slab_unit.into(),
            states: States { free: layout.state_free, gone: layout.state_gone },
            metadata: whole_pages(metadata),
            metadata_bytes,
            top_bytes,
            has_records: false,
            guarded: Vec::new(),
        })
    }

    /// The usable bytes of each block in use, in address order.
    pub fn live_in_heap(&self) -> impl Iterator<Item = Range<u64>> {
        self.blocks.iter().flat_map(|block| {
            let whole = (block.kind == Kind::Used).then(|| usable(&block.extent));
            let objects = self.objects(block).filter(|&(_, is_live)| is_live);
            whole.into_iter().chain(objects.map(|(object, _)| object))
        })
    }

    pub fn live_mappings(&self) -> impl Iterator<Item = Range<u64>> {
        self.mappings.iter().map(|it| it.payload..it.pages.end)
    }

    /// Those of the heap in address order, and then the mappings.
    pub fn parts(&self) -> impl Iterator<Item = (Range<u64>, Part)> {
        let in_heap = self.blocks.iter().map(|block| (block.extent.clone(), self.part(block)));
        in_heap.chain(self.mappings.iter().map(|it| {
            (it.pages.clone(), Part::Live { usable: it.payload..it.pages.end, is_mapping: true })
        }))
    }

    /// What a snapshot would hold.
    pub fn extents(&self) -> impl Iterator<Item = Extent> {
        let guarded = self.guarded.iter().map(|it| {
            let start = it.bytes.start.saturating_sub(GRANULE);
            Extent { start, size: it.bytes.end - start, kind: snapshot::Kind::Mapping }
        });
        let parts = self.parts().map(|(range, part)| {
            let size = length(&range);
            let kind = match part {
                Part::Live { is_mapping: true, .. } => snapshot::Kind::Mapping,
                Part::Live { .. } => snapshot::Kind::Used,
                Part::Cached => {
                    snapshot::Kind::Slab { object_size: size - GRANULE, capacity: 1, live: 0 }
                }
                Part::Objects { size, capacity, live, .. } => {
                    snapshot::Kind::Slab { object_size: size, capacity, live }
                }
                Part::Hole { returned, .. } => snapshot::Kind::Hole { returned },
            };
            Extent { start: range.start, size, kind }
        });
        parts.chain(guarded)
    }

    /// The pages of blocks, holes and mappings, disjoint and rising.
    pub fn pages(&self) -> Vec<Range<u64>> {
        whole_pages(self.ranges())
    }

    /// Their exact bytes, in no order.
    pub fn ranges(&self) -> Vec<Range<u64>> {
        let mut ranges = Vec::new();
        self.blocks.iter().for_each(|it| target::append(&mut ranges, it.extent.clone()));
        ranges.extend(self.mappings.iter().map(|it| it.pages.clone()));
        ranges.extend(self.guarded.iter().map(|it| it.room.clone()));
        ranges
    }

    fn part(&self, block: &Block) -> Part {
        match block.kind {
            Kind::Used => Part::Live { usable: usable(&block.extent), is_mapping: false },
            Kind::Hole { returned, idle } => Part::Hole { returned, idle },
            Kind::Cached => {
                let (mut size, mut capacity, mut live) = (0, 0, 0);
                for (object, is_live) in self.objects(block) {
                    (size, capacity, live) =
                        (length(&object), capacity + 1, live + u64::from(is_live));
                }
                let unit = self.unit_of(block);
                if capacity == 0 {
                    Part::Cached
                } else {
                    Part::Objects { unit, size, capacity, live }
                }
            }
        }
    }

    fn unit_of(&self, block: &Block) -> u64 {
        (block.extent.start + HEADER) & !(self.unit - 1)
    }

    /// A slab's objects that lie in `block`, and whether each is live.
    fn objects(&self, block: &Block) -> impl Iterator<Item = (Range<u64>, bool)> {
        let slab = (block.kind == Kind::Cached).then(|| self.slabs.get(&self.unit_of(block)));
        let (room, States { free, gone }) = (usable(&block.extent), self.states);
        slab.flatten().into_iter().flat_map(move |slab| {
            let first = room.start.saturating_sub(slab.first).div_ceil(slab.size) as usize;
            let end = (room.end.saturating_sub(slab.first) / slab.size) as usize;
            let states = slab.states.iter().enumerate().take(end).skip(first);
            states.filter(move |&(_, &state)| state != gone).map(move |(index, &state)| {
                let start = slab.first + index as u64 * slab.size;
                (start..start + slab.size, state < free)
            })
        })
    }
}

fn usable(extent: &Range<u64>) -> Range<u64> {
    extent.start + HEADER..extent.end
}

pub fn whole_pages(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    let (page, mut pages) = (target::page_size(), Vec::new());
    ranges.sort_by_key(|it| it.start);
    for range in ranges {
        target::append(&mut pages, range.start & !(page - 1)..range.end.next_multiple_of(page));
    }
    pages
}

impl Slab {
    /// None unless this block of metadata is a descriptor. No other has a salted address.
    fn read(window: &mut Window, layout: &Layout, block: &Range<u64>) -> Option<Self> {
        let (start, unit) = (block.start + HEADER, u64::from(layout.slab_unit));
        let states = start + u64::from(layout.slab_states);
        let head = window.bytes(start..states.min(block.end))?;
        let short = |offset: u16| field(head, offset.into()).map(u16::from_ne_bytes).map(u64::from);
        let (size, capacity) = (short(layout.slab_size)?, short(layout.slab_capacity)?);
        let salted = u64::from_ne_bytes(field(head, layout.slab_first.into())?);
        let first = Some(salted.wrapping_add(layout.slab_salt)).filter(|&it| it < ADDRESS_LIMIT)?;
        if capacity == 0
            || size < GRANULE
            || first % unit + capacity * size > unit
            || states + capacity > block.end
        {
            return None;
        }
        Some(Self { first, size, states: window.bytes(states..states + capacity)?.into() })
    }
}

impl Mapped {
    fn read_all(target: &dyn Target, layout: &Layout) -> Result<Vec<Self>> {
        const DAMAGED: &str = "the allocator's list of mappings is damaged";
        let count = target.word(layout.mapping_count.0).context(DAMAGED)?;
        ensure!(count <= MOST_MAPPINGS, DAMAGED);
        let stride = usize::from(layout.mapping_stride).max(1);
        let mut entries = vec![0; count as usize * stride];
        target.read(layout.mappings.0, &mut entries).context(DAMAGED)?;
        // An entry that is being moved may be half of one and half of another.
        let mapped = |entry| {
            let word = |offset: u16| field(entry, offset.into()).map(u64::from_ne_bytes);
            let pages = word(layout.mapping_start)?..word(layout.mapping_end)?;
            let payload = word(layout.mapping_payload)?;
            (pages.contains(&payload) && pages.end < ADDRESS_LIMIT)
                .then_some(Self { pages, payload })
        };
        let mut all: Vec<_> = entries.chunks(stride).filter_map(mapped).collect();
        all.sort_by_key(|it| it.pages.start);
        all.dedup_by(|high, low| high.pages.start < low.pages.end);
        Ok(all)
    }
}
