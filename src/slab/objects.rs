//! Taking a slab's objects from its pool, and putting them back. The pool must be locked.

use super::descriptor::SlabRef;
use super::entry::{Entry, State};
use core::cell::Cell;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::NonNull;

impl SlabRef {
    #[inline(always)]
    fn word(self, index: usize) -> &'static Cell<u64> {
        // SAFETY: callers pass the word of an object.
        unsafe { self.words().add(index).as_ref() }
    }

    /// The first object from `from` on that is in the pool, or that is not. Else the capacity.
    pub(super) fn next_with(self, in_pool: bool, mut from: usize) -> usize {
        while from < self.capacity.into() {
            let word = self.word(from / 64).get();
            match (if in_pool { word } else { !word }) >> (from % 64) {
                0 => from = (from + 1).next_multiple_of(64),
                bits => return from + bits.trailing_zeros() as usize,
            }
        }
        self.capacity.into()
    }

    /// Notes that these objects have left the pool for the heap. They still count as free.
    pub(super) fn mark_gone(self, objects: Range<usize>) {
        objects.clone().for_each(|index| self.state(index).set(State::GONE));
        for word in objects.start / 64..objects.end.div_ceil(64) {
            let from = objects.start.saturating_sub(word * 64);
            let mask = (!0 << from) & (!0 >> ((word + 1) * 64).saturating_sub(objects.end));
            self.word(word).set(self.word(word).get() & !mask);
        }
    }

    /// Fills `entries` with objects from the pool, the lowest last. There must be enough.
    #[inline]
    pub(super) fn take(self, entries: &mut [MaybeUninit<Entry>]) {
        self.stock().free.set(self.stock().free.get() - entries.len() as u16);
        let (first, size) = (self.first(), self.size());
        let entry = |index: usize| {
            // SAFETY: no object is at address zero.
            let object = unsafe { NonNull::new_unchecked((first + index * size) as *mut u8) };
            Entry { object, state: self.state(index) }
        };
        let (mut word, mut left) = (0, entries);
        while !left.is_empty() {
            let mut bits = self.word(word).get();
            let lowest = bits.trailing_zeros() as usize;
            let run = (bits.unbounded_shr(lowest as u32).trailing_ones() as usize).min(left.len());
            // Neighbours, as in an empty slab, need no search each.
            let (mut rest, neighbours) = left.split_at_mut(left.len() - run);
            let mut index = word * 64 + lowest + run;
            for place in neighbours {
                index -= 1;
                place.write(entry(index));
            }
            bits &= (!0u64).unbounded_shl((lowest + run) as u32);
            while bits != 0
                && let Some(place) = rest.split_off_last_mut()
            {
                place.write(entry(word * 64 + bits.trailing_zeros() as usize));
                bits &= bits - 1;
            }
            self.word(word).set(bits);
            (word, left) = (word + 1, rest);
        }
    }

    /// Puts back the leading `entries` that are this slab's. Returns their number, and how many
    /// of them were out: all, unless two frees of one object raced.
    #[inline]
    pub(super) fn put_back(self, entries: &[Entry]) -> (usize, usize) {
        let (capacity, words, mut repeated) = (self.capacity.into(), self.words(), 0);
        let index_of = |entry: &Entry| {
            (core::ptr::from_ref(entry.state) as usize).wrapping_sub(self.key())
                / size_of::<State>()
        };
        let mut count = 0;
        // Neighbours' bits gather in a register.
        while let Some(rest @ [first, ..]) = entries.get(count..)
            && let first = index_of(first)
            && first < capacity
        {
            let (base, mut bits) = (first & !63, 0u64);
            let span = (capacity - base).min(64);
            let indices = rest.iter().map(|entry| index_of(entry).wrapping_sub(base));
            let run = indices.take_while(|&bit| bit < span).inspect(|bit| bits |= 1 << bit).count();
            // SAFETY: the word of an object.
            let word = unsafe { words.add(first / 64).as_ref() };
            let new = bits & !word.get();
            // Counting bits is slow, so a lone object is spared it.
            repeated +=
                run - if run == 1 { usize::from(new != 0) } else { new.count_ones() as usize };
            word.set(word.get() | bits);
            count += run;
        }
        self.stock().free.set(self.stock().free.get() + (count - repeated) as u16);
        (count, count - repeated)
    }
}
