//! A thread's free objects of one class. The owner pushes and pops with no lock and no barrier, and
//! yet another thread can take them.
//!
//! That thread *closes* the stack, puts a barrier on all threads, and then reads `top`. A pop moves
//! `top` before it reads `bottom`, so either the pop sees the stack closed, or the taker sees the
//! entry gone. A push that got past `limit` in time lands above what is taken.
//!
//! The owner closes its stacks too, at each sweep. One that is still closed at the next is unused.

use crate::heap::STATE_OFFSET;
use crate::policy::capacity::History;
use crate::slab::{Divisor, Entry, State};
use crate::sync::light_barrier;
use core::cell::Cell;
use core::mem::MaybeUninit;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicIsize, AtomicUsize};

const STEP: isize = size_of::<Entry>() as isize;
/// Added to `bottom` and taken from `limit`, it puts both beyond any `top`.
const CLOSED: isize = 1 << 62;

/// All zeroes is a stack with no room. Only the owner changes `top`. Everything else changes under
/// the cache's lock, which all methods but `pop`, `push` and `capacity` need.
#[repr(C)]
pub struct Stack {
    top: AtomicIsize,
    bottom: AtomicIsize,
    limit: AtomicIsize,
    /// Of its class, once it has had room. It lies here as `free` reads this line anyway.
    pub divisor: Cell<Divisor>,
    /// Capacities are one less than a power of two.
    capacity_bits: Cell<u8>,
    /// The owner's alone.
    pub history: Cell<History>,
    /// If it is closed, it has been since the last tick.
    pub since_tick: Cell<bool>,
    /// Of a class with slabs: it is being refilled with heap blocks, and has none otherwise.
    pub fills_holes: Cell<bool>,
}

/// Defines a comparison with a relaxed load of a field, which the compiler would not fold into it.
macro_rules! comparison {
    ($name:ident: $operator:tt $field:ident, $jump_unless:literal) => {
        #[inline(always)]
        fn $name(&self, top: isize) -> bool {
            #[cfg(all(target_arch = "x86_64", not(loom)))]
            // SAFETY: loads the field.
            unsafe {
                core::arch::asm!("cmp {}, [{} + {}]", concat!($jump_unless, " {}"),
                    in(reg) top, in(reg) self, const core::mem::offset_of!(Self, $field),
                    label { return false }, options(nostack, readonly));
                true
            }
            #[cfg(not(all(target_arch = "x86_64", not(loom))))]
            (top $operator self.$field.load(Relaxed))
        }
    };
}

impl Stack {
    pub const fn new() -> Self {
        Self {
            top: AtomicIsize::new(0),
            bottom: AtomicIsize::new(0),
            limit: AtomicIsize::new(0),
            divisor: Cell::new(Divisor::NONE),
            capacity_bits: Cell::new(0),
            history: Cell::new(History::NONE),
            since_tick: Cell::new(false),
            fills_holes: Cell::new(false),
        }
    }

    comparison!(has_entry_below: > bottom, "jle");
    comparison!(has_room_at: < limit, "jge");

    #[inline(always)]
    pub fn pop(&self) -> Option<Entry> {
        self.pop_if(|_| true)
    }

    /// For the owner.
    pub fn has_entry(&self) -> bool {
        self.has_entry_below(self.top.load(Relaxed))
    }

    /// An entry that is not `wanted` goes back as if it had been pushed.
    #[inline(always)]
    pub fn pop_if(&self, wanted: impl FnOnce(Entry) -> bool) -> Option<Entry> {
        let top = self.top.load(Relaxed);
        #[cfg(all(target_arch = "x86_64", not(loom)))]
        // SAFETY: the store below in one instruction, as only the owner changes `top`.
        unsafe {
            core::arch::asm!("sub qword ptr [{}], {}", in(reg) &self.top, const STEP, options(nostack));
        }
        #[cfg(not(all(target_arch = "x86_64", not(loom))))]
        self.top.store(top - STEP, Release);
        light_barrier();
        // SAFETY: the entry is within the stack, and no longer a taker's to have.
        let entry = self.has_entry_below(top).then(|| unsafe { *((top - STEP) as *const Entry) });
        entry.filter(|&entry| wanted(entry)).or_else(|| {
            crate::hint::cold_path();
            self.top.store(top, Release);
            None
        })
    }

    /// Marks the object free, unless there is no room for it.
    #[inline(always)]
    pub fn push(&self, entry: Entry) -> bool {
        let top = self.top.load(Relaxed);
        if !self.has_room_at(top) {
            return false;
        }
        // SAFETY: the place is within the array, which only the owner frees.
        unsafe { *(top as *mut Entry) = entry };
        entry.state.set(State::FREE);
        self.top.store(top + STEP, Release);
        true
    }

    #[inline(always)]
    pub fn capacity(&self) -> usize {
        (1 << self.capacity_bits.get()) - 1
    }

    fn bottom(&self) -> isize {
        self.bottom.load(Relaxed) & !CLOSED
    }

    pub fn len(&self) -> usize {
        ((self.top.load(Acquire) - self.bottom()).max(0) / STEP) as usize
    }

    /// A word of an entry. The owner may be replacing it.
    fn peek(&self, index: usize, word: usize) -> usize {
        // SAFETY: the entry is within the array, which the lock keeps.
        unsafe { AtomicUsize::from_ptr((self.bottom() as *mut usize).add(2 * index + word)) }
            .load(Relaxed)
    }

    fn is_block(&self, index: usize) -> bool {
        self.peek(index, 0) == self.peek(index, 1) + STATE_OFFSET
    }

    pub fn newest_is_block(&self) -> bool {
        self.len().checked_sub(1).is_some_and(|index| self.is_block(index))
    }

    /// How many of the entries are heap blocks.
    pub fn blocks(&self) -> usize {
        (0..self.len()).filter(|&index| self.is_block(index)).count()
    }

    /// Completes a failing pop that a fork cut short, or the next push would land below the array.
    pub fn mend(&self) {
        if self.top.load(Relaxed) < self.bottom() {
            self.top.store(self.bottom(), Relaxed);
        }
    }

    pub fn close(&self) {
        if self.capacity() != 0 && !self.is_closed() {
            self.bottom.store(self.bottom() + CLOSED, Relaxed);
            self.limit.store(self.limit.load(Relaxed) - CLOSED, Relaxed);
        }
    }

    /// Needs no lock.
    #[inline(always)]
    pub fn is_closed(&self) -> bool {
        self.bottom.load(Relaxed) & CLOSED != 0
    }

    /// For the owner, of a stack that no other thread has closed. False if it was open.
    #[inline]
    pub fn reopen(&self) -> bool {
        let was_closed = self.is_closed();
        if was_closed {
            self.bottom.store(self.bottom(), Relaxed);
            self.limit.store(self.limit.load(Relaxed) + CLOSED, Relaxed);
        }
        was_closed
    }

    /// Shows `take` the oldest entries, up to `most`, and forgets them.
    ///
    /// # Safety
    /// The caller must be the owner, or there is none, or a heavy barrier has followed `close`.
    pub unsafe fn drain(&self, most: usize, take: impl FnOnce(&[Entry])) {
        let count = self.len().min(most);
        if count != 0 {
            // SAFETY: the entries are within the stack, and the owner cannot pop them.
            take(unsafe { core::slice::from_raw_parts(self.bottom() as *const Entry, count) });
            self.bottom.store(self.bottom.load(Relaxed) + count as isize * STEP, Relaxed);
        }
    }

    fn array(&self) -> isize {
        (self.limit.load(Relaxed) & (CLOSED - 1)) - self.capacity() as isize * STEP
    }

    /// For the owner of an open stack: moves the entries to the array's start, and lets `fill` write
    /// some of the `most` places above them, returning how many.
    #[inline]
    pub fn refill(
        &self,
        most: usize,
        fill: impl FnOnce(&mut [MaybeUninit<Entry>]) -> usize,
    ) -> usize {
        let (array, len) = (self.array() as *mut MaybeUninit<Entry>, self.len());
        // SAFETY: the stack has an array, and both ranges lie within it.
        let added = unsafe {
            if len != 0 {
                array.copy_from(self.bottom() as *const _, len);
            }
            fill(core::slice::from_raw_parts_mut(array.add(len), most.min(self.capacity() - len)))
        };
        self.bottom.store(array as isize, Relaxed);
        self.top.store(array as isize + (len + added) as isize * STEP, Relaxed);
        added
    }

    /// Opens the stack on a new array, with its entries, and returns the address of the old one.
    ///
    /// # Safety
    /// The caller must be the owner, or there is none. The array must hold `capacity` entries, and
    /// the stack no more.
    pub unsafe fn replace_array(
        &self,
        array: Option<NonNull<u8>>,
        capacity: usize,
    ) -> Option<usize> {
        let old = (self.capacity() != 0).then(|| self.array() as usize);
        let start = array.map_or(0, |array| array.as_ptr() as isize);
        let len = self.len();
        if len != 0 {
            // SAFETY: both arrays hold so many entries.
            unsafe { (start as *mut Entry).copy_from(self.bottom() as *const Entry, len) };
        }
        self.top.store(start + len as isize * STEP, Relaxed);
        self.bottom.store(start, Relaxed);
        self.limit.store(start + capacity as isize * STEP, Relaxed);
        self.capacity_bits.set(capacity.trailing_ones() as u8);
        old
    }
}
