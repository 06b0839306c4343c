//! Checks each pointer that the program passes, and frees it to the thread's cache or its source.

use super::misuse::{self, Call};
use super::{local, observer, threads, upkeep};
use crate::arena::{self, directory, mappings};
use crate::cache;
use crate::class::{Class, MAX_SLAB_SIZE};
use crate::mistake::Mistake;
use crate::os::memory;
use crate::slab::page_map::{self, Guess};
use crate::slab::{Entry, SlabRef, State};
use core::ptr::NonNull;
use core::sync::atomic::{Ordering::Acquire, fence};

/// The fast paths of freeing: no lock and no call. False if [`free`] has to look at it.
#[inline(always)]
pub fn try_free<const PATH: usize>(block: *mut u8) -> bool {
    let (cache, guess) = (local::cache::<PATH>(), page_map::guess(block as usize));
    if let Some(own) = cache.own_object(guess, block) {
        return own.is_some_and(|(class, entry)| cache.push(class, false, entry));
    }
    crate::hint::cold_path();
    let Some(object) = NonNull::new(block) else { return false };
    let (class, is_foreign, state) = match Held::cacheable_by(guess, block as usize) {
        Some(Held::Object(slab, state)) => (slab.class(), cache.is_foreign(slab), state),
        // SAFETY: the block is the program's, which is giving it up.
        Some(Held::Classed(class)) => (class, false, unsafe { State::of_block(object) }),
        _ => return false,
    };
    cache.push(class, is_foreign, Entry { object, state })
}

/// What the program holds at an address.
#[derive(Clone, Copy)]
pub(super) enum Held {
    Object(SlabRef, &'static State),
    /// A heap block that came from a cache, and can go back to one.
    Classed(Class),
    Block {
        usable: usize,
    },
    Mapping {
        usable: usize,
    },
}

impl Held {
    /// The commonest kinds. It takes no lock, and may miss what [`Self::verify`] finds.
    #[inline(always)]
    pub fn cacheable(address: usize) -> Option<Self> {
        Self::cacheable_by(page_map::guess(address), address)
    }

    #[inline(always)]
    fn cacheable_by(guess: Guess, address: usize) -> Option<Self> {
        match guess.slab().and_then(|slab| Some(Self::Object(slab, slab.object(address)?))) {
            None => directory::class(address).map(Self::Classed),
            held => held,
        }
    }

    #[inline(always)]
    pub fn verify(address: usize, call: Call) -> Option<Self> {
        Self::cacheable(address).or_else(|| Self::verify_uncacheable(address, call))
    }

    #[inline(never)]
    pub fn verify_uncacheable(address: usize, call: Call) -> Option<Self> {
        let block = directory::usable_size(address).map(|usable| Self::Block { usable });
        block.or_else(|| Self::verify_slowly(address, call))
    }

    #[inline(never)]
    fn verify_slowly(address: usize, call: Call) -> Option<Self> {
        Self::find(address).inspect_err(|&mistake| misuse::report(call, address, mistake)).ok()
    }

    fn find(address: usize) -> Result<Self, Mistake> {
        let in_slab = page_map::find(address).and_then(|slab| {
            let verdict = slab.verify(address).map(|it| it.map(|state| Self::Object(slab, state)));
            // The last object of a dissolved slab may have taken its descriptor with it meanwhile.
            fence(Acquire);
            verdict.filter(|_| page_map::find(address) == Some(slab))
        });
        in_slab.unwrap_or_else(|| {
            match arena::with_owner(address, |arena| arena.heap.usable_size(address)) {
                Err(Mistake::ForeignPointer) => {
                    mappings::lock().verify(address).map(|it| Self::Mapping { usable: it.usable() })
                }
                usable => usable.map(|usable| Self::Block { usable }),
            }
        })
    }

    #[inline(always)]
    pub fn usable(self) -> usize {
        match self {
            Self::Object(slab, _) => slab.size(),
            Self::Classed(class) => class.usable(),
            Self::Block { usable } | Self::Mapping { usable } => usable,
        }
    }

    #[inline(always)]
    pub fn free(self, object: NonNull<u8>, call: Call) {
        match self {
            Self::Object(slab, state) => free_object(object, call, slab, state),
            Self::Classed(class) => free_to_cache(object, call, class),
            Self::Block { usable } => match small_class(usable) {
                Some(class) => free_to_cache(object, call, class),
                None => free_to_arena(object, call),
            },
            Self::Mapping { .. } => free_mapping(object, call),
        }
    }
}

#[inline(never)]
fn free_object(object: NonNull<u8>, call: Call, slab: SlabRef, state: &'static State) {
    let entry = Entry { object, state };
    match threads::cache(Some(slab.pool())) {
        Some(cache) => cache.put(slab.class(), cache.is_foreign(slab), entry),
        None => {
            state.set(State::FREE);
            cache::release(&[entry]);
        }
    }
    upkeep::finish(call);
}

/// The class of slabs' objects that a heap block can stand in for. A sampled block has to be seen
/// going, so there is none while any may be.
#[inline(always)]
fn small_class(usable: usize) -> Option<Class> {
    Class::of_small_block(usable).filter(|_| !local::is_retired() && !observer::samples())
}

#[inline(never)]
fn free_to_cache(object: NonNull<u8>, call: Call, class: Class) {
    let Some(cache) = threads::cache(None) else { return free_to_arena(object, call) };
    // SAFETY: the block is the program's, which is giving it up.
    let entry = Entry { object, state: unsafe { State::of_block(object) } };
    cache.put(class, cache.is_foreign_block(class), entry);
    upkeep::finish(call);
}

#[inline(never)]
fn free_to_arena(block: NonNull<u8>, call: Call) {
    let address = block.as_ptr() as usize;
    observer::freeing(address);
    arena::free(address).unwrap_or_else(|mistake| misuse::report(call, address, mistake));
    upkeep::finish(call);
}

#[cold]
#[inline(never)]
fn free_mapping(block: NonNull<u8>, call: Call) {
    let address = block.as_ptr() as usize;
    observer::freeing(address);
    mappings::free(address).unwrap_or_else(|mistake| misuse::report(call, address, mistake));
    upkeep::finish(call);
}

/// Frees whatever `block` is, or reports why not. The fast paths have taken most that is cacheable,
/// so heap blocks come first. A slab's own are marked as cached, and do not pass for one.
#[inline(never)]
pub fn free(block: NonNull<u8>, call: Call) {
    let address = block.as_ptr() as usize;
    let Some(claim) = directory::claim(address).filter(|claim| claim.is_live()) else {
        return free_otherwise(block, call);
    };
    match small_class(claim.usable()) {
        Some(class) if claim.is_confirmed() => free_to_cache(block, call, class),
        None if !claim.has_label() => free_to_arena(block, call),
        _ => free_otherwise(block, call),
    }
}

#[inline(never)]
fn free_otherwise(block: NonNull<u8>, call: Call) {
    let address = block.as_ptr() as usize;
    if let Some(held) = Held::cacheable(address).or_else(|| Held::verify_slowly(address, call)) {
        held.free(block, call);
    }
}

/// What would be wrong with freeing `address`.
#[cold]
pub fn diagnose(address: usize) -> Option<Mistake> {
    Held::find(address).err()
}

/// The fast path of [`usable_size`].
#[inline(always)]
pub fn try_usable_size(block: NonNull<u8>) -> Option<usize> {
    let (cache, guess) = (local::cache::<{ local::OWN }>(), page_map::guess(block.addr().get()));
    cache.own_object(guess, block.as_ptr())?.map(|(class, _)| class.size())
}

/// 0 if a mistake was reported.
#[inline(always)]
pub fn usable_size(block: NonNull<u8>) -> usize {
    Held::verify(block.as_ptr() as usize, Call::UsableSize).map_or(0, Held::usable)
}

/// Whether a request for `size` bytes, or a realloc to them, can leave a block of `usable`.
#[inline(always)]
pub(super) fn suits(usable: usize, size: usize) -> bool {
    size <= usable && usable <= 2 * size + 40
}

/// Frees a block after checking that it could have been allocated with this size and alignment.
pub fn free_sized(block: NonNull<u8>, size: usize, align: usize, call: Call) {
    let address = block.as_ptr() as usize;
    let Some(held) = Held::verify(address, call) else { return };
    let rounded = match held {
        // Up to one alignment's worth of padding can lie after the payload.
        Held::Mapping { .. } => (1 << address.trailing_zeros()) + memory::page_size(),
        _ => align.min(MAX_SLAB_SIZE),
    };
    let usable = held.usable();
    let is_oversized = matches!(held, Held::Object(_, state) if state.get() == State::OVERSIZED);
    let plausible = suits(usable, size.max(rounded).min(usable)) || is_oversized;
    if size <= usable && plausible && align.is_power_of_two() && address.is_multiple_of(align) {
        held.free(block, call);
    } else {
        misuse::report(call, address, Mistake::WrongSize);
    }
}
