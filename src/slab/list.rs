//! A queue of slabs, linked in a circle through their descriptors.

use super::descriptor::SlabRef;

pub struct List {
    pub front: Option<SlabRef>,
}

impl List {
    pub const EMPTY: Self = Self { front: None };

    pub fn push_back(&mut self, slab: SlabRef) {
        let front = *self.front.get_or_insert(slab);
        let back = if front == slab { slab } else { front.stock().prev.get().unwrap_or(front) };
        slab.stock().prev.set(Some(back));
        slab.stock().next.set(Some(front));
        back.stock().next.set(Some(slab));
        front.stock().prev.set(Some(slab));
    }

    pub fn remove(&mut self, slab: SlabRef) {
        let (prev, next) =
            (slab.stock().prev.get().unwrap_or(slab), slab.stock().next.get().unwrap_or(slab));
        prev.stock().next.set(Some(next));
        next.stock().prev.set(Some(prev));
        if self.front == Some(slab) {
            self.front = Some(next).filter(|&next| next != slab);
        }
    }

    /// The front slab, which may be giving out objects, and the one that has waited longest behind it.
    pub fn oldest(&self) -> impl Iterator<Item = SlabRef> {
        core::iter::successors(self.front, |slab| slab.stock().next.get()).take(2)
    }
}
