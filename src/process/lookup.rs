//! Finding blocks, for those who watch the program. Nothing here reports or changes anything.

use super::free::Held;
use crate::arena::{self, directory, mappings};
use crate::heap::{BlockInfo, Kind};
use crate::mistake::Mistake;
use crate::slab::{SlabRef, page_map};
use core::ops::Range;

/// The usable size of the program's block at `address`. It takes no lock, and so misses some.
#[inline(always)]
pub fn recognise(address: usize) -> Option<usize> {
    let is_live = |slab: &SlabRef| matches!(slab.verify(address), Some(Ok(_)));
    let in_tree = || page_map::find(address).filter(is_live).map(|it| it.size());
    let outside = || directory::usable_size(address).or_else(in_tree);
    Held::cacheable(address).map(Held::usable).or_else(outside)
}

/// Shows `visit` the usable bytes of what a heap block is or holds, and whether that is live. The
/// arena must be locked, so that no slab comes or goes.
fn contents(block: &BlockInfo, mut visit: impl FnMut(Range<usize>, bool)) {
    let payload = block.payload.as_ptr() as usize..block.extent.end;
    let slab = page_map::find(payload.start).filter(|_| block.kind == Kind::Cached);
    let objects = slab.into_iter().flat_map(|slab| slab.objects());
    let objects = objects.filter(|(object, _)| payload.contains(&object.start));
    let count = objects.map(|(object, is_live)| visit(object, is_live)).count();
    if count == 0 && matches!(block.kind, Kind::Used | Kind::Cached) {
        visit(payload, block.kind == Kind::Used);
    }
}

/// The usable bytes that `address` lies in, and whether the program holds them. None in a hole.
#[cold]
pub fn block_around(address: usize) -> Option<(Range<usize>, bool)> {
    let in_heap = arena::with_owner(address, |arena| {
        let (block, mut found) = (arena.heap.block_around(address), None);
        contents(&block.ok_or(Mistake::ForeignPointer)?, |bytes, is_live| {
            if bytes.contains(&address) {
                found = Some((bytes, is_live));
            }
        });
        Ok(found)
    });
    in_heap.unwrap_or_else(|_| {
        let mappings = mappings::lock();
        let mut payloads = mappings.all().iter().map(|it| it.payload..it.pages().end);
        payloads.find(|bytes| bytes.contains(&address)).map(|bytes| (bytes, true))
    })
}

/// Shows `visit` the usable bytes of all that the program holds. It must not allocate.
pub fn each_live(mut visit: impl FnMut(Range<usize>)) {
    for arena in arena::all() {
        for block in arena.heap.walk() {
            contents(&block, |bytes, is_live| {
                if is_live {
                    visit(bytes)
                }
            });
        }
    }
    mappings::lock().all().iter().for_each(|mapping| visit(mapping.payload..mapping.pages().end));
}

/// Whether `address` lies in a heap block or a mapping. It does not wait for a lock that a signal
/// handler has interrupted.
#[cfg(feature = "replace-operator-new")]
pub fn owns(address: usize) -> bool {
    !super::is_stuck() && block_around(address).is_some()
}
