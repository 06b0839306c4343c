//! How much of some memory is resident, according to /proc. `mincore` would count pages that were
//! only read, and systemd's usual filter kills it.

use super::file::{self, Fd};
use super::memory::page_size;
use core::ops::Range;

const PRESENT: u64 = 1 << 63;
/// Not set for the kernel's page of zeroes, nor for a page that is shared since a fork.
const EXCLUSIVE: u64 = 1 << 56;

/// The resident bytes of `ranges`, which are whole pages in rising order. None if /proc does not tell.
pub fn bytes_in(ranges: impl Iterator<Item = Range<usize>> + Clone) -> Option<usize> {
    match by_pages(ranges.clone()) {
        Some((exclusive, present)) if exclusive == present => Some(present),
        Some((exclusive, present)) => {
            Some(by_mappings(ranges).unwrap_or(present).min(present).max(exclusive))
        }
        None => by_mappings(ranges),
    }
}

/// The exclusive bytes, and all that are present. A process that is not dumpable, as after a change
/// of user, cannot open this file.
#[inline(never)]
fn by_pages(mut ranges: impl Iterator<Item = Range<usize>>) -> Option<(usize, usize)> {
    let file = Fd::open(c"/proc/thread-self/pagemap", libc::O_RDONLY).ok()?;
    let (page, mut room, mut exclusive, mut present) = (page_size(), [0; 4096], 0, 0);
    let is_read = ranges.try_for_each(|range| {
        let mut entries = range.start / page * 8..range.end / page * 8;
        while !entries.is_empty() {
            let wanted = room.get_mut(..entries.len().min(4096))?;
            let count = file.read_at(wanted, entries.start).ok().filter(|&count| count != 0)?;
            for entry in room.get(..count)?.as_chunks().0.iter().map(|it| u64::from_ne_bytes(*it)) {
                present += usize::from(entry & PRESENT != 0);
                exclusive += usize::from(entry & (PRESENT | EXCLUSIVE) == PRESENT | EXCLUSIVE);
            }
            entries.start += count;
        }
        Some(())
    });
    // Nothing was written, so nothing can be lost.
    let _ = file.close();
    is_read.map(|()| (exclusive * page, present * page))
}

/// This is too high where the kernel has merged one of the ranges with other memory.
#[inline(never)]
fn by_mappings(ranges: impl Iterator<Item = Range<usize>>) -> Option<usize> {
    let (mut ranges, mut overlap, mut sum) = (ranges.peekable(), 0, None);
    // gVisor has only the second, and a main thread that has ended shows no memory there.
    for path in [c"/proc/thread-self/smaps", c"/proc/self/smaps"] {
        file::for_each_record(path, b'\n', &mut [0; 40], |line| {
            if let Some(kib) = super::procfs::kibibytes(line, b"Rss:") {
                *sum.get_or_insert(0) += overlap.min(kib << 10);
            } else if let Some(mapping) = addresses(line) {
                let shared = |it: &Range<usize>| {
                    it.end.min(mapping.end).saturating_sub(it.start.max(mapping.start))
                };
                overlap = 0;
                while let Some(range) = ranges.next_if(|it| it.end <= mapping.end) {
                    overlap += shared(&range);
                }
                overlap += ranges.peek().map_or(0, shared);
            }
        });
        if sum.is_some() {
            break;
        }
    }
    sum
}

/// Those at the start of a mapping's first line.
fn addresses(line: &[u8]) -> Option<Range<usize>> {
    let mut words = line.split(|byte| b"- ".contains(byte));
    let mut next = || usize::from_str_radix(str::from_utf8(words.next()?).ok()?, 16).ok();
    Some(next()?..next()?)
}
