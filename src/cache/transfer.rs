//! Moving batches of objects between a cache and the pools or arenas.

use crate::arena::{self, Affinity, Blocks, Locked, directory, pending};
use crate::class::Class;
use crate::heap::GRANULE;
use crate::mistake::Mistake;
use crate::slab::{self, Entry, State, page_map};
use core::mem::MaybeUninit;

/// How many entries are sorted at a time, on the stack of the calling thread.
const GROUP: usize = 128;

/// Writes free objects of a class with slabs to the start of `entries`, the first to be used last.
/// Returns how many.
#[inline]
pub fn fetch_objects(
    class: Class,
    pool: usize,
    affinity: &Affinity,
    entries: &mut [MaybeUninit<Entry>],
) -> usize {
    let mut pool = slab::lock(pool);
    if pool.usage(class).free == 0 && !pool.steal_surplus(class) {
        let mut arena = affinity.lock();
        if arena.fills_holes(class, entries.len())
            || (arena.with_growth(|arena| pool.add_slab(class, arena)).is_none()
                && !pool.steal(class))
        {
            drop(pool);
            return fetch_blocks(&mut arena, class, entries);
        }
    }
    pool.take(class, entries)
}

/// The same from holes of the heap.
#[inline(never)]
fn fetch_blocks(arena: &mut Locked, class: Class, entries: &mut [MaybeUninit<Entry>]) -> usize {
    let mut done = 0;
    while done < entries.len()
        && let Some(run) = arena.with_growth(|it| it.allocate_run(class, entries.len() - done))
    {
        for (index, entry) in entries.iter_mut().skip(done).take(run.count).rev().enumerate() {
            // SAFETY: the run has so many blocks, which are ours.
            let object = unsafe { run.first.add(index * (class.size() + GRANULE)) };
            // SAFETY: as above.
            let state = unsafe { State::of_block(object) };
            state.set(State::FREE);
            entry.write(Entry { object, state });
        }
        done += run.count;
        // It comes last, so that it is handed out at once.
        if run.is_long {
            break;
        }
    }
    done
}

/// Gives back objects that are marked free.
#[inline(never)]
pub fn release(entries: &[Entry]) {
    let rest = release_leading(entries);
    if !rest.is_empty() {
        rest.chunks(GROUP).for_each(release_grouped);
    }
}

/// Gives back those that one lock covers, and returns the others.
#[inline(always)]
fn release_leading(entries: &[Entry]) -> &[Entry] {
    let done = match entries.first() {
        Some(first) if first.is_block() => release_blocks(entries),
        _ => slab::give_back(entries),
    };
    entries.get(done..).unwrap_or_default()
}

/// Brings together the entries of each pool and arena. Those from many threads would otherwise take
/// a lock each.
#[inline(never)]
fn release_grouped(entries: &[Entry]) {
    const DONE: u8 = u8::MAX;
    let home = |entry: &Entry| match entry.is_block() {
        true => 0x80 | directory::likely_arena(entry.address()) as u8,
        false => page_map::find(entry.address()).map_or(0, |slab| slab.pool() as u8),
    };
    let (mut homes, Some(&first)) = ([DONE; GROUP], entries.first()) else { return };
    homes.iter_mut().zip(entries).for_each(|(place, entry)| *place = home(entry));
    let (mut group, mut start) = ([first; GROUP], 0);
    while let Some(skipped) =
        homes.iter().take(entries.len()).skip(start).position(|&it| it != DONE)
    {
        start += skipped;
        let (wanted, mut len) = (homes[start % GROUP], 0);
        for (home, &entry) in homes.iter_mut().zip(entries).skip(start) {
            group[len % GROUP] = entry;
            len += usize::from(*home == wanted);
            *home = if *home == wanted { DONE } else { *home };
        }
        let mut rest = group.get(..len).unwrap_or_default();
        while !rest.is_empty() {
            rest = release_leading(rest);
        }
    }
}

/// Frees the leading entries that are blocks of one arena, and returns how many.
#[inline(never)]
fn release_blocks(entries: &[Entry]) -> usize {
    let likely = |entry: &Entry| directory::likely_arena(entry.address());
    let mut arena: Locked = arena::lock(entries.first().map_or(0, likely));
    let (index, mut done) = (arena.index(), 0);
    for entry in entries.iter().take_while(|entry| entry.is_block()) {
        if done != 0 && likely(entry) != index {
            break;
        }
        done += 1;
        entry.state.set(State::LIVE);
        match arena.free(entry.address()) {
            Ok(()) => {}
            Err(Mistake::ForeignPointer) => {
                drop(arena);
                arena::free(entry.address())
                    .unwrap_or_else(|_| pending::note_damage(entry.address()));
                return done;
            }
            Err(_) => pending::note_damage(entry.address()),
        }
    }
    done
}
