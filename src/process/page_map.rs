//! From an address to its slab: one entry for each 16 KiB.
//!
//! A table covers 4 GiB, indexed by the low 32 bits of the address. The static *home* table covers
//! the 4 GiB from the first slab's neighbourhood upwards; other tables are mapped when needed.

use crate::backing;
use crate::os::memory;
use crate::slab::{SLAB_UNIT, Slab, SlabRef};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

const SPAN: usize = 1 << 32;
const ENTRIES: usize = SPAN / SLAB_UNIT;
const FAR_BUCKETS: usize = 64;

/// An entry is a slab's key minus `origin()`, so an empty one leads to `HOME.blank`,
/// which reads as a slab that no thread owns.
#[repr(C, align(64))]
struct Table {
    /// The lowest address covered.
    start: AtomicUsize,
    next: AtomicPtr<Table>,
    padding: [usize; 6],
    blank: [usize; size_of::<Slab>() / size_of::<usize>()],
    entries: [AtomicUsize; ENTRIES],
}

// SAFETY: all zeroes is a table with no entries.
static HOME: Table = unsafe { core::mem::zeroed() };
static FAR: [AtomicPtr<Table>; FAR_BUCKETS] =
    [const { AtomicPtr::new(core::ptr::null_mut()) }; FAR_BUCKETS];

impl Table {
    #[inline(always)]
    fn entry(&self, address: usize) -> &AtomicUsize {
        &self.entries[address as u32 as usize / SLAB_UNIT]
    }

    #[inline(always)]
    fn slab(&self, address: usize) -> Option<SlabRef> {
        let entry = self.entry(address).load(Acquire);
        // SAFETY: an entry that is not empty leads to a descriptor.
        (entry != 0).then(|| unsafe { SlabRef::from_key(opaque(origin().wrapping_add(entry))) })
    }

    #[inline(always)]
    fn covers(&self, address: usize) -> bool {
        address.wrapping_sub(self.start.load(Relaxed)) < SPAN
    }
}

#[inline(always)]
fn origin() -> usize {
    &raw const HOME.entries as usize
}

/// Keeps the compiler from forming an address a second time with another offset.
#[inline(always)]
fn opaque(mut address: usize) -> usize {
    // SAFETY: does nothing.
    unsafe {
        core::arch::asm!("/* {} */", inout(reg) address, options(pure, nomem, nostack, preserves_flags))
    };
    address
}

/// The slab of `address` if it is in the home table. Otherwise this is `blank`, or the descriptor
/// of an unrelated slab that may be released at any moment: ask it only whether it has an object at
/// that very address, and then whether this thread owns it.
#[inline(always)]
pub fn guess(address: usize) -> SlabRef {
    // Only x86-64 keeps those two reads in order for free.
    if !cfg!(target_arch = "x86_64") && !HOME.covers(address) {
        // SAFETY: this leads to `blank`.
        return unsafe { SlabRef::from_key(origin()) };
    }
    // SAFETY: the index is within the table, and descriptors live in memory that is never unmapped.
    unsafe {
        let entries: *const AtomicUsize = opaque(origin()) as _;
        let entry = (*entries.add(address as u32 as usize / SLAB_UNIT)).load(Relaxed);
        SlabRef::from_key((entries as usize).wrapping_add(entry))
    }
}

#[inline(always)]
fn table_for(address: usize) -> Option<&'static Table> {
    if HOME.covers(address) {
        return Some(&HOME);
    }
    let mut link = &FAR[address / SPAN % FAR_BUCKETS];
    loop {
        // SAFETY: tables are never unmapped.
        let table = unsafe { link.load(Acquire).as_ref() }?;
        if table.covers(address) {
            return Some(table);
        }
        link = &table.next;
    }
}

/// The slab whose memory holds `address`.
#[inline(always)]
pub fn find(address: usize) -> Option<SlabRef> {
    table_for(address)?.slab(address)
}

/// The same, or None if the home table does not cover `address`.
#[inline(always)]
pub fn find_at_home(address: usize) -> Option<SlabRef> {
    HOME.covers(address).then(|| HOME.slab(address))?
}

/// Proof of holding the central lock, under which the map changes.
pub struct Writer {
    home_is_placed: bool,
}

impl Writer {
    pub const fn new() -> Self {
        Self { home_is_placed: false }
    }

    /// False, with nothing entered, if there is no memory for a table.
    pub fn insert(&mut self, slab: SlabRef, heap_start: usize) -> bool {
        if !core::mem::replace(&mut self.home_is_placed, true) {
            let start = heap_start.max(slab.memory().end.saturating_sub(SPAN / 2));
            HOME.start.store(start / SLAB_UNIT * SLAB_UNIT, Relaxed);
        }
        let covered = |unit| table_for(unit).is_some() || add_table(unit).is_some();
        let possible = slab.memory().step_by(SLAB_UNIT).all(covered);
        if possible {
            set(slab, slab.key().wrapping_sub(origin()));
        }
        possible
    }

    pub fn remove(&mut self, slab: SlabRef) {
        set(slab, 0);
    }
}

fn set(slab: SlabRef, entry: usize) {
    for unit in slab.memory().step_by(SLAB_UNIT) {
        if let Some(table) = table_for(unit) {
            table.entry(unit).store(entry, Release);
        }
    }
}

#[cold]
fn add_table(address: usize) -> Option<()> {
    let pointer =
        backing::map(0, size_of::<Table>().next_multiple_of(memory::page_size()))? as *mut Table;
    // SAFETY: fresh pages are zero, which is a table with no entries.
    let table = unsafe { &*pointer };
    let bucket = &FAR[address / SPAN % FAR_BUCKETS];
    table.start.store(address / SPAN * SPAN, Relaxed);
    table.next.store(bucket.load(Relaxed), Relaxed);
    bucket.store(pointer, Release);
    Some(())
}
