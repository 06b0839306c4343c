//! Size classes, and the shapes of their slabs.

use super::bin::Bin;

/// The largest size that `malloc`'s fast path serves.
pub const MAX_SMALL: usize = 1024;
/// The largest object that slabs serve.
const MAX_SIZE: usize = 128 << 10;
/// Above this an object is *large*: a thread keeps few, and a slab may hold just one.
pub const MAX_MEDIUM: usize = 32 << 10;
/// The largest alignment that slabs serve.
pub const MAX_ALIGN: usize = 4 << 10;
/// Slabs begin on multiples of this and cover a whole number of them.
pub const SLAB_UNIT: usize = 16 << 10;
/// A cache line.
pub const LINE: usize = 64;

/// One survivor pins its whole slab, so a slab of several units holds no more objects than these.
const MAX_OBJECTS: usize = 256;
const MAX_LARGE_OBJECTS: usize = 4;
const MAX_SLAB: usize = 256 << 10;
/// A thread caches about this many bytes of one class, within these numbers of objects.
const CACHE_BYTES: usize = 32 << 10;
const CACHE_OBJECTS: (usize, usize) = (16, 256);
const CACHE_LARGE_OBJECTS: usize = 4;
/// How many classes above its own may serve a request for more than `MAX_SMALL` bytes.
const STAND_INS: usize = 4;

/// Each doubling has 16 classes for medium sizes, where stand-ins pool them, and otherwise 8.
const fn size_after(size: usize) -> usize {
    let step = (1 << size.ilog2()) / if size < MAX_SMALL || size >= MAX_MEDIUM { 8 } else { 16 };
    size + if step < 16 { 16 } else { step }
}

pub const CLASSES: usize = 128;

const SIZES: [u32; CLASSES] = {
    let (mut sizes, mut index) = ([16; CLASSES], 1);
    while index < CLASSES {
        sizes[index] = size_after(sizes[index - 1] as usize) as u32;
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

    /// The class for `size` bytes at a multiple of `align`, a power of two.
    #[inline(always)]
    pub fn of_aligned(size: usize, align: usize) -> Option<Self> {
        match align {
            ..=16 => Self::of(size),
            // Classes step by powers of two, so the one found is a multiple of `align` too.
            _ if align <= MAX_ALIGN => Self::of(size.max(1).checked_add(align - 1)? & !(align - 1)),
            _ => None,
        }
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
        let size = SIZES[self.index()] as usize;
        // SAFETY: the sizes rise from 16. Saying so removes the checks from divisions.
        unsafe { core::hint::assert_unchecked(size != 0) };
        size
    }

    pub fn is_large(self) -> bool {
        self.size() > MAX_MEDIUM
    }

    /// The larger classes, aligned to `align`, whose free objects are used before this one gets
    /// another slab.
    #[inline]
    pub fn stand_ins(self, align: usize) -> impl Iterator<Item = Self> {
        let most = if self.size() > MAX_SMALL { self.size() + self.size() / 4 } else { 0 };
        let larger = (self.index() + 1..(self.index() + 1 + STAND_INS).min(CLASSES)).map(Self::at);
        larger
            .take_while(move |other| other.size() <= most)
            .filter(move |other| other.size() & (align - 1) == 0)
    }

    /// Where objects begin in a slab: after the line with the heap's header, and aligned like their
    /// size. That costs no object, since a slab's length is aligned too.
    pub fn lead(self) -> usize {
        (1 << self.size().trailing_zeros()).clamp(LINE, MAX_ALIGN)
    }

    pub fn objects_in(self, slab_bytes: usize) -> usize {
        ((slab_bytes - self.lead()) as u32 / self.size() as u32) as usize
    }

    /// Whether objects fill at least seven eighths of a slab of `bytes`.
    fn fills(self, bytes: usize) -> bool {
        let objects = self.objects_in(bytes);
        (objects > 1 || self.is_large()) && objects * self.size() >= bytes - bytes / 8
    }

    pub fn least_slab_bytes(self) -> usize {
        (self.size().next_multiple_of(SLAB_UNIT)..MAX_SLAB)
            .step_by(SLAB_UNIT)
            .find(|&bytes| self.fills(bytes))
            .unwrap_or(MAX_SLAB)
    }

    /// The largest slab for a thread that already has `owned` bytes of this class. It is a small
    /// share of those, so the unused part of the newest slab never matters.
    pub fn most_slab_bytes(self, owned: usize) -> usize {
        let most = if self.is_large() {
            self.size() * MAX_LARGE_OBJECTS + SLAB_UNIT
        } else {
            MAX_SLAB.min(self.size() * MAX_OBJECTS)
        };
        (owned / 16).min(most) / SLAB_UNIT * SLAB_UNIT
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
        if self.is_large() {
            return CACHE_LARGE_OBJECTS;
        }
        (CACHE_BYTES / self.size()).clamp(CACHE_OBJECTS.0, CACHE_OBJECTS.1)
    }

    /// How many of a thread's requests go to the heap first, so that rare sizes cost no slab.
    pub fn warm_up_requests(self) -> u8 {
        match self.size() {
            ..=MAX_SMALL => 0,
            _ if self.is_large() => 100,
            _ => 16,
        }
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
    fn a_class_and_its_stand_ins_have_the_alignment_asked_for() {
        for align in (0..=MAX_ALIGN.ilog2()).map(|bits| 1 << bits) {
            for size in (0..=MAX_SIZE).step_by(8) {
                let class = Class::of_aligned(size, align).unwrap();
                for other in class.stand_ins(align).chain([class]) {
                    assert!((other.size() | other.lead()).is_multiple_of(align));
                    assert!((size..=class.size() + class.size() / 4).contains(&other.size()));
                }
            }
        }
        assert_eq!(Class::of_aligned(1, 2 * MAX_ALIGN), None);
        assert_eq!(Class::of_aligned(usize::MAX, MAX_ALIGN), None);
    }

    #[test]
    fn slabs_hold_aligned_objects() {
        for class in Class::all() {
            assert!(class.size().is_multiple_of(16));
            for owned in [0, 100_000, 1 << 30] {
                let (least, most) = (class.least_slab_bytes(), class.most_slab_bytes(owned));
                let bytes = class.best_slab_bytes(least, most);
                assert!(bytes.is_multiple_of(SLAB_UNIT) && class.fills(bytes), "{}", class.size());
                assert_eq!(class.objects_in(bytes), (bytes - LINE) / class.size());
                assert!((least..=most.max(least)).contains(&bytes));
            }
        }
    }
}
