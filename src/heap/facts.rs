//! How a heap is read from outside the process.

use super::block::{GRANULE, HEADER, Kind, SEAL_BIT};
use super::idle::{LINK_GRANULES, Word};
use super::region::Region;
use super::{Heap, Source};
use crate::fact::Fact;
use core::mem::offset_of;

// The command knows these, and the block map's pairs of bits. A change needs a new version of the
// description.
const _: () = assert!(GRANULE == 16 && HEADER == 8 && LINK_GRANULES == 2 && SEAL_BIT == 8);

impl<S: Source> Heap<S> {
    pub const FACTS: &[Fact] = &[
        Fact::number("heap_regions", offset_of!(Self, regions)),
        Fact::number("region_next", offset_of!(Region, next)),
        Fact::number("region_headers", offset_of!(Region, tiles.blocks.headers)),
        Fact::number("region_first", offset_of!(Region, tiles.blocks.first)),
        Fact::number("region_end", offset_of!(Region, tiles.blocks.end)),
        Fact::number("region_map", offset_of!(Region, tiles.map.starts.words.items)),
        Fact::number("region_page", offset_of!(Region, tiles.idle.page)),
        Fact::number("region_idle", offset_of!(Region, tiles.idle.bits.items)),
        Fact::number("region_table_start", offset_of!(Region, table.start)),
        Fact::number("region_table_end", offset_of!(Region, table.end)),
        Fact::number("idle_stride", size_of::<Word>()),
        Fact::number("idle_bits", offset_of!(Word, idle)),
        Fact::number("header_used", Kind::Used.header(0) as usize),
        Fact::number("header_cached", Kind::Cached.header(0) as usize),
        Fact::number("header_fence", Kind::Fence.header(0) as usize),
    ];
}
