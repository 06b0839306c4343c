//! The guarded blocks that the program holds, in a plain list that the command can read.

use super::block::Block;
use crate::fact::Fact;
use crate::inspect::pages::{List, Map, Pages};
use crate::os::lock::Lock;
use core::sync::atomic::{AtomicUsize, Ordering::Release};

/// The start and the end of the block and of its room, and the first word of a record.
type Entry = [usize; 5];

struct Listing {
    entries: List<Entry>,
    indices: Option<Map<usize, usize>>,
}

/// It is taken only under the lock of the guarded blocks, so never over a fork.
static LISTING: Lock<Listing> = Lock::new(Listing { entries: List::new_in(Pages), indices: None });
/// The address of the entries, and their number.
static PUBLISHED: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; _];

pub const FACTS: &[Fact] = &[Fact::place("guarded_list", &PUBLISHED, 0)];

fn publish(entries: &[Entry]) {
    PUBLISHED[0].store(entries.as_ptr() as usize, Release);
    PUBLISHED[1].store(entries.len(), Release);
}

/// Adds it, or notes its new size. Without memory it is left out, and so is never taken for lost.
pub fn add(block: &Block) {
    remove(block.address);
    let Listing { entries, indices } = &mut *LISTING.lock();
    let (indices, bytes) = (indices.get_or_insert_default(), block.bytes());
    if indices.try_reserve(1).is_ok() && entries.try_reserve(1).is_ok() {
        indices.insert(block.address, entries.len());
        let origin = block.allocated.packed() as usize;
        entries.push([bytes.start, bytes.end, block.room.start, block.room.end, origin]);
        publish(entries);
    }
}

pub fn remove(address: usize) -> Option<()> {
    let Listing { entries, indices } = &mut *LISTING.lock();
    let indices = indices.as_mut()?;
    let (index, last) = (indices.remove(&address)?, entries.pop()?);
    if let Some(vacant) = entries.get_mut(index) {
        (*vacant, *indices.get_mut(&last[0])?) = (last, index);
    }
    publish(entries);
    Some(())
}
