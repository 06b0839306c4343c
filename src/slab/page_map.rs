//! From an address to its slab.
//!
//! The fast path reads a direct-mapped table. The first is small, so that a small process commits
//! little. When two slabs want one entry of it, it is copied to a large one, in which addresses count
//! modulo 16 GiB. A slab whose entry is taken even there, or that has been dissolved, is in a tree.
//! So an entry may be that of a slab elsewhere, which asking it for an object finds out.

use super::descriptor::{SlabRef, Tag, UNIT};
use crate::class::Class;
use crate::hint::{cold_path, opaque};
use crate::os::memory;
use crate::sync::{Guard, Lock};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

pub(super) const SMALL: usize = if cfg!(loom) { 1 << 4 } else { 1 << 12 };
const LARGE: usize = if cfg!(loom) { 1 << 8 } else { 1 << 20 };
/// Three levels of this cover 128 TiB.
const FAN_OUT: usize = 1 << 11;

/// All that a thread needs to free an object of its own pool, so that it reads no descriptor.
#[repr(C, align(16))]
struct Slot {
    /// The first object's address, less its pool's salt. It is written last, and cleared first.
    tagged_first: AtomicUsize,
    /// The slab's key, above its class. 0 if there is none.
    slab: AtomicUsize,
}

/// The kernel gives out no address above the other 48 unasked.
const CLASS_BITS: u32 = u16::BITS;

/// Every `free` reads it, so nothing that is written lies in its line.
#[repr(align(64))]
struct Unshared(AtomicPtr<[Slot; LARGE]>);

type Node = [AtomicUsize; FAN_OUT];

// SAFETY: all zeroes is a table with no entries.
static FIRST: [Slot; SMALL] = unsafe { core::mem::zeroed() };
/// The large table, once there is one.
static SECOND: Unshared = Unshared(AtomicPtr::new(core::ptr::null_mut()));
static ROOT: Node = [const { AtomicUsize::new(0) }; _];
/// Held for any change while the table is the small one. Its holder has a pool's lock too, so a fork
/// never finds it held.
static COPYING: Lock<()> = Lock::new(());

#[inline(always)]
fn large_table() -> Option<&'static [Slot; LARGE]> {
    // SAFETY: tables are never unmapped.
    unsafe { SECOND.0.load(Acquire).as_ref() }
}

fn table() -> &'static [Slot] {
    large_table().map_or(&FIRST, |large| large)
}

fn table_to_change() -> (&'static [Slot], Option<Guard<'static, ()>>) {
    let guard = (table().len() == SMALL).then(|| COPYING.lock());
    (table(), guard)
}

impl Slot {
    #[inline(always)]
    fn of(table: &[Self], address: usize) -> &Self {
        let offset =
            (address / (UNIT / size_of::<Self>())) & (size_of_val(table) - size_of::<Self>());
        // SAFETY: the length is a power of two.
        unsafe { &*(opaque(table.as_ptr() as usize + offset) as *const Self) }
    }

    #[inline(always)]
    fn read(&self) -> Guess<'_> {
        Guess { slot: self, slab: self.slab.load(Acquire) }
    }

    fn claim(&self, slab: SlabRef) -> bool {
        let word = slab.key() << CLASS_BITS | slab.class().scaled();
        self.slab.compare_exchange(0, word, AcqRel, Relaxed).map(|_| self.tag(slab)).is_ok()
    }

    fn tag(&self, slab: SlabRef) {
        self.tagged_first.store(Tag::of(slab.pool()).apply(slab.first()), Release);
    }

    fn clear(&self) {
        self.tagged_first.store(0, Relaxed);
        self.slab.store(0, Release);
    }
}

/// An entry of the table: most likely that of the slab that covers an address.
#[derive(Clone, Copy)]
pub struct Guess<'a> {
    slot: &'a Slot,
    slab: usize,
}

impl Guess<'_> {
    /// Any but the right one has no object at the address.
    #[inline(always)]
    pub fn slab(self) -> Option<SlabRef> {
        // SAFETY: it is a descriptor's, whose memory is never unmapped.
        unsafe { SlabRef::from_key(self.slab >> CLASS_BITS) }
    }

    /// If `address` lies in the slab, and that is of the pool with this `tag`: its class, and how far
    /// the address is from its first object.
    #[inline(always)]
    pub fn own(self, address: usize, tag: &Tag) -> Option<(SlabRef, Class, usize)> {
        let mut offset = tag.apply(address);
        #[cfg(all(target_arch = "x86_64", not(loom)))]
        // SAFETY: the load below, which the compiler would not fold into the subtraction.
        unsafe {
            core::arch::asm!("sub {}, [{}]", inout(reg) offset, in(reg) &self.slot.tagged_first,
                options(nostack, readonly));
        }
        #[cfg(not(all(target_arch = "x86_64", not(loom))))]
        (offset = offset.wrapping_sub(self.slot.tagged_first.load(Relaxed)));
        // SAFETY: a slab keeps its entry from before any of its objects is out, so as the tag is
        // still its own, so was the word that was read before.
        (offset < UNIT).then(|| unsafe {
            (self.slab().unwrap_unchecked(), Class::from_scaled(self.slab as u16), offset)
        })
    }
}

#[inline(always)]
pub fn guess(address: usize) -> Guess<'static> {
    // With a branch, and not a select, the entry's address does not wait for a load. Where speculative
    // store bypass is off, all that follows a `free` waits for the addresses that it writes to.
    let slot = match large_table() {
        None => Slot::of(&FIRST, address),
        Some(large) => {
            cold_path();
            Slot::of(large, address)
        }
    };
    slot.read()
}

/// The slab at `address`. Unless the caller has one of its objects, it may go at any moment.
#[inline(always)]
pub fn find(address: usize) -> Option<SlabRef> {
    guess(address).slab().filter(|slab| slab.covers(address)).or_else(|| search(address))
}

#[inline(never)]
fn search(address: usize) -> Option<SlabRef> {
    // SAFETY: a leaf has the keys of descriptors, whose memory is never unmapped.
    let in_tree = unsafe { SlabRef::from_key(leaf(address, |_| None)?.load(Acquire)) };
    in_tree.filter(|slab| slab.covers(address))
}

/// Follows the tree down, letting `missing` supply the nodes that it lacks.
fn leaf(
    address: usize,
    missing: impl Fn(&AtomicUsize) -> Option<usize>,
) -> Option<&'static AtomicUsize> {
    let unit = address / UNIT;
    let node = [FAN_OUT * FAN_OUT, FAN_OUT].into_iter().try_fold(&ROOT, |node, span| {
        let link = &node[unit / span % FAN_OUT];
        let next = Some(link.load(Acquire)).filter(|&next| next != 0).or_else(|| missing(link))?;
        // SAFETY: nodes are never unmapped.
        Some(unsafe { &*(next as *const Node) })
    })?;
    Some(&node[unit % FAN_OUT])
}

/// False if there is no memory for a node, or the slab's entry is taken.
fn claim_in_tree(slab: SlabRef) -> bool {
    let add_node = |link: &AtomicUsize| {
        let node = memory::map_table(size_of::<Node>())?;
        // The loser of a race leaves its node untouched, which costs no memory.
        Some(link.compare_exchange(0, node, AcqRel, Acquire).err().unwrap_or(node))
    };
    let leaf = leaf(slab.start(), add_node);
    leaf.is_some_and(|leaf| leaf.compare_exchange(0, slab.key(), AcqRel, Relaxed).is_ok())
}

/// Replaces the small table, which is left as it is for those who are reading it.
#[cold]
fn enlarge() -> Option<&'static [Slot]> {
    let start = memory::map_table(LARGE * size_of::<Slot>())?;
    // SAFETY: all zeroes is a table with no entries.
    let large = unsafe { core::slice::from_raw_parts(start as *const Slot, LARGE) };
    for slab in FIRST.iter().filter_map(|slot| slot.read().slab()) {
        Slot::of(large, slab.start()).claim(slab);
    }
    SECOND.0.store(start as *mut _, Release);
    Some(large)
}

/// False if neither the table nor the tree has room.
pub(super) fn insert(slab: SlabRef) -> bool {
    let (table, _guard) = table_to_change();
    // The remains of a dissolved slab are not in the way, as the whole unit is free.
    let claim = |table| Slot::of(table, slab.start()).claim(slab);
    claim(table) || (table.len() == SMALL && enlarge().is_some_and(claim)) || claim_in_tree(slab)
}

/// Runs `change` on the slab's entry of the table. None if it is in the tree instead.
fn if_direct<T>(slab: SlabRef, change: impl FnOnce(&Slot) -> T) -> Option<T> {
    let (table, _guard) = table_to_change();
    Some(Slot::of(table, slab.start())).filter(|slot| slot.read().slab() == Some(slab)).map(change)
}

/// Follows a change of the slab's pool.
pub(super) fn retag(slab: SlabRef) {
    if_direct(slab, |slot| slot.tag(slab));
}

/// Takes a slab off the fast path before heap blocks come to lie among its remains: freeing one of
/// those would read a descriptor that can go at any moment. False if the tree has no room.
pub(super) fn demote(slab: SlabRef) -> bool {
    if_direct(slab, |slot| claim_in_tree(slab).then(|| slot.clear()).is_some()).unwrap_or(true)
}

pub(super) fn remove(slab: SlabRef) {
    if if_direct(slab, Slot::clear).is_none() {
        leaf(slab.start(), |_| None).inspect(|leaf| leaf.store(0, Release));
    }
}
