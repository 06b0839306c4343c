//! One thread's share of the slabs.

mod refill;

use super::Supplier;
use super::bin::{Bin, Entry};
use super::class::{CLASSES, Class};
use super::descriptor::{OWNER_OFFSET, SlabRef};
use super::remote::{self, Inbox, Outbox};
use super::shelf::{Shelf, Surplus};
use super::state::{FREE, LENT, LIVE, State, ZEROED};
use super::sync::{AtomicBool, AtomicU8, Lock, const_unless_loom};
use core::cell::Cell;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{AcqRel, Relaxed, Release};

/// When frees have moved this many bytes of slabs with no refill between, the program is tearing
/// down, and the few objects on the stack must not keep their slabs alive.
const TEARDOWN_BYTES: u32 = 768 << 10;
/// After this many, the objects on the stack are given up before the heap is asked for a slab.
const EBB_BYTES: u32 = 32 << 10;
/// An ended thread's successor usually follows at once, and wants the slabs that hold what it
/// inherits. So this many searches for a slab pass a fresh orphan by.
const ORPHAN_PATIENCE: u8 = if cfg!(loom) { 0 } else { 16 };

/// A cache is never freed. It passes from an ended thread to a new one.
///
/// - `bins`, `ebbing` and `outbox` belong to the thread that has the cache: only that thread may call
///   the methods that are not in this file's last `impl`.
/// - `shelf` is locked by that thread on its slow paths. Others only ever try the lock, to tidy up
///   for an owner that sleeps or is gone, so the owner practically never waits.
#[repr(C)]
pub struct Cache {
    bins: [Bin; CLASSES],
    /// One bit for each bin that may have passed `EBB_BYTES`.
    ebbing: Cell<u128>,
    outbox: Outbox,
    pub(super) inbox: Inbox,
    /// No thread has this cache. Changes under the shelf lock.
    orphaned: AtomicBool,
    shelf: Line<Lock<Shelf>>,
    /// How many more visitors are to leave the cache alone. Each refill makes it 1.
    patience: AtomicU8,
}

/// Starts a new cache line.
#[repr(align(64))]
struct Line<T>(T);

// SAFETY: the rule above keeps each part that is not atomic to one thread at a time.
unsafe impl Sync for Cache {}

impl Cache {
    /// See [`OWNER_OFFSET`]: no other pointer to a cache may be stored at this offset in a line.
    pub const RESERVED_OFFSET: usize = OWNER_OFFSET;

    const_unless_loom! {
        pub fn new() -> Self {
            Self {
                bins: [const { Bin::new() }; CLASSES],
                ebbing: Cell::new(0),
                outbox: Outbox::new(),
                inbox: Inbox::new(),
                orphaned: AtomicBool::new(false),
                shelf: Line(Lock::new(Shelf::new())),
                patience: AtomicU8::new(0),
            }
        }
    }

    #[inline(always)]
    pub(super) fn bin(&self, class: Class) -> &Bin {
        class.bin_in(&self.bins)
    }

    /// The fast path of allocation.
    #[inline(always)]
    pub fn pop(&self, class: Class) -> Option<NonNull<u8>> {
        self.bin(class).pop()
    }

    /// An object whose first `size` bytes are zero. One that is known to be is left untouched.
    #[inline]
    pub fn pop_zeroed(&self, class: Class, size: usize) -> Option<NonNull<u8>> {
        let Entry { object, state } = self.bin(class).take()?;
        if state.get() != ZEROED {
            // SAFETY: the object is free, and its class holds `size` bytes.
            unsafe { object.write_bytes(0, size.min(class.size())) };
        }
        state.set(LIVE);
        Some(object)
    }

    /// The fast path of freeing. False, with nothing changed, unless `object` is a live object of
    /// `slab` and the slab is ours.
    #[inline(always)]
    pub fn try_free<S: Supplier>(&self, slab: SlabRef, object: *mut u8) -> bool {
        // The owner is read last: if the slab is an unrelated one and was released while its shape
        // was being read, it has no owner now.
        if let Some(state) = slab.state_at(object as usize)
            && slab.is_owned_by(self)
            && state.is_live()
        {
            // SAFETY: no object is at address zero.
            let object = unsafe { NonNull::new_unchecked(object) };
            self.free_own::<S>(slab, Entry { object, state });
            return true;
        }
        false
    }

    #[inline(always)]
    fn free_own<S: Supplier>(&self, slab: SlabRef, entry: Entry) {
        // The state's address takes longest to compute, so the push should not queue behind it.
        let pushed = slab.bin().push(entry);
        entry.state.set(FREE);
        if !pushed {
            self.count_back::<S>(slab, entry.object);
        }
    }

    #[inline(always)]
    fn count_back<S: Supplier>(&self, slab: SlabRef, object: NonNull<u8>) {
        let freed = slab.freed.load(Relaxed) + 1;
        if freed < slab.wake_at.load(Relaxed) {
            // From here on a visitor may find the slab empty and release it.
            slab.freed.store(freed, Release);
        } else {
            Self::wake::<S>(object);
        }
    }

    /// Counts back an object and moves its slab. It takes just what `free` was given, so the fast
    /// path jumps here with no register to set up.
    #[cold]
    #[inline(never)]
    extern "C" fn wake<S: Supplier>(object: NonNull<u8>) {
        let Some(slab) = S::slab_of(object) else { return };
        let cache = slab.owner();
        let class = slab.class();
        let bin = cache.bin(class);
        bin.dry.set(false);
        bin.drained
            .set(bin.drained.get().saturating_add((slab.bytes as u32).min(TEARDOWN_BYTES / 3)));
        let surplus = {
            let mut shelf = cache.shelf.0.lock();
            slab.freed.store(slab.freed.load(Relaxed) + 1, Relaxed);
            shelf.settle(slab);
            shelf.excess()
        };
        release::<S>(surplus);
        if bin.drained.get() > TEARDOWN_BYTES {
            cache.empty_bin::<S>(bin);
        } else if bin.drained.get() > EBB_BYTES {
            cache.ebbing.set(cache.ebbing.get() | 1 << class.index());
        }
    }

    /// Frees a verified object of any slab.
    #[inline(always)]
    pub fn free<S: Supplier>(&self, slab: SlabRef, object: NonNull<u8>, state: &'static State) {
        let owner = slab.owner();
        if core::ptr::eq(owner, self) || (owner.is_orphaned() && self.take_over::<S>(owner, slab)) {
            self.free_own::<S>(slab, Entry { object, state });
        } else {
            self.give_back::<S>(slab, state);
        }
    }

    /// The fast path of freeing for another thread. False, with nothing changed, unless `object` is
    /// a live object of `slab`, which must cover its address, and that thread is running.
    #[inline(always)]
    pub fn try_give_back<S: Supplier>(&self, slab: SlabRef, object: *mut u8) -> bool {
        let owner = slab.owner();
        if let Some(state) = slab.state_at(object as usize)
            && state.is_live()
            && !core::ptr::eq(owner, self)
            && !owner.is_orphaned()
        {
            self.give_back::<S>(slab, state);
            return true;
        }
        false
    }

    #[inline(always)]
    fn give_back<S: Supplier>(&self, slab: SlabRef, state: &State) {
        state.publish_returned();
        if !self.outbox.try_add(slab) {
            self.post::<S>(slab);
        }
    }

    /// Has the C calling convention so that the fast path can jump to it.
    #[inline(never)]
    extern "C" fn post<S: Supplier>(&self, slab: SlabRef) {
        let owner = slab.owner();
        if self.outbox.add(slab) {
            self.outbox.flush();
            owner.tidy_if_idle::<S>();
        }
    }

    /// Makes a slab of an orphan ours, so that freeing the rest of it is local work.
    #[cold]
    #[inline(never)]
    fn take_over<S: Supplier>(&self, orphan: &Cache, slab: SlabRef) -> bool {
        let mut shelf = self.shelf.0.lock();
        let Some(mut theirs) = orphan.shelf.0.try_lock() else { return false };
        S::count_visit();
        let allowed = orphan.is_orphaned() && slab.is_owned_by(orphan);
        if allowed {
            self.transfer(slab, &mut theirs, &mut shelf);
        }
        allowed
    }

    fn transfer(&self, slab: SlabRef, from: &mut Shelf, to: &mut Shelf) {
        from.disown(slab);
        slab.set_owner(self);
        to.adopt(slab);
    }

    fn empty_bin<S: Supplier>(&self, bin: &Bin) {
        bin.drained.set(0);
        while let Some(entry) = bin.take() {
            // No further teardown may start while this one runs.
            bin.drained.set(0);
            match S::slab_of(entry.object) {
                Some(slab) if entry.state.get() != LENT => self.count_back::<S>(slab, entry.object),
                Some(slab) => self.give_back::<S>(slab, entry.state),
                None => {}
            }
        }
        bin.close();
    }

    /// Gives back every empty slab.
    pub fn release_spares<S: Supplier>(&self) {
        let surplus = self.shelf.0.lock().spares();
        release::<S>(surplus);
    }

    /// Gives back every cached object and every empty slab.
    pub fn flush<S: Supplier>(&self) {
        self.flush_then::<S>(false);
    }

    /// Flushes the cache and leaves it with no thread. If it came from an earlier thread, some empty
    /// slabs stay for the next, until `tidy`.
    pub fn abandon<S: Supplier>(&self) {
        self.patience.store(ORPHAN_PATIENCE, Relaxed);
        self.flush_then::<S>(true);
    }

    fn flush_then<S: Supplier>(&self, orphaned: bool) {
        self.bins.iter().for_each(|bin| self.empty_bin::<S>(bin));
        self.outbox.flush();
        let surplus = {
            let mut shelf = self.shelf.0.lock();
            self.orphaned.store(orphaned, Relaxed);
            self.collect(&mut shelf);
            shelf.settle_all();
            if orphaned { shelf.bequeath() } else { shelf.clear() }
        };
        release::<S>(surplus);
    }

    /// For a cache whose thread vanished in a fork, perhaps half-way through a push. Scans still
    /// find its cached objects; only their slabs can no longer be released.
    pub fn orphan_after_fork(&self) {
        self.orphaned.store(true, Relaxed);
        self.bins.iter().for_each(Bin::close);
        self.outbox.forget();
    }

    /// Hands an orphan to the calling thread.
    pub fn claim(&self) {
        let mut shelf = self.shelf.0.lock();
        shelf.is_inherited = true;
        self.orphaned.store(false, Relaxed);
    }
}

/// What any thread may do.
impl Cache {
    #[inline(always)]
    pub fn is_orphaned(&self) -> bool {
        self.orphaned.load(Relaxed)
    }

    pub fn lose_patience(&self) {
        self.patience.store(0, Relaxed);
    }

    /// Whether the owner has gone without a refill since others last asked.
    pub fn seems_idle(&self) -> bool {
        let Some(left) = self.patience.load(Relaxed).checked_sub(1) else { return true };
        self.patience.store(left, Relaxed);
        false
    }

    /// Counts what other threads have returned.
    #[inline]
    fn collect(&self, shelf: &mut Shelf) {
        if self.inbox.is_empty() {
            return;
        }
        for slab in self.inbox.drain() {
            if slab.is_owned_by(self) {
                let returned = slab.returned.swap(0, AcqRel);
                slab.taken.set(slab.taken.get().wrapping_sub(returned));
                shelf.returned_bytes += returned as usize * slab.size();
                shelf.settle(slab);
            } else {
                slab.owner().inbox.push(slab);
            }
        }
    }

    fn tidy_if_idle<S: Supplier>(&self) {
        // An owner that merely waits will want its spares again, and others can still ask for them.
        if self.is_orphaned() || self.seems_idle() {
            self.tidy_by::<S>(if self.is_orphaned() { Shelf::spares } else { Shelf::excess });
        }
    }

    /// Releases the slabs that are empty, counting what others have returned, unless the shelf is
    /// in use.
    pub fn tidy<S: Supplier>(&self) {
        self.tidy_by::<S>(Shelf::spares);
    }

    fn tidy_by<S: Supplier>(&self, surplus_of: fn(&mut Shelf) -> Surplus) {
        let Some(mut shelf) = self.shelf.0.try_lock() else { return };
        S::count_visit();
        self.collect(&mut shelf);
        let surplus = surplus_of(&mut shelf);
        drop(shelf);
        release::<S>(surplus);
    }

    #[cfg(not(loom))]
    pub fn hold_for_fork(&self) {
        self.shelf.0.hold_for_fork();
    }

    #[cfg(not(loom))]
    pub fn release_after_fork(&self) {
        self.shelf.0.release_after_fork();
    }
}

/// Frees a verified object for a thread that has no cache.
pub fn free_uncached<S: Supplier>(slab: SlabRef, state: &State) {
    let owner = slab.owner();
    state.publish_returned();
    remote::send(slab, 1);
    if owner.is_orphaned() {
        owner.tidy::<S>();
    }
}

#[inline]
fn release<S: Supplier>(surplus: Surplus) {
    if !surplus.is_empty() {
        S::release(surplus);
    }
}
