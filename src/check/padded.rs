//! Checked blocks in the heap. Each lies in a larger block, after a record of itself.
//!
//! ```text
//! | stack, thread | slack, offset, family, freed, seal | redzone | the program's bytes | redzone |
//! ```
//!
//! `cli/src/live/record.rs` reads the record too.

use super::block::{Block, Family, Request};
use super::stacks::{self, Event};
use crate::process::{self, Call, observer};
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

pub const RECORD: usize = size_of::<[AtomicU64; 2]>();
/// The usual distance from the outer block's start to the program's bytes.
const OFFSET: usize = 2 * RECORD;
const LEAST_TAIL: usize = 32;
const FREED: u64 = 1 << 40;

/// # Safety
/// A block of the process allocator must start here, and stay.
#[inline(always)]
unsafe fn record(start: usize) -> &'static [AtomicU64; 2] {
    // SAFETY: every such block has room for it, and the alignment.
    unsafe { &*(start as *const _) }
}

/// Tells a record from whatever else may be there.
#[inline(always)]
fn seal(start: usize, origin: u64, shape: u64) -> u64 {
    let mix =
        |sum: u64, word: u64| (sum.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mix(mix(start as u64, origin), shape & (FREED - 1)) | 1 << 63) & !(2 * FREED - 1)
}

#[inline(never)]
pub fn allocate(request: Request, allocated: Event) -> Option<NonNull<u8>> {
    stacks::set_busy(true);
    let block = observer::unsampled(|| allocate_and_record(request, allocated));
    stacks::set_busy(false);
    block
}

#[inline(always)]
fn allocate_and_record(request: Request, allocated: Event) -> Option<NonNull<u8>> {
    let Request { size, align, family, .. } = request;
    let offset = align.max(OFFSET);
    let start = process::allocate(size.checked_add(offset + LEAST_TAIL)?, align)?;
    let (usable, start) = (process::usable_size(start), start.as_ptr() as usize);
    let room = start + RECORD..start + usable;
    let block = Block { room, address: start + offset, size, family, allocated, is_guarded: false };
    write(&block);
    block.pointer()
}

/// Writes the redzones and the record of a block that is new, or has shrunk.
#[inline(always)]
pub fn write(block: &Block) {
    block.fill_redzones();
    write_record(block);
}

#[inline(always)]
pub fn write_record(block: &Block) {
    let Block { ref room, address, size, family, allocated, .. } = *block;
    let start = room.start - RECORD;
    let slack = (room.end - address - size).min(u32::MAX as usize);
    let origin = allocated.packed();
    let offset = (address - start).checked_ilog2().unwrap_or(0);
    let shape = slack as u64 | u64::from(offset) << 32 | (family as u64) << 38;
    // SAFETY: the record precedes the room.
    let [first, second] = unsafe { record(start) };
    first.store(origin, Relaxed);
    second.store(shape | seal(start, origin, shape), Release);
}

/// What lies in the block of the process allocator over `outer`, and whether it has been freed. None
/// if its record is damaged, or not written yet.
///
/// # Safety
/// The outer block must be in use.
#[inline(always)]
pub unsafe fn read(outer: Range<usize>) -> Option<(Block, bool)> {
    // SAFETY: passed on to the caller.
    let [first, second] = unsafe { record(outer.start) };
    let (shape, origin) = (second.load(Acquire), first.load(Relaxed));
    (shape & !(2 * FREED - 1) == seal(outer.start, origin, shape)).then_some(())?;
    let offset = 1 << (shape >> 32 & 63);
    let block = Block {
        room: outer.start + RECORD..outer.end,
        address: outer.start.checked_add(offset)?,
        size: outer.len().checked_sub(offset)?.checked_sub(shape as u32 as usize)?,
        family: *[Family::Malloc, Family::New, Family::NewArray].get((shape >> 38 & 3) as usize)?,
        allocated: Event { stack: (origin >> 32) as u32, thread: origin as u32 },
        is_guarded: false,
    };
    Some((block, shape & FREED != 0))
}

/// The program's block at `address`, if it is of the commonest kind. Takes no lock.
#[inline(always)]
pub fn recognise(address: usize) -> Option<Block> {
    let start = address.wrapping_sub(OFFSET);
    // SAFETY: the allocator knows the block.
    match unsafe { read(start..start + process::recognise(start)?) } {
        Some((block, false)) if block.address == address => Some(block),
        _ => None,
    }
}

/// False if it had been freed already.
#[inline(always)]
pub fn mark_freed(block: &Block) -> bool {
    // SAFETY: the record precedes the room.
    let [_, second] = unsafe { record(block.room.start - RECORD) };
    second.fetch_or(FREED, AcqRel) & FREED == 0
}

#[inline(always)]
pub fn release(block: &Block) {
    let start = block.room.start - RECORD;
    // SAFETY: the record precedes the room.
    let [_, second] = unsafe { record(start) };
    stacks::set_busy(true);
    second.store(0, Relaxed);
    if let Some(outer) = NonNull::new(start as *mut u8) {
        process::free(outer, Call::Free);
    }
    stacks::set_busy(false);
}
