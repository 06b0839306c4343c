//! A thread's cache: a stack of free objects for each class.

mod budget;
mod reclaim;
mod stack;
#[cfg(all(test, not(loom)))]
mod tests;
mod transfer;

pub use budget::count_tick;
pub use reclaim::reclaim;
pub use transfer::release;

use crate::arena::{self, Affinity, Blocks};
use crate::class::{CLASSES, Class, SLAB_CLASSES, STRIDE};
use crate::heap::PartlyZeroed;
use crate::policy::capacity::{self, Change, Event};
use crate::policy::limits::STAND_INS;
use crate::slab::page_map::Guess;
use crate::slab::{self, Divisor, Entry, SlabRef, State, Tag};
use crate::sync::{Guard, Lock};
use budget::Account;
use core::mem::MaybeUninit;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use stack::Stack;

const _: () = assert!(size_of::<Stack>() == STRIDE);

/// Only its owner may call the methods that use its stacks, apart from those in `reclaim.rs`.
#[repr(C)]
pub struct Cache {
    stacks: [Stack; CLASSES],
    /// Objects of other pools and of dissolved slabs, on their way back. Using the former would
    /// make threads share cache lines.
    foreign: [Stack; SLAB_CLASSES],
    tag: Tag,
    pub affinity: Affinity,
    /// The period in which its owner last swept it. One that falls behind is making no calls.
    swept: AtomicU32,
    shared: Lock<Shared>,
}

struct Shared {
    has_owner: bool,
    /// Another thread wants the objects. If it has cleared the account, the room goes too.
    is_closed: bool,
    charged: Account,
    /// The tick that its owner has seen.
    tick: usize,
}

// SAFETY: the rule above keeps each part that is not atomic to one thread at a time.
unsafe impl Sync for Cache {}

#[inline(always)]
fn hand_out(entry: Entry) -> NonNull<u8> {
    entry.state.set(State::LIVE);
    entry.object
}

impl Cache {
    /// A cache with no pool, no owner and no room.
    pub const fn new() -> Self {
        Self {
            stacks: [const { Stack::new() }; _],
            foreign: [const { Stack::new() }; _],
            tag: Tag::NONE,
            affinity: Affinity::new(),
            swept: AtomicU32::new(0),
            shared: Lock::new(Shared {
                has_owner: false,
                is_closed: false,
                charged: Account::NONE,
                tick: 0,
            }),
        }
    }

    pub fn set_pool(&mut self, pool: usize) {
        self.tag = Tag::of(pool);
    }

    #[inline(always)]
    fn stack(&self, class: Class) -> &Stack {
        Self::stack_among(&self.stacks, class)
    }

    #[inline(always)]
    fn stack_among(stacks: &[Stack], class: Class) -> &Stack {
        // SAFETY: callers pass stacks that include one for the class.
        unsafe {
            &*(crate::hint::opaque(stacks.as_ptr() as usize + class.scaled()) as *const Stack)
        }
    }

    /// The fast path of allocation. The object stays unless its address is `wanted`.
    ///
    /// # Safety
    /// `place` must be the address of the caller's cache plus a class's [`Class::scaled`].
    #[inline(always)]
    pub unsafe fn pop_at(place: usize, wanted: impl FnOnce(usize) -> bool) -> Option<NonNull<u8>> {
        // SAFETY: a cache begins with its stacks.
        unsafe { &*(place as *const Stack) }.pop_if(|entry| wanted(entry.address())).map(hand_out)
    }

    /// An object that is not at a multiple of `align` is given back, to make room for one that is.
    #[inline(always)]
    pub fn pop_aligned(&self, class: Class, align: usize) -> Option<NonNull<u8>> {
        Self::if_aligned(self.stack(class).pop()?, align)
    }

    #[inline(always)]
    fn if_aligned(entry: Entry, align: usize) -> Option<NonNull<u8>> {
        if entry.address() & (align - 1) != 0 {
            release(&[entry]);
            return None;
        }
        Some(hand_out(entry))
    }

    /// None unless `object` lies in a slab of our pool. Then its class and its entry, if it is a live
    /// object, and of a class that the cache has had room for.
    #[inline(always)]
    pub fn own_object(&self, guess: Guess, object: *mut u8) -> Option<Option<(Class, Entry)>> {
        let (slab, class, offset) = guess.own(object as usize, &self.tag)?;
        // SAFETY: a stack has no other class's divisor, and no object is at address zero.
        Some(unsafe {
            core::hint::assert_unchecked(!object.is_null());
            let state = slab.live_state(offset, self.stack(class).divisor.get());
            state.map(|state| (class, Entry { object: NonNull::new_unchecked(object), state }))
        })
    }

    #[inline(always)]
    fn stack_for(&self, class: Class, is_foreign: bool) -> &Stack {
        let stacks: &[Stack] =
            if is_foreign && class.is_in_slabs() { &self.foreign } else { &self.stacks };
        Self::stack_among(stacks, class)
    }

    /// Frees a live object if there is room. One that `is_foreign` is not handed out again.
    #[inline(always)]
    pub fn push(&self, class: Class, is_foreign: bool, entry: Entry) -> bool {
        self.stack_for(class, is_foreign).push(entry)
    }

    /// Takes the lock, after doing what other threads have asked for meanwhile.
    #[inline]
    fn enter(&self) -> Guard<'_, Shared> {
        let mut shared = self.shared.lock();
        if shared.is_closed {
            // SAFETY: this is the owner.
            unsafe { self.empty(&mut shared) };
        }
        if self.swept.load(Relaxed) != slab::period() {
            self.sweep_stacks(&mut shared);
        }
        shared
    }

    /// The same, and opens `stack`. Tells whether a sweep had closed it.
    #[inline]
    fn enter_to_use(&self, stack: &Stack) -> (Guard<'_, Shared>, bool) {
        (self.enter(), stack.reopen())
    }

    /// The owner's part in any sweep that has begun since its last.
    #[inline]
    pub fn sweep(&self) {
        if self.swept.load(Relaxed) != slab::period() {
            drop(self.enter());
        }
    }

    #[cold]
    fn sweep_stacks(&self, shared: &mut Shared) {
        self.swept.store(slab::period(), Relaxed);
        let tick = budget::TICKS.load(Relaxed);
        let is_tick = core::mem::replace(&mut shared.tick, tick) != tick;
        let is_unfair = is_tick && shared.charged.is_unfair();
        for (class, stack) in self.all().filter(|(_, stack)| stack.capacity() != 0) {
            let is_unused = stack.reopen();
            let is_idle = is_unused && stack.since_tick.get();
            // Room for heap blocks is large, and under Kept it displaces idle pages.
            let halves =
                if is_tick { is_idle || is_unfair } else { is_unused && !class.is_in_slabs() };
            if halves {
                self.apply(shared, stack, class, Self::record(stack, class, Event::Idle));
            } else if !is_tick && class.is_in_slabs() {
                // Small objects always go, as they are cheap to fetch again.
                self.apply(shared, stack, class, Change { capacity: stack.capacity(), keep: 0 });
            }
            stack.since_tick.set(is_tick || is_idle);
            stack.close();
        }
    }

    #[inline(always)]
    fn record(stack: &Stack, class: Class, event: Event) -> Change {
        let mut history = stack.history.get();
        let change = history.after(event, class.size(), stack.capacity());
        stack.history.set(history);
        change
    }

    #[inline(always)]
    fn apply(&self, shared: &mut Shared, stack: &Stack, class: Class, change: Change) {
        if stack.len() > change.keep {
            // SAFETY: this is the owner.
            unsafe { stack.drain(stack.len() - change.keep, release) };
            stack.refill(0, |_| 0);
        }
        if change.capacity != stack.capacity() {
            // SAFETY: as above, and no change keeps more than its capacity.
            unsafe { Self::resize(shared, stack, class, change.capacity) };
        }
    }

    /// Does nothing if the budget or memory is short.
    ///
    /// # Safety
    /// The caller must be the owner, or there is none. The entries must fit.
    #[cold]
    unsafe fn resize(shared: &mut Shared, stack: &Stack, class: Class, capacity: usize) {
        if !shared.charged.change(class, stack.capacity(), capacity) {
            return;
        }
        let mut arena = arena::lock(0);
        let bytes = capacity * size_of::<Entry>();
        let array = (capacity != 0).then(|| arena.allocate_metadata(bytes));
        if array == Some(None) {
            return shared.charged.undo(class, stack.capacity(), capacity);
        }
        stack.divisor.set(Divisor::of(class));
        // SAFETY: passed on to the caller, and the array has that room.
        if let Some(old) = unsafe { stack.replace_array(array.flatten(), capacity) } {
            arena.free_metadata(old);
        }
    }

    /// After a pop has failed: an object of a class with slabs. None if memory is short.
    #[inline(never)]
    pub fn miss_object(&self, class: Class, align: usize) -> Option<NonNull<u8>> {
        let stack = self.stack(class);
        let (mut shared, was_closed) = self.enter_to_use(stack);
        if was_closed && stack.len() != 0 {
            return self.pop_aligned(class, align);
        }
        self.apply(&mut shared, stack, class, Self::record(stack, class, Event::Miss));
        let fetch = |entries: &mut [MaybeUninit<Entry>]| {
            transfer::fetch_objects(class, self.pool(), &self.affinity, entries)
        };
        if stack.capacity() == 0 {
            let mut one = [MaybeUninit::uninit()];
            // SAFETY: it has just been written.
            let entry = (fetch(&mut one) != 0).then(|| unsafe { one[0].assume_init() })?;
            return Self::if_aligned(entry, align);
        }
        let had_blocks = stack.fills_holes.get() && stack.len() != 0;
        stack.refill(capacity::refill(class.size(), stack.capacity()), fetch);
        stack.fills_holes.set(had_blocks || stack.newest_is_block());
        self.pop_aligned(class, align)
    }

    /// The same for `size` bytes of a class of heap blocks. Also None while its stack has no room.
    #[inline(never)]
    pub fn miss_block(
        &self,
        class: Class,
        size: usize,
        align: usize,
        zeroed: bool,
    ) -> Option<PartlyZeroed> {
        let stack = self.stack(class);
        if stack.is_closed()
            && let Some(block) =
                self.enter_to_use(stack).1.then(|| self.pop_aligned(class, align)).flatten()
        {
            return Some(PartlyZeroed { block, size, zero: 0..0 });
        }
        if !stack.history.get().swings()
            && let Some(block) = self.pop_larger(class, align)
        {
            return Some(PartlyZeroed { block, size, zero: 0..0 });
        }
        let change = Self::record(stack, class, Event::Miss);
        if change.capacity != stack.capacity() {
            self.apply(&mut self.enter_to_use(stack).0, stack, class, change);
        }
        let mut arena = (stack.capacity() != 0).then(|| self.affinity.lock())?;
        arena.with_growth(|arena| arena.allocate_class(class, size, align, zeroed))
    }

    /// Neighbouring classes of heap blocks even out each other's swings.
    #[inline(always)]
    fn pop_larger(&self, class: Class, align: usize) -> Option<NonNull<u8>> {
        let mut larger = self.stacks.iter().skip(class.index() + 1).take(STAND_INS);
        larger
            .find(|stack| stack.has_entry())?
            .pop_if(|entry| entry.address() & (align - 1) == 0)
            .map(hand_out)
    }

    /// Frees a live object, making room for it if need be.
    #[inline(always)]
    pub fn put(&self, class: Class, is_foreign: bool, entry: Entry) {
        if !self.push(class, is_foreign, entry) {
            self.overflow(class, is_foreign, entry);
        }
    }

    #[inline(never)]
    fn overflow(&self, class: Class, is_foreign: bool, entry: Entry) {
        let stack = self.stack_for(class, is_foreign);
        let (mut shared, _) = self.enter_to_use(stack);
        if stack.push(entry) {
            return;
        }
        let change = Self::record(stack, class, Event::Overflow);
        let keep = if is_foreign { 0 } else { change.keep };
        self.apply(&mut shared, stack, class, Change { keep, ..change });
        if !stack.push(entry) {
            entry.state.set(State::FREE);
            release(&[entry]);
        }
    }

    fn all(&self) -> impl Iterator<Item = (Class, &Stack)> + Clone {
        Class::all().zip(&self.stacks).chain(Class::in_slabs().zip(&self.foreign))
    }

    /// Gives back all objects, and all room unless it is still charged.
    ///
    /// # Safety
    /// The caller must be the owner, or there is none.
    #[cold]
    unsafe fn empty(&self, shared: &mut Shared) {
        let stacks = self.all().map(|(_, stack)| stack).filter(|stack| stack.capacity() != 0);
        for stack in stacks.clone() {
            // SAFETY: passed on to the caller.
            unsafe { stack.drain(usize::MAX, release) };
            stack.reopen();
            stack.refill(0, |_| 0);
        }
        shared.is_closed = false;
        if shared.charged.entries == 0 {
            let mut arena = None;
            // SAFETY: as above.
            for array in stacks.filter_map(|stack| unsafe { stack.replace_array(None, 0) }) {
                arena.get_or_insert_with(|| arena::lock(0)).free_metadata(array);
            }
        }
    }

    pub fn pool(&self) -> usize {
        self.tag.pool()
    }

    #[inline(always)]
    pub fn is_foreign(&self, slab: SlabRef) -> bool {
        !slab.has_tag(&self.tag)
    }

    /// Heap blocks are slower to free, so they are not handed out again where slabs serve.
    #[inline(always)]
    pub fn is_foreign_block(&self, class: Class) -> bool {
        class.is_in_slabs() && !self.stack(class).fills_holes.get()
    }
}
