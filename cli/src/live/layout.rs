//! Where the allocator's data lies in the target, as its library's `abi/description.rs` says.

use std::num::NonZeroU16;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::{
    elf,
    modules::Module,
    refusal::Refusal,
    target::{self, ADDRESS_LIMIT, Target, field},
};

const VERSION: u64 = 1;
/// The type of the note that leads to the description.
const DESCRIBES: u32 = 2;
const MOST_BYTES: u64 = 64 << 10;
const DAMAGED: &str = "mymalloc's description of its heap is damaged";

/// Offsets, strides and counts, which are small, are `u16`, so that none can make a sum overflow or a
/// loop endless. A field that starts with the name of a structure is an offset in it.
#[derive(Deserialize)]
pub struct Layout {
    pub arenas: Address,
    pub arena_count: u16,
    pub arena_stride: u16,
    pub arena_heap: u16,
    pub arena_metadata: u16,
    pub arena_acquisitions: u16,
    /// The pointer to the lowest region.
    pub heap_regions: u16,

    pub region_next: u16,
    /// Where granule 0 would have its header, and the granules that blocks cover.
    pub region_headers: u16,
    pub region_first: u16,
    pub region_end: u16,
    /// The pointer to the block map.
    pub region_map: u16,
    /// The granules in a page, and the pointer to the bits of idle pages.
    pub region_page: u16,
    pub region_idle: u16,
    pub region_table_start: u16,
    pub region_table_end: u16,
    pub idle_stride: u16,
    pub idle_bits: u16,
    /// What a header has besides the length.
    pub header_used: u64,
    pub header_cached: u64,
    pub header_fence: u64,

    pub slab_unit: u32,
    /// The first object's address is stored less this.
    pub slab_salt: u64,
    pub slab_first: u16,
    pub slab_size: u16,
    pub slab_capacity: u16,
    pub slab_states: u16,
    /// Lower states are those of live objects.
    pub state_free: u8,
    pub state_gone: u8,

    pub mappings: Address,
    pub mapping_count: Address,
    pub mapping_acquisitions: Address,
    pub mapping_stride: u16,
    pub mapping_start: u16,
    pub mapping_payload: u16,
    pub mapping_end: u16,

    /// The first pool's counter.
    pub pool_acquisitions: Address,
    pub pool_count: u16,
    pub pool_stride: u16,

    pub peak_bytes: Address,
    pub returned_bytes: Address,
    pub system_calls: Address,
    pub mistakes: Address,
    pub threads: Address,
    pub threads_ever: Address,
    /// The checker's blocks that lie outside the heap.
    pub guarded_bytes: Address,
    pub guarded_blocks: Address,

    pub limit: Address,
    /// When a request first failed for that limit, or 0.
    pub limit_hit_ns: Address,
    pub policy: Address,
    pub slabs: Address,
    pub on_error: Address,
    pub check: Address,
    pub huge_pages: Address,
    pub background_purge: Address,

    pub request_kind: Address,
    pub request_argument: Address,
    pub request_ticket: Address,
    pub request_result: Address,
    pub request_answered: Address,
    /// The kind that asks for a trim.
    pub request_trim: u8,
    /// The code that a sleeping thread is sent to, or 0, and the function that it is to call.
    pub detour: Address,
    pub detour_task: Address,

    /// Older libraries lack it.
    #[serde(flatten)]
    pub profiler: Option<Profiler>,
    #[serde(flatten)]
    pub leak_facts: Option<LeakFacts>,
}

#[derive(Deserialize)]
pub struct LeakFacts {
    /// The bytes that are set under `MYMALLOC_LEAKS`, and in a forked child.
    pub leaks: Address,
    pub is_forked: Address,
    /// 1 if the library's module has nothing of the program's.
    pub is_own_file: u8,
    /// All that is kept about mappings, which includes the addresses of freed ones.
    pub mapping_variables: Address,
    pub mapping_variable_bytes: u16,
    /// Likewise the pages that are sampled to earn huge ones.
    pub huge_page_variables: Address,
    pub huge_page_variable_bytes: u16,
    /// A table of ours starts with this XOR its address, and then its length.
    pub table_tag: u64,
    /// A list: the start and end of a block and of its pages, and its origin.
    pub guarded_list: Address,
    /// The address of the recorded stacks, and their number; the frames in each, and where one may lie.
    pub stack_table: Address,
    pub stack_table_depth: u8,
    pub stack_table_ways: u8,
    /// The thread that waits to be scanned, as it was when it called `exit`.
    pub waiter_request: Address,
    pub waiter_thread: Address,
    pub waiter_thread_pointer: Address,
    pub waiter_stack_pointer: Address,
    pub waiter_registers: Address,
    pub waiter_register_count: u8,
}

/// A *list* is two words: the address of its entries, and their number.
#[derive(Deserialize)]
pub struct Profiler {
    /// The byte that is set while a request for samples waits, and that request's two words.
    pub request_samples: Address,
    pub request_interval: Address,
    pub request_until_ns: Address,
    /// 0 while no samples are taken.
    pub sampling_interval: Address,
    /// Dates. The first is 0 without samples, and the second unless a command asked for them.
    pub profile_since_ns: Address,
    pub profile_until_ns: Address,
    pub profile_interval: Address,
    /// How many peaks and forks there have been, and the date of the last peak.
    pub profile_peak: Address,
    pub profile_generation: Address,
    pub profile_peak_ns: Address,

    /// Lists of the addresses of pieces, but with the number of rows.
    pub whole_rows: Address,
    pub folded_rows: Address,
    pub piece_rows: NonZeroU16,
    pub row_stride: u16,
    pub row_stack: u16,
    pub row_site: u16,
    pub stack_frames: u16,
    pub stack_depth: u16,
    /// Above these, a frame has 1 more than the index of its module, or 0.
    pub frame_address_bits: u8,
    /// Or this number, for a script. Below is then a place in `script_names`, and last a line.
    pub frame_script: u64,
    pub frame_line_bits: u8,
    /// The frame that stands for those left out.
    pub frame_gap: u64,
    /// A list of bytes: for each function its name and its file, each ended by a NUL.
    pub script_names: Address,
    /// An amount, two of what is held, and the counts of peaks and forks when it was last used.
    pub site_total: u16,
    pub site_live: u16,
    pub site_at_peak: u16,
    pub site_peak: u16,
    pub site_generation: u16,
    pub held_all: u16,
    pub held_inherited: u16,
    /// Blocks are counted in parts, so many to each.
    pub amount_parts: u16,
    pub amount_bytes: u16,
    pub block_parts: NonZeroU16,

    /// The list of live samples. A key is a block's address inverted, or 0.
    pub samples: Address,
    pub sample_stride: u16,
    pub sample_key: u16,
    pub sample_is_folded: u16,
    pub sample_row: u16,

    /// The lists of segments of code, and of the bytes in which paths and build ids are ranges.
    pub modules: Address,
    pub module_texts: Address,
    pub module_stride: u16,
    pub module_addresses: u16,
    pub module_file_offset: u16,
    pub module_path: u16,
    pub module_build_id: u16,
    pub range_start: u16,
    pub range_end: u16,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "u64")]
pub struct Address(pub u64);

impl TryFrom<u64> for Address {
    type Error = &'static str;

    fn try_from(value: u64) -> Result<Self, Self::Error> {
        (value < ADDRESS_LIMIT).then_some(Self(value)).ok_or("no address is so high")
    }
}

impl Layout {
    /// Of the copies of the library that `suit`, that whose heap has been the largest.
    pub fn find(
        target: &dyn Target,
        modules: &[Module],
        suit: impl Fn(&Self) -> bool,
    ) -> Result<Self> {
        let (mut problem, mut found) = (Refusal::NotOnMymalloc.into(), Vec::new());
        for module in modules {
            for (address, bytes) in module.notes(target) {
                let ours: Vec<_> = elf::notes(&bytes).filter(|it| it.name == b"mymalloc").collect();
                let description = ours.iter().find(|it| it.kind == DESCRIBES).and_then(|note| {
                    let distance = i32::from_ne_bytes(field(note.data, 0)?);
                    Some(address.wrapping_add(note.offset).wrapping_add_signed(distance.into()))
                });
                match description.map(|address| Self::read(target, module, address)) {
                    Some(Ok(copy)) => found.extend(Some(copy).filter(|it| suit(&it.1))),
                    Some(Err(error)) => problem = error,
                    None if ours.is_empty() => {}
                    None => problem = Refusal::OtherLayout.into(),
                }
            }
        }
        found.into_iter().max_by_key(|&(peak, _)| peak).map(|(_, layout)| layout).ok_or(problem)
    }

    /// The peak of this copy's heap, and its layout.
    fn read(target: &dyn Target, module: &Module, address: u64) -> Result<(u64, Self)> {
        let read = |offset: u64, length: u64| {
            ensure!(module.range.contains(&address) && length <= MOST_BYTES, DAMAGED);
            let mut bytes = vec![0; length as usize];
            module.read(target, address + offset, &mut bytes).context(DAMAGED).map(|()| bytes)
        };
        let head: Vec<_> = target::words(&read(0, 24)?).collect();
        ensure!(head[0] == VERSION, Refusal::OtherLayout);
        let values = read(24, head[1].saturating_mul(8))?;
        let names = read(24 + values.len() as u64, head[2])?;
        let names = String::from_utf8_lossy(&names);
        let facts = names.split(' ').map(String::from).zip(target::words(&values).map(Value::from));
        let layout = Self::deserialize(Value::Object(Map::from_iter(facts)));
        let layout = layout.map_err(|_| Refusal::OtherLayout)?;
        // Requests are written there.
        let mailbox = [layout.request_kind, layout.request_argument, layout.request_ticket];
        let sampling = (layout.profiler.iter())
            .flat_map(|it| [it.request_samples, it.request_interval, it.request_until_ns]);
        ensure!(sampling.chain(mailbox).all(|it| module.range.contains(&it.0)), DAMAGED);
        ensure!(layout.slab_unit.is_power_of_two(), DAMAGED);
        Ok((target.word(layout.peak_bytes.0).context(DAMAGED)?, layout))
    }

    /// The address of each arena. One that is not in use is all zeros.
    pub fn arenas(&self) -> impl Iterator<Item = u64> {
        (0..self.arena_count.into())
            .map(|it: u64| self.arenas.0 + it * u64::from(self.arena_stride))
    }
}
