//! Frees that cross threads. The freeing thread marks the object at once, and tells the owner
//! later, with one atomic add for all that it freed in a slab.

use super::class::SLAB_UNIT;
use super::descriptor::{Slab, SlabRef};
use super::sync::{AtomicPtr, const_unless_loom};
use core::cell::Cell;
use core::ptr;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

const OUTBOX_SLOTS: usize = if cfg!(loom) { 1 } else { 256 };
/// An outbox is sent once it stands for this many bytes.
const OUTBOX_BYTES: usize = if cfg!(loom) { 32 } else { 256 << 10 };

/// The slabs of one owner that have returned objects to count. Any thread pushes; the holder of
/// the owner's shelf lock takes them all at once.
#[repr(align(64))]
pub struct Inbox(AtomicPtr<Slab>);

impl Inbox {
    const_unless_loom! {
        pub fn new() -> Self {
            Self(AtomicPtr::new(ptr::null_mut()))
        }
    }

    pub fn push(&self, slab: SlabRef) {
        let mut head = self.0.load(Relaxed);
        loop {
            slab.inbox_next.store(head, Relaxed);
            match self.0.compare_exchange_weak(head, slab.descriptor(), Release, Relaxed) {
                Ok(_) => return,
                Err(newer) => head = newer,
            }
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.load(Relaxed).is_null()
    }

    /// Each slab's link is read before the slab is yielded, as it may be pushed again right away.
    pub fn drain(&self) -> impl Iterator<Item = SlabRef> {
        let mut next = self.0.swap(ptr::null_mut(), Acquire);
        core::iter::from_fn(move || {
            let slab = SlabRef::from_descriptor(next)?;
            next = slab.inbox_next.load(Relaxed);
            Some(slab)
        })
    }
}

/// Tells a slab's owner of `count` returned objects. The slab may be gone when this returns.
pub fn send(slab: SlabRef, count: u32) {
    if slab.returned.fetch_add(count, AcqRel) == 0 {
        // Nobody counts `returned` before finding the slab in an inbox, so it is still alive.
        slab.owner().inbox.push(slab);
    }
}

struct Slot {
    slab: Cell<Option<SlabRef>>,
    count: Cell<u32>,
}

impl Slot {
    #[inline]
    fn send(&self) {
        if let Some(slab) = self.slab.take() {
            send(slab, self.count.take());
        }
    }
}

/// Counts not yet sent, by slab. Only the owning thread touches it.
pub struct Outbox {
    bytes: Cell<usize>,
    slots: [Slot; OUTBOX_SLOTS],
}

impl Outbox {
    pub const fn new() -> Self {
        Self {
            bytes: Cell::new(0),
            slots: [const { Slot { slab: Cell::new(None), count: Cell::new(0) } }; OUTBOX_SLOTS],
        }
    }

    #[inline(always)]
    fn slot(&self, slab: SlabRef) -> &Slot {
        &self.slots[slab.object(0) / SLAB_UNIT % OUTBOX_SLOTS]
    }

    /// Notes one returned object, unless that would call for sending anything.
    #[inline(always)]
    pub fn try_add(&self, slab: SlabRef) -> bool {
        let (slot, bytes) = (self.slot(slab), self.bytes.get() + slab.size());
        let is_quiet = slot.slab.get() == Some(slab) && bytes < OUTBOX_BYTES;
        if is_quiet {
            slot.count.set(slot.count.get() + 1);
            self.bytes.set(bytes);
        }
        is_quiet
    }

    /// Notes one returned object. True if it is time to flush.
    #[inline]
    pub fn add(&self, slab: SlabRef) -> bool {
        let slot = self.slot(slab);
        if slot.slab.get() != Some(slab) {
            slot.send();
            slot.slab.set(Some(slab));
        }
        slot.count.set(slot.count.get() + 1);
        self.bytes.set(self.bytes.get() + slab.size());
        self.bytes.get() >= OUTBOX_BYTES
    }

    pub fn flush(&self) {
        if self.bytes.replace(0) != 0 {
            self.slots.iter().for_each(Slot::send);
        }
    }

    /// Drops the counts, which keeps their slabs from ever being released.
    pub fn forget(&self) {
        for slot in &self.slots {
            slot.slab.set(None);
            slot.count.set(0);
        }
    }
}
