//! From an address to its slab.
//!
//! The fast path reads a direct-mapped table. The first is small, so that a small process commits
//! little. When two slabs want one entry of it, it is copied to a large one, in which addresses count
//! modulo 16 GiB. A slab whose entry is taken even there, or that has been dissolved, is in a tree.
//! So an entry may be that of a slab elsewhere, which asking it for an object finds out.

use super::descriptor::{SlabRef, UNIT};
use crate::os::memory;
use crate::sync::{Guard, Lock};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

pub(super) const SMALL: usize = if cfg!(loom) { 1 << 4 } else { 1 << 12 };
const LARGE: usize = if cfg!(loom) { 1 << 8 } else { 1 << 20 };
/// Three levels of this cover 128 TiB.
const FAN_OUT: usize = 1 << 11;

/// Entries are the distances of slabs' keys from `entries`. So a zero leads to `blank`, a slab with
/// no objects.
#[repr(C, align(64))]
struct Table<const LEN: usize> {
    blank: [AtomicUsize; 8],
    entries: [AtomicUsize; LEN],
}

/// The table in use. The mask is read first and written last, so it is never too wide.
#[repr(C, align(64))]
struct Direct {
    mask: AtomicUsize,
    entries: AtomicPtr<AtomicUsize>,
}

type Node = [AtomicUsize; FAN_OUT];

// SAFETY: all zeroes is a table with no entries.
static FIRST: Table<SMALL> = unsafe { core::mem::zeroed() };
static DIRECT: Direct = Direct {
    mask: AtomicUsize::new(SMALL - 1),
    entries: AtomicPtr::new((&raw const FIRST.entries).cast_mut().cast()),
};
static ROOT: Node = [const { AtomicUsize::new(0) }; _];
/// Held for any change while the table is the small one. Its holder has a pool's lock too, so a fork
/// never finds it held.
static COPYING: Lock<()> = Lock::new(());

fn table() -> &'static [AtomicUsize] {
    let entries = DIRECT.entries.load(Acquire).cast_const();
    let len = if entries == FIRST.entries.as_ptr() { SMALL } else { LARGE };
    // SAFETY: tables are never unmapped.
    unsafe { core::slice::from_raw_parts(entries, len) }
}

fn table_to_change() -> (&'static [AtomicUsize], Option<Guard<'static, ()>>) {
    let guard = (table().len() == SMALL).then(|| COPYING.lock());
    (table(), guard)
}

/// A place that can lead to a slab, and the address from which it counts.
#[derive(Clone, Copy)]
struct Slot(&'static AtomicUsize, usize);

impl Slot {
    #[inline(always)]
    fn direct(table: &'static [AtomicUsize], address: usize) -> Self {
        // SAFETY: the length is a power of two.
        let entry = unsafe { table.get_unchecked((address / UNIT) & (table.len() - 1)) };
        Self(entry, table.as_ptr() as usize)
    }

    /// Follows the tree down, letting `missing` supply the nodes that it lacks.
    fn in_tree(address: usize, missing: impl Fn(&AtomicUsize) -> Option<usize>) -> Option<Self> {
        let unit = address / UNIT;
        let leaf = [FAN_OUT * FAN_OUT, FAN_OUT].into_iter().try_fold(&ROOT, |node, span| {
            let link = &node[unit / span % FAN_OUT];
            let next =
                Some(link.load(Acquire)).filter(|&next| next != 0).or_else(|| missing(link))?;
            // SAFETY: nodes are never unmapped.
            Some(unsafe { &*(next as *const Node) })
        })?;
        Some(Self(&leaf[unit % FAN_OUT], FIRST.entries.as_ptr() as usize))
    }

    #[inline(always)]
    fn read(self) -> SlabRef {
        // SAFETY: an entry leads to a `blank`, or to a descriptor in memory that is never unmapped.
        unsafe { SlabRef::from_key(self.1.wrapping_add(self.0.load(Acquire))) }
    }

    fn claim(self, slab: SlabRef) -> bool {
        self.0.compare_exchange(0, slab.key().wrapping_sub(self.1), AcqRel, Relaxed).is_ok()
    }

    fn clear(self) {
        self.0.store(0, Release);
    }
}

/// Most likely the slab that covers `address`. Any other has no object there.
#[inline(always)]
pub fn guess(address: usize) -> SlabRef {
    #[cfg(all(target_arch = "x86_64", feature = "replace-operator-new", not(loom)))]
    // SAFETY: the loads below, which the compiler would not fold. The processor keeps their order.
    unsafe {
        let key;
        core::arch::asm!("and {1}, [rip + {2}]", "mov {0}, [rip + {2} + 8]", "add {0}, [{0} + {1} * 8]",
            out(reg) key, inout(reg) address / UNIT => _, sym DIRECT, options(nostack, readonly, pure));
        SlabRef::from_key(key)
    }
    #[cfg(not(all(target_arch = "x86_64", feature = "replace-operator-new", not(loom))))]
    {
        let index = (address / UNIT) & DIRECT.mask.load(Acquire);
        let entries = DIRECT.entries.load(Acquire);
        // SAFETY: the table has at least the entries that the mask allows.
        Slot(unsafe { &*entries.add(index) }, entries as usize).read()
    }
}

/// The slab at `address`. Unless the caller has one of its objects, it may go at any moment.
#[inline(always)]
pub fn find(address: usize) -> Option<SlabRef> {
    Some(guess(address)).filter(|slab| slab.covers(address)).or_else(|| search(address))
}

/// A guess also fails while the table is being replaced.
#[inline(never)]
fn search(address: usize) -> Option<SlabRef> {
    let covering = |slot: Slot| Some(slot.read()).filter(|slab| slab.covers(address));
    covering(Slot::direct(table(), address)).or_else(|| covering(Slot::in_tree(address, |_| None)?))
}

/// False if there is no memory for a node, or the slab's entry is taken.
fn claim_in_tree(slab: SlabRef) -> bool {
    let add_node = |link: &AtomicUsize| {
        let node = memory::map_table(size_of::<Node>())?;
        // The loser of a race leaves its node untouched, which costs no memory.
        Some(link.compare_exchange(0, node, AcqRel, Acquire).err().unwrap_or(node))
    };
    Slot::in_tree(slab.start(), add_node).is_some_and(|slot| slot.claim(slab))
}

/// Replaces the small table, which is left as it is for those who are reading it.
#[cold]
fn enlarge(small: &'static [AtomicUsize]) -> Option<&'static [AtomicUsize]> {
    // SAFETY: all zeroes is a table with no entries.
    let large = unsafe { &*(memory::map_table(size_of::<Table<LARGE>>())? as *const Table<LARGE>) };
    for entry in small.iter().filter(|entry| entry.load(Relaxed) != 0) {
        let slab = Slot(entry, small.as_ptr() as usize).read();
        Slot::direct(&large.entries, slab.start()).claim(slab);
    }
    DIRECT.entries.store(large.entries.as_ptr().cast_mut(), Release);
    DIRECT.mask.store(LARGE - 1, Release);
    Some(&large.entries)
}

/// False if neither the table nor the tree has room.
pub(super) fn insert(slab: SlabRef) -> bool {
    let (table, _guard) = table_to_change();
    // The remains of a dissolved slab are not in the way, as the whole unit is free.
    let claim = |table| Slot::direct(table, slab.start()).claim(slab);
    claim(table)
        || (table.len() == SMALL && enlarge(table).is_some_and(claim))
        || claim_in_tree(slab)
}

/// Takes a slab off the fast path before heap blocks come to lie among its remains: freeing one of
/// those would read a descriptor that can go at any moment. False if the tree has no room.
pub(super) fn demote(slab: SlabRef) -> bool {
    let (table, _guard) = table_to_change();
    let direct = Slot::direct(table, slab.start());
    direct.read() != slab || claim_in_tree(slab).then(|| direct.clear()).is_some()
}

pub(super) fn remove(slab: SlabRef) {
    let (table, _guard) = table_to_change();
    let direct = Some(Slot::direct(table, slab.start())).filter(|slot| slot.read() == slab);
    direct.or_else(|| Slot::in_tree(slab.start(), |_| None)).inspect(|slot| slot.clear());
}
