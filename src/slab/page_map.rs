//! From an address to its slab.
//!
//! The fast path reads a direct-mapped table, in which addresses count modulo 16 GiB. A slab whose
//! entry there is taken, or that has been dissolved, is in a tree with a leaf for each GiB, modulo
//! 32 TiB. So an entry may be that of a slab elsewhere, which asking it for an object finds out.

use super::descriptor::{SlabRef, UNIT};
use crate::os::memory;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

const DIRECT: usize = 1 << 20;
const FAN_OUT: usize = 1 << 16;
const BRANCHES: usize = 1 << 15;

type Leaf = [AtomicUsize; FAN_OUT];

/// Entries are the distances of slabs' keys from `direct`. So a zero leads to `blank`, a slab with no
/// objects.
#[repr(C, align(64))]
struct Map {
    blank: [AtomicUsize; 8],
    direct: [AtomicUsize; DIRECT],
    root: [AtomicPtr<Leaf>; BRANCHES],
}

// SAFETY: all zeroes is a map with no entries.
static MAP: Map = unsafe { core::mem::zeroed() };

#[inline(always)]
fn origin() -> usize {
    &raw const MAP.direct as usize
}

#[inline(always)]
fn direct(address: usize) -> &'static AtomicUsize {
    &MAP.direct[address / UNIT % DIRECT]
}

fn branch(address: usize) -> &'static AtomicPtr<Leaf> {
    &MAP.root[address / UNIT / FAN_OUT % BRANCHES]
}

fn in_tree(address: usize) -> Option<&'static AtomicUsize> {
    // SAFETY: leaves are never unmapped.
    unsafe { branch(address).load(Acquire).as_ref() }.map(|leaf| &leaf[address / UNIT % FAN_OUT])
}

#[inline(always)]
fn read(entry: &AtomicUsize) -> SlabRef {
    // SAFETY: an entry leads to `blank`, or to a descriptor in memory that is never unmapped.
    unsafe { SlabRef::from_key(origin().wrapping_add(entry.load(Acquire))) }
}

/// Most likely the slab that covers `address`. Any other has no object there.
#[inline(always)]
pub fn guess(address: usize) -> SlabRef {
    #[cfg(all(target_arch = "x86_64", not(loom)))]
    // SAFETY: `read(direct(address))`, whose load the compiler would not fold into the addition.
    unsafe {
        let key;
        core::arch::asm!("add {0}, [{0} + {1} * 8]", inout(reg) origin() => key,
            in(reg) address / UNIT % DIRECT, options(nostack, readonly, pure));
        SlabRef::from_key(key)
    }
    #[cfg(not(all(target_arch = "x86_64", not(loom))))]
    read(direct(address))
}

/// The slab at `address`. Unless the caller has one of its objects, it may go at any moment.
#[inline(always)]
pub fn find(address: usize) -> Option<SlabRef> {
    let covers = |slab: &SlabRef| slab.covers(address);
    Some(guess(address)).filter(covers).or_else(|| in_tree(address).map(read).filter(covers))
}

fn claim(entry: &AtomicUsize, slab: SlabRef) -> bool {
    entry.compare_exchange(0, slab.key().wrapping_sub(origin()), AcqRel, Relaxed).is_ok()
}

/// False if there is no memory for a leaf, or the slab's entry is taken.
fn claim_in_tree(slab: SlabRef) -> bool {
    in_tree(slab.start()).or_else(|| add_leaf(slab.start())).is_some_and(|entry| claim(entry, slab))
}

/// False if neither the table nor the tree has room.
pub(super) fn insert(slab: SlabRef) -> bool {
    static IS_ADVISED: AtomicBool = AtomicBool::new(false);
    if !IS_ADVISED.load(Relaxed) {
        // Where huge pages are on for everything, one entry would back 2 MiB.
        memory::advise_huge(
            memory::pages_within(origin()..origin() + size_of_val(&MAP.direct)),
            false,
        );
        IS_ADVISED.store(true, Relaxed);
    }
    // The remains of a dissolved slab are not in the way, as the whole unit is free.
    claim(direct(slab.start()), slab) || claim_in_tree(slab)
}

/// Takes a slab off the fast path before heap blocks come to lie among its remains: freeing one of
/// those would read a descriptor that can go at any moment. False if the tree has no room.
pub(super) fn demote(slab: SlabRef) -> bool {
    let direct = direct(slab.start());
    read(direct) != slab
        || claim_in_tree(slab) && {
            direct.store(0, Release);
            true
        }
}

pub(super) fn remove(slab: SlabRef) {
    let direct = Some(direct(slab.start())).filter(|&entry| read(entry) == slab);
    direct.or_else(|| in_tree(slab.start())).inspect(|entry| entry.store(0, Release));
}

#[cold]
fn add_leaf(address: usize) -> Option<&'static AtomicUsize> {
    let leaf = memory::map(0, size_of::<Leaf>())?;
    // The loser of a race leaves its leaf untouched, which costs no memory.
    let _ = branch(address).compare_exchange(
        core::ptr::null_mut(),
        leaf as *mut Leaf,
        Release,
        Relaxed,
    );
    in_tree(address)
}
