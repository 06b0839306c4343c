//! Size classes, and the shapes of their slabs.

/// Up to here there is a class for every 16 bytes.
pub const MAX_SMALL: usize = 1024;
/// The largest object that slabs serve.
pub const MAX_SIZE: usize = 32 << 10;
/// Slabs begin on multiples of this and cover a whole number of them.
pub const SLAB_UNIT: usize = 16 << 10;
/// Objects begin one cache line into their slab, after the heap's header.
pub const LINE: usize = 64;

const SMALL_STEP: usize = 16;
const SMALL_CLASSES: usize = MAX_SMALL / SMALL_STEP;
/// Above `MAX_SMALL` each doubling has `1 << STEP_BITS` classes.
const STEP_BITS: u32 = 4;
pub const CLASSES: usize = SMALL_CLASSES + (((MAX_SIZE / MAX_SMALL).ilog2() as usize) << STEP_BITS);

const MAX_SLAB: usize = 256 << 10;
const MAX_OBJECTS: usize = 4096;
const MIN_OBJECTS: usize = 2;
/// A thread caches at most this many bytes, and objects, of one class.
const CACHE_BYTES: usize = 128 << 10;
const CACHE_OBJECTS: usize = 256;

/// A size class. Its index is below `CLASSES`.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Class(usize);

impl Class {
    /// The class for 1 to `MAX_SMALL` bytes.
    #[inline(always)]
    pub fn of_small(size: usize) -> Option<Self> {
        let last = size.wrapping_sub(1);
        (last < MAX_SMALL).then_some(Self(last / SMALL_STEP))
    }

    /// The class for 0 to `MAX_SIZE` bytes.
    #[inline(always)]
    pub fn of(size: usize) -> Option<Self> {
        if size <= MAX_SMALL {
            return Self::of_small(size.max(1));
        }
        let doubling = (size - 1).ilog2();
        let step = ((size - 1) >> (doubling - STEP_BITS)) - (1 << STEP_BITS);
        let doublings = (doubling - MAX_SMALL.ilog2()) as usize;
        (size <= MAX_SIZE).then_some(Self(SMALL_CLASSES + (doublings << STEP_BITS) + step))
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..CLASSES).map(Self)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        // SAFETY: every constructor keeps the index in range.
        unsafe { core::hint::assert_unchecked(self.0 < CLASSES) };
        self.0
    }

    #[inline]
    pub fn size(self) -> usize {
        match self.0.checked_sub(SMALL_CLASSES) {
            None => (self.0 + 1) * SMALL_STEP,
            Some(above) => {
                let steps = (1 << STEP_BITS) + above % (1 << STEP_BITS) + 1;
                (steps * (MAX_SMALL >> STEP_BITS)) << (above >> STEP_BITS)
            }
        }
    }

    pub fn objects_in(self, slab_bytes: usize) -> usize {
        (slab_bytes - LINE) / self.size()
    }

    /// The size of the next slab for a thread that already has `owned` bytes of this class. It is
    /// a small share of those, so the unused part of the newest slab never matters.
    pub fn next_slab_bytes(self, owned: usize) -> usize {
        let size = self.size();
        let wanted = (owned / 8).min(MAX_SLAB).min(size * MAX_OBJECTS);
        let least = wanted.max(LINE + size * MIN_OBJECTS).next_multiple_of(SLAB_UNIT);
        // A slightly larger slab may leave less over at its end.
        let leftover_share = |&bytes: &usize| (((bytes - LINE) % size) << 6) / bytes;
        (least..=least + least / 2).step_by(SLAB_UNIT).min_by_key(leftover_share).unwrap_or(least)
    }

    /// The most objects that a thread keeps at hand.
    pub fn cache_limit(self) -> usize {
        (CACHE_BYTES / self.size()).min(CACHE_OBJECTS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_gets_the_smallest_class_that_holds_it() {
        for size in 0..=MAX_SIZE {
            assert_eq!(Class::of(size), Class::all().find(|class| class.size() >= size));
        }
        assert_eq!(Class::of(MAX_SIZE + 1), None);
        assert_eq!(Class::of(usize::MAX), None);
    }

    #[test]
    fn slabs_hold_aligned_objects() {
        for class in Class::all() {
            assert!(class.size().is_multiple_of(16));
            for owned in [0, 100_000, 1 << 30] {
                let bytes = class.next_slab_bytes(owned);
                assert!(bytes.is_multiple_of(SLAB_UNIT) && class.objects_in(bytes) >= MIN_OBJECTS);
            }
        }
    }
}
