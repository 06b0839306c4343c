//! Frees that cross threads. The freeing thread marks the object at once, and tells the owner
//! later, with one atomic add for all that it freed in a slab.

use super::descriptor::{Slab, SlabRef};
use super::sync::{AtomicPtr, const_unless_loom};
use core::cell::Cell;
use core::ptr;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

const OUTBOX_SLOTS: usize = if cfg!(loom) { 1 } else { 64 };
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

/// Counts not yet sent, by slab. Only the owning thread touches it.
pub struct Outbox {
    bytes: Cell<usize>,
    slots: [Cell<(Option<SlabRef>, u32)>; OUTBOX_SLOTS],
}

impl Outbox {
    pub const fn new() -> Self {
        Self { bytes: Cell::new(0), slots: [const { Cell::new((None, 0)) }; OUTBOX_SLOTS] }
    }

    /// Notes one returned object. True if it is time to flush.
    #[inline(always)]
    pub fn add(&self, slab: SlabRef) -> bool {
        let hash = (slab.key() as u32).wrapping_mul(0x9E37_79B9) >> 24;
        let slot = &self.slots[hash as usize % OUTBOX_SLOTS];
        self.bytes.set(self.bytes.get() + slab.size());
        match slot.get() {
            (held, count) if held == Some(slab) => slot.set((held, count + 1)),
            (evicted, count) => {
                slot.set((Some(slab), 1));
                if let Some(evicted) = evicted {
                    send(evicted, count);
                }
            }
        }
        self.bytes.get() >= OUTBOX_BYTES
    }

    pub fn flush(&self) {
        if self.bytes.replace(0) != 0 {
            for slot in &self.slots {
                if let (Some(slab), count) = slot.take() {
                    send(slab, count);
                }
            }
        }
    }

    /// Drops the counts, which keeps their slabs from ever being released.
    pub fn forget(&self) {
        self.slots.iter().for_each(|slot| slot.set((None, 0)));
    }
}
