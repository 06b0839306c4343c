//! Checked blocks in pages of their own, which become inaccessible when they are freed. Those are a
//! mapping, or a slot of a span.
//!
//! ```text
//! | guard page | room, with the block at one end | guard page |
//! ```

use super::block::{Block, Request};
use super::listing;
use super::spans;
use super::stacks::Event;
use super::strict::{self, Lack};
use crate::backing;
use crate::inspect::pages::Map;
use crate::os::lock::Lock;
use crate::os::{memory, protect};
use crate::process::MAPPED_ABOVE;
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

const CHUNK: usize = 2 << 20;

/// By address, each with the call that freed it.
type Blocks = Map<usize, (Block, Option<Event>)>;

static BLOCKS: Lock<Option<Blocks>> = Lock::new(None);
/// The starts of closed rooms of one page, or zeroes. Using one again saves two system calls.
static SPARES: [AtomicUsize; 64] = [const { AtomicUsize::new(0) }; _];
/// Set once a page that should be inaccessible is not. No mapping is used again from then on.
static HAS_OPEN_PAGES: AtomicBool = AtomicBool::new(false);
/// How many mappings reach into each chunk of addresses, modulo their number. Most pointers and
/// faults are told from ours by this alone.
static CHUNKS: [AtomicU32; 4096] = [const { AtomicU32::new(0) }; _];
static MAPPED: AtomicUsize = AtomicUsize::new(0);

/// How many blocks the program holds, and how many have mappings of their own, freed or not.
pub fn counts() -> (usize, usize) {
    (MAPPED_ABOVE.get().1, MAPPED.load(Relaxed))
}

fn mapping(block: &Block) -> Range<usize> {
    block.room.start - memory::page_size()..block.room.end + memory::page_size()
}

fn is_in_span(room: &Range<usize>) -> bool {
    strict::is_on() && spans::has_slots_for(room.len())
}

fn chunks(pages: Range<usize>) -> impl Iterator<Item = &'static AtomicU32> {
    let chunks = (pages.start / CHUNK..pages.end.div_ceil(CHUNK)).take(CHUNKS.len());
    chunks.map(|chunk| &CHUNKS[chunk % CHUNKS.len()])
}

#[inline(always)]
pub fn may_cover(address: usize) -> bool {
    CHUNKS[address / CHUNK % CHUNKS.len()].load(Relaxed) != 0
}

/// # Safety
/// The pages must be ours.
unsafe fn open(pages: Range<usize>) -> bool {
    // SAFETY: passed on to the caller.
    unsafe { protect(pages, libc::PROT_READ | libc::PROT_WRITE) }.is_ok()
}

fn take_spare() -> Option<usize> {
    let take = |place: &AtomicUsize| Some(place.swap(0, Acquire)).filter(|&start| start != 0);
    SPARES.iter().filter(|place| place.load(Relaxed) != 0).find_map(take)
}

fn keep_spare(room: &Range<usize>) -> bool {
    let keep =
        |place: &AtomicUsize| place.compare_exchange(0, room.start, Release, Relaxed).is_ok();
    room.len() == memory::page_size()
        && !HAS_OPEN_PAGES.load(Relaxed)
        && SPARES.iter().filter(|place| place.load(Relaxed) == 0).any(keep)
}

fn take_mapping(len: usize) -> Option<usize> {
    let page = memory::page_size();
    let spare = (len == page).then(take_spare).flatten();
    let start = spare.or_else(|| Some(memory::reserve(len + 2 * page)? + page))?;
    // SAFETY: the mapping is ours alone. If it stays mapped, it is merely never used.
    unsafe {
        if !open(start..start + len) {
            let _ = memory::unmap(start - page..start + len + page);
            return None;
        }
    }
    MAPPED.fetch_add(1, Relaxed);
    Some(start)
}

fn take_slot(len: usize, most_protected: usize) -> Option<usize> {
    let mut unguarded = 0;
    let start = spans::take(len, most_protected, &mut unguarded);
    if unguarded != 0 {
        strict::count_unguarded(unguarded, Lack::Mappings);
    }
    start
}

/// A zeroed block, against the guard page above it, or else the one below. It has exactly the
/// alignment that is asked for. `most_protected` is for [`spans::take`].
#[inline(never)]
pub fn allocate(
    request: Request,
    allocated: Event,
    is_at_end: bool,
    most_protected: usize,
) -> Option<Block> {
    let (Request { size, align, family, .. }, page) = (request, memory::page_size());
    let len =
        size.max(1).checked_next_multiple_of(page).filter(|&len| len < 1 << 48 && align <= page)?;
    let take = || match is_in_span(&(0..len)) {
        true => take_slot(len, most_protected),
        false => take_mapping(len),
    };
    let start = backing::charged(len, take)?;
    let address = if is_at_end { (start + len - size) & !(align - 1) } else { start };
    let room = start..start + len;
    let block = Block { room, address, size, family, allocated, is_guarded: true };
    block.fill_redzones();
    let mut guard = BLOCKS.lock();
    let blocks = guard.get_or_insert_default();
    if blocks.try_reserve(1).is_err() {
        drop(guard);
        close(block.room.clone());
        give_back(&block);
        return None;
    }
    blocks.insert(address, (block.clone(), None));
    MAPPED_ABOVE.count(1, size);
    listing::add(&block);
    strict::count_held(allocated, 1);
    chunks(mapping(&block)).for_each(|count| _ = count.fetch_add(1, Relaxed));
    Some(block)
}

/// The block that starts at `address`, and the call that freed it.
#[inline(always)]
pub fn at(address: usize) -> Option<(Block, Option<Event>)> {
    may_cover(address).then(|| BLOCKS.lock().as_ref()?.get(&address).cloned())?
}

/// The same for any address in a mapping. A signal handler may ask.
#[cold]
pub fn around(address: usize) -> Option<(Block, Option<Event>)> {
    let blocks = (may_cover(address) && !BLOCKS.is_stuck()).then(|| BLOCKS.lock())?;
    blocks.as_ref()?.values().find(|(block, _)| mapping(block).contains(&address)).cloned()
}

/// Shows `visit` each block that the program holds.
pub fn each_live(mut visit: impl FnMut(&Block)) {
    let blocks = BLOCKS.lock();
    let all = blocks.iter().flat_map(Blocks::values);
    all.filter(|(_, freed)| freed.is_none()).for_each(|(block, _)| visit(block));
}

/// Notes the new size of a block that the program holds.
pub fn shrink(block: &Block) {
    let mut blocks = BLOCKS.lock();
    if let Some((old, None)) = blocks.as_mut().and_then(|blocks| blocks.get_mut(&block.address)) {
        block.fill_redzones();
        MAPPED_ABOVE.count(-1, old.size);
        MAPPED_ABOVE.count(1, block.size);
        listing::add(block);
        *old = block.clone();
    }
}

/// False if it had been freed already.
#[inline(never)]
pub fn mark_freed(address: usize, event: Event) -> bool {
    let mut blocks = BLOCKS.lock();
    let entry = blocks.as_mut().and_then(|blocks| blocks.get_mut(&address));
    let Some((block, freed @ None)) = entry else { return false };
    *freed = Some(event);
    listing::remove(address);
    MAPPED_ABOVE.count(-1, block.size);
    strict::count_held(block.allocated, -1);
    true
}

/// Takes away the pages of a block that is marked as freed.
#[inline(never)]
pub fn close(room: Range<usize>) {
    let close = if is_in_span(&room) { spans::close } else { memory::reserve_again };
    // SAFETY: the program has given them up. If this fails, a use after the free goes unnoticed.
    if !unsafe { close(room.clone()) } {
        HAS_OPEN_PAGES.store(true, Relaxed);
        if strict::is_on() {
            strict::count_unguarded(1, Lack::Refused);
        }
    }
    backing::refund(room.len());
}

/// Lets a program that has been warned go on with an access to `address`, in or beside `room`.
pub fn allow(address: usize, room: &Range<usize>) -> bool {
    let start = address & !(memory::page_size() - 1);
    let page = start..start + memory::page_size();
    HAS_OPEN_PAGES.store(true, Relaxed);
    // SAFETY: the page is ours.
    if is_in_span(room) { spans::open(page) } else { unsafe { open(page) } }
}

/// Ends a block that has been closed.
#[inline(never)]
pub fn release(address: usize) {
    let entry = BLOCKS.lock().as_mut().and_then(|blocks| blocks.remove(&address));
    let Some((block, _)) = &entry else { return };
    chunks(mapping(block)).for_each(|count| _ = count.fetch_sub(1, Relaxed));
    give_back(block);
}

fn give_back(block: &Block) {
    if is_in_span(&block.room) {
        // SAFETY: the room is closed, and nothing knows of it any more.
        return unsafe { spans::release(block.room.clone(), HAS_OPEN_PAGES.load(Relaxed)) };
    }
    MAPPED.fetch_sub(1, Relaxed);
    if !keep_spare(&block.room) {
        // SAFETY: the mapping is the block's alone. If it stays, it costs no memory.
        let _ = unsafe { memory::unmap(mapping(block)) };
    }
}

pub fn is_stuck() -> bool {
    BLOCKS.is_stuck() || spans::is_stuck()
}

pub fn hold_for_fork() {
    BLOCKS.hold_for_fork();
}

pub fn release_after_fork() {
    BLOCKS.release_after_fork();
}
