//! Moving batches of objects between a cache and the pools or arenas.

use crate::arena::{self, Affinity, Arena, Locked, directory, pending};
use crate::class::Class;
use crate::heap::GRANULE;
use crate::mistake::Mistake;
use crate::slab::{self, Entry, State};
use core::mem::MaybeUninit;

/// Writes free objects of a class with slabs to the start of `entries`, the first to be used last.
/// Returns how many. Unless it `may_grow` the heap, that is none if it would take fresh pages.
#[inline]
pub fn fetch_objects(
    class: Class,
    pool: usize,
    affinity: &Affinity,
    may_grow: bool,
    entries: &mut [MaybeUninit<Entry>],
) -> usize {
    let mut pool = slab::lock(pool);
    if pool.usage(class).free == 0 && !pool.steal(class, false) {
        let mut arena = affinity.lock_for(slab::ROOM);
        if !may_grow && arena.heap.idle_bytes() < slab::ROOM {
            return 0;
        }
        if arena.takes_fragments(class.size(), entries.len() * class.size())
            || !(pool.add_slab(class, &mut arena) || pool.steal(class, true))
        {
            drop(pool);
            return fetch_blocks(&mut arena, class, entries);
        }
    }
    pool.take(class, entries)
}

/// The same for heap blocks.
#[inline(never)]
pub fn fetch_blocks(arena: &mut Arena, class: Class, entries: &mut [MaybeUninit<Entry>]) -> usize {
    let (mut done, mut used, stride) = (0, arena.heap.used_bytes(), class.size() + GRANULE);
    // A block that is too long for its class comes last, so that it is handed out at once.
    while done < entries.len()
        && arena.heap.used_bytes() == used
        && let Some((first, count)) = arena.allocate_run(class.size(), entries.len() - done)
    {
        for (index, entry) in entries.iter_mut().skip(done).take(count).rev().enumerate() {
            // SAFETY: the run has so many blocks, which are ours.
            let object = unsafe { first.add(index * stride) };
            // SAFETY: as above.
            let state = unsafe { State::of_block(object) };
            state.set(State::FREE);
            arena.label(object, class);
            entry.write(Entry { object, state });
        }
        (done, used) = (done + count, used + count * stride);
    }
    done
}

/// Gives back objects that are marked free.
#[inline(never)]
pub fn release(mut entries: &[Entry]) {
    while let [first, ..] = entries {
        let done =
            if first.is_block() { release_blocks(entries) } else { slab::give_back(entries) };
        entries = entries.get(done..).unwrap_or_default();
    }
}

/// Frees the leading entries that are blocks of one arena, and returns how many.
#[inline(never)]
fn release_blocks(entries: &[Entry]) -> usize {
    let likely = |entry: &Entry| directory::likely_arena(entry.address());
    let mut arena: Locked = arena::lock(entries.first().map_or(0, likely));
    let (index, mut done) = (arena.index, 0);
    for entry in entries.iter().take_while(|entry| entry.is_block()) {
        if done != 0 && likely(entry) != index {
            break;
        }
        done += 1;
        entry.state.set(State::LIVE);
        match arena.free(entry.address()) {
            Ok(()) => {}
            Err(Mistake::ForeignPointer) => {
                arena.note_freed();
                drop(arena);
                arena::free(entry.address())
                    .unwrap_or_else(|_| pending::note_damage(entry.address()));
                return done;
            }
            Err(_) => pending::note_damage(entry.address()),
        }
    }
    arena.note_freed();
    done
}
