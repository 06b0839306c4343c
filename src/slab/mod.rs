//! Small objects: size classes, slabs cut from the heap, and per-thread caches.

mod bin;
mod cache;
mod class;
mod descriptor;
#[cfg(all(test, loom))]
mod model_tests;
mod remote;
mod shelf;
mod state;
mod sync;

pub use bin::Entry;
pub use cache::{Cache, free_uncached};
pub use class::{CLASSES, Class, LINE, MAX_ALIGN, MAX_MEDIUM, SLAB_UNIT};
pub use descriptor::{Slab, SlabRef};
pub use shelf::Surplus;

use core::ptr::NonNull;

/// What caches need from the layer above. No shelf lock is held during these calls, except for
/// `cache_count` and `count_visit`.
///
/// # Safety
/// Slabs and arrays must be as described, and stay valid until they are given back.
pub unsafe trait Supplier {
    /// An empty slab, of at most `bytes` if the class allows, owned by `owner`.
    fn new_slab(owner: &Cache, class: Class, bytes: usize) -> Option<SlabRef>;

    fn release(slabs: Surplus);

    /// The slab of an object that has not been counted back.
    fn slab_of(object: NonNull<u8>) -> Option<SlabRef>;

    /// Passes `install` an array of `capacity` entries, if there is memory for one, and takes back
    /// the array that it returns.
    fn swap_array(capacity: usize, install: impl FnOnce(NonNull<Entry>) -> Option<NonNull<Entry>>);

    /// Offers [`Cache::fill_from`] some other caches. True if one filled the bin.
    fn fill_from_others(cache: &Cache, class: Class) -> bool;

    /// The same with every cache, however lately it was used, when there is no other memory.
    fn fill_from_anyone(cache: &Cache, class: Class) -> bool;

    /// How many caches there are.
    fn cache_count() -> usize;

    /// Notes that a thread took the shelf lock of a cache that is not its own.
    fn count_visit();
}
