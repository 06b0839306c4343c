//! Size classes, and the shapes of their slabs.

use super::bin::Bin;

/// The largest size that `malloc`'s fast path serves.
pub const MAX_SMALL: usize = 1024;
/// The largest object that slabs serve.
pub const MAX_SIZE: usize = 32 << 10;
/// Slabs begin on multiples of this and cover a whole number of them.
pub const SLAB_UNIT: usize = 16 << 10;
/// Objects begin one cache line into their slab, after the heap's header.
pub const LINE: usize = 64;

/// One survivor pins its whole slab, so a slab of several units holds no more objects than this.
const MAX_OBJECTS: usize = 256;
const MIN_OBJECTS: usize = 2;
const MAX_SLAB: usize = 256 << 10;
/// A thread caches about this many bytes of one class, within these numbers of objects.
const CACHE_BYTES: usize = 32 << 10;
const CACHE_OBJECTS: (usize, usize) = (16, 256);
/// How many classes above its own may serve a request for more than `MAX_SMALL` bytes.
const STAND_INS: usize = 4;

/// Each doubling has 8 classes up to `MAX_SMALL`, and 16 above, where stand-ins pool them.
const fn size_after(size: usize) -> usize {
    let step = (1 << size.ilog2()) / if size < MAX_SMALL { 8 } else { 16 };
    size + if step < 16 { 16 } else { step }
}

pub const CLASSES: usize = 112;

const SIZES: [u16; CLASSES] = {
    let (mut sizes, mut index) = ([16; CLASSES], 1);
    while index < CLASSES {
        sizes[index] = size_after(sizes[index - 1] as usize) as u16;
        index += 1;
    }
    assert!(sizes[CLASSES - 1] as usize == MAX_SIZE);
    sizes
};

/// The index of the class for each multiple of `step`, times `scale`.
const fn lookup<const N: usize>(step: usize, scale: usize) -> [u8; N] {
    let (mut table, mut entry, mut index) = ([0; N], 0, 0);
    while entry < N {
        while (SIZES[index] as usize) < entry * step {
            index += 1;
        }
        assert!(index * scale <= u8::MAX as usize);
        table[entry] = (index * scale) as u8;
        entry += 1;
    }
    table
}

static BY_SIZE: [u8; MAX_SMALL + 1] = lookup(1, BIN_WORDS);

/// The size of a bin in 8-byte words.
const BIN_WORDS: usize = size_of::<Bin>() / 8;

/// A size class, held as the offset of its bin in words, which an address can scale for free.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Class(usize);

impl Class {
    /// The class for up to `MAX_SMALL` bytes.
    #[inline(always)]
    pub fn of_small(size: usize) -> Option<Self> {
        BY_SIZE.get(size).map(|&words| Self(words.into()))
    }

    /// The class for up to `MAX_SIZE` bytes.
    #[inline(always)]
    pub fn of(size: usize) -> Option<Self> {
        static BY_LINES: [u8; MAX_SIZE / LINE + 1] = lookup(LINE, 1);
        Self::of_small(size)
            .or_else(|| (size <= MAX_SIZE).then(|| Self::at(BY_LINES[size.div_ceil(LINE)].into())))
    }

    #[inline(always)]
    pub(super) fn at(index: usize) -> Self {
        Self(index.min(CLASSES - 1) * BIN_WORDS)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..CLASSES).map(Self::at)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        // SAFETY: every constructor scales an index that is in range.
        unsafe { core::hint::assert_unchecked(self.0 < CLASSES * BIN_WORDS) };
        self.0 / BIN_WORDS
    }

    /// `&bins[self.index()]`, with no instruction to scale the index.
    #[inline(always)]
    pub(super) fn bin_in(self, bins: &[Bin; CLASSES]) -> &Bin {
        // SAFETY: the offset is that of one of the bins.
        unsafe { &*bins.as_ptr().byte_add(self.0 * 8) }
    }

    #[inline]
    pub fn size(self) -> usize {
        let size = SIZES[self.index()].into();
        // SAFETY: the sizes rise from 16. Saying so removes the checks from divisions.
        unsafe { core::hint::assert_unchecked(size != 0) };
        size
    }

    /// The larger classes whose free objects are used before this one gets another slab. Their
    /// sizes are multiples of `LINE`, so they are aligned as well as its own.
    #[inline]
    pub fn stand_ins(self) -> impl Iterator<Item = Self> {
        let count = if self.size() > MAX_SMALL { STAND_INS } else { 0 };
        (self.index() + 1..(self.index() + 1 + count).min(CLASSES)).map(Self::at)
    }

    pub fn objects_in(self, slab_bytes: usize) -> usize {
        ((slab_bytes - LINE) as u32 / self.size() as u32) as usize
    }

    /// Whether objects fill at least seven eighths of a slab of `bytes`.
    fn fills(self, bytes: usize) -> bool {
        let objects = self.objects_in(bytes);
        objects >= MIN_OBJECTS && objects * self.size() >= bytes - bytes / 8
    }

    pub fn least_slab_bytes(self) -> usize {
        (SLAB_UNIT..MAX_SLAB)
            .step_by(SLAB_UNIT)
            .find(|&bytes| self.fills(bytes))
            .unwrap_or(MAX_SLAB)
    }

    /// The largest slab for a thread that already has `owned` bytes of this class. It is a small
    /// share of those, so the unused part of the newest slab never matters.
    pub fn most_slab_bytes(self, owned: usize) -> usize {
        (owned / 16).min(MAX_SLAB).min(self.size() * MAX_OBJECTS) / SLAB_UNIT * SLAB_UNIT
    }

    /// The slab size from `least` to `most` that leaves the smallest share over, roughly, and the
    /// largest of those.
    #[inline(never)]
    pub fn best_slab_bytes(self, least: usize, most: usize) -> usize {
        let leftover = |bytes: usize| bytes - self.objects_in(bytes) * self.size();
        let leftover_share = |&bytes: &usize| ((leftover(bytes) << 6) as u32) / bytes as u32;
        let sizes = (least / SLAB_UNIT..most / SLAB_UNIT + 1).rev().map(|units| units * SLAB_UNIT);
        sizes.take(8).min_by_key(leftover_share).unwrap_or(least)
    }

    /// Whether another class's slab of `bytes`, with `room` for so many states, suits this one.
    pub fn can_reuse(self, bytes: usize, room: usize) -> bool {
        self.objects_in(bytes) <= room && self.fills(bytes)
    }

    /// The most objects that a thread keeps at hand.
    pub fn cache_limit(self) -> usize {
        (CACHE_BYTES / self.size()).clamp(CACHE_OBJECTS.0, CACHE_OBJECTS.1)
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
    fn stand_ins_are_aligned_and_at_most_a_quarter_larger() {
        for class in Class::all() {
            for size in class.stand_ins().map(Class::size) {
                assert!(size.is_multiple_of(LINE));
                assert!(size > class.size() && size <= class.size() + class.size() / 4);
            }
        }
    }

    #[test]
    fn slabs_hold_aligned_objects() {
        for class in Class::all() {
            assert!(class.size().is_multiple_of(16));
            for owned in [0, 100_000, 1 << 30] {
                let (least, most) = (class.least_slab_bytes(), class.most_slab_bytes(owned));
                let bytes = class.best_slab_bytes(least, most);
                assert!(bytes.is_multiple_of(SLAB_UNIT) && class.fills(bytes), "{}", class.size());
                assert!((least..=most.max(least)).contains(&bytes));
            }
        }
    }
}
