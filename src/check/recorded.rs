//! Blocks that only say where they were allocated, for `MYMALLOC_LEAKS`. They have a [`padded`] block's
//! record and no redzones. Each starts out cleared, so that no pointer of its last owner's hides a leak.
//!
//! ```text
//! | record | the program's bytes |
//! ```

use super::block::{self, Block, Family, Request};
use super::padded::{self, RECORD};
use super::perturb;
use super::stacks::Event;
use crate::class::Class;
use crate::os::{discard, memory};
use crate::process::local::{self, OWN};
use crate::process::{self, Call, observer};
use core::ops::Range;
use core::ptr::NonNull;

/// Of what `realloc` adds, so many whole pages are returned rather than written: they may never be used.
const LEAST_DISCARDED: usize = 1 << 20;

/// Even an empty block has a byte, or its address would be that of the next.
#[inline(always)]
fn outer_size(size: usize, offset: usize) -> Option<usize> {
    size.max(1).checked_add(offset)
}

#[inline(always)]
fn record(outer: NonNull<u8>, offset: usize, size: usize, family: Family, allocated: Event) {
    let usable = process::try_usable_size(outer).unwrap_or_else(|| process::usable_size(outer));
    let start = outer.addr().get();
    let (room, address) = (start + RECORD..start + usable, start + offset);
    padded::write_record(&Block { room, address, size, family, allocated, is_guarded: false });
}

/// The fast paths are closed to the program, but not to us.
#[inline(always)]
fn from_cache(size: usize) -> Option<NonNull<u8>> {
    let outer = local::pop(Class::of_small(size)?, 1)?;
    // SAFETY: the object is new, and at least this long.
    unsafe { outer.write_bytes(0, size) };
    Some(outer)
}

#[inline(always)]
pub fn allocate(request: Request, allocated: Event) -> Option<NonNull<u8>> {
    let Request { size, align, zeroed, family } = request;
    let offset = align.max(RECORD);
    let whole = outer_size(size, offset)?;
    let cached = if offset == RECORD { from_cache(whole) } else { None };
    let outer =
        cached.or_else(|| observer::unsampled(|| process::allocate_zeroed(whole, offset)))?;
    record(outer, offset, size, family, allocated);
    // SAFETY: the block lies within the outer one.
    let block = unsafe { outer.add(offset) };
    if !zeroed {
        // SAFETY: it is new.
        unsafe { perturb::fill_fresh(block, 0, Some(size)) };
    }
    Some(block)
}

/// The block that the program holds at `address`.
#[inline(always)]
pub fn find(address: usize) -> Option<Block> {
    let start = address.wrapping_sub(RECORD);
    let usual = process::recognise(start).map(|usable| start..start + usable);
    let outer =
        usual.or_else(|| process::block_around(address).filter(|it| it.1).map(|it| it.0))?;
    // SAFETY: the outer block is in use.
    unsafe { padded::read(outer) }.map(|(block, _)| block).filter(|it| it.address == address)
}

/// False if [`free`] has to see to it. The cache checks the outer block as it would any other.
#[inline(always)]
pub fn try_free(address: usize) -> bool {
    perturb::freed().is_none()
        && observer::interval() == 0
        && process::try_free::<OWN>(address.wrapping_sub(RECORD) as *mut u8)
}

fn outer(block: &Block) -> Option<NonNull<u8>> {
    NonNull::new((block.room.start - RECORD) as *mut u8)
}

pub fn free(block: &Block, call: Call) {
    observer::freeing(block.address);
    if let Some(value) = perturb::freed() {
        // SAFETY: the program is giving the block up.
        unsafe { block::fill(block.bytes(), value) };
    }
    outer(block).inspect(|&outer| process::free(outer, call));
}

/// A block with a wider alignment keeps its distance from the record.
pub fn reallocate(block: &Block, size: usize, allocated: Event) -> Option<NonNull<u8>> {
    let old = outer(block)?;
    let offset = block.address - old.addr().get();
    let whole = outer_size(size, offset)?;
    observer::freeing(block.address);
    let outer = process::try_reallocate(old, whole)
        .or_else(|| observer::unsampled(|| process::reallocate(old, whole)))?;
    record(outer, offset, size, Family::Malloc, allocated);
    // SAFETY: the block lies within the outer one, and what is beyond its old size is new.
    unsafe {
        let resized = outer.add(offset);
        clear(resized.addr().get() + block.size.min(size)..resized.addr().get() + size);
        perturb::fill_fresh(resized, block.size, Some(size));
        Some(resized)
    }
}

/// # Safety
/// The bytes must be writable, and their contents unwanted.
unsafe fn clear(bytes: Range<usize>) {
    let pages = memory::pages_within(bytes.clone());
    // SAFETY: passed on to the caller.
    unsafe {
        let last = || pages.end - memory::page_size();
        if pages.len() >= LEAST_DISCARDED
            && discard::discard(pages.clone(), last(), || false).is_ok()
        {
            block::fill(bytes.start..pages.start, 0);
            block::fill(pages.end..bytes.end, 0);
        } else {
            block::fill(bytes, 0);
        }
    }
}
