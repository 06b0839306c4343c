//! Giving back parts of a block that holds many objects.

use super::block::{GRANULE, Kind, MIN_LEN};
use super::{Heap, Source};
use crate::mistake::Mistake;
use core::ops::Range;
use core::sync::atomic::{Ordering::Release, fence};

impl<S: Source> Heap<S> {
    /// Frees a cached block from the payload address `part.start` to `part.end`. What is left before
    /// and after stays as cached blocks, which at no moment pass for the program's in a view. If
    /// one of the three would be too short, nothing changes.
    pub fn free_cached_part(&mut self, part: Range<usize>) -> Result<(), Mistake> {
        let (region, counts) = self.region_of(part.start)?;
        let tiles = &mut region.tiles;
        let (from, to) = (tiles.granule(part.start), tiles.granule(part.end));
        let at = tiles.covering(from);
        let next = tiles.map.starts.after_used(at).ok_or(Mistake::DoubleFree)?;
        // SAFETY: the map is that of these blocks.
        let end = unsafe { next.exactly(tiles.blocks.base()) };
        let can_stay = |len| len == 0 || len >= MIN_LEN;
        let fits =
            (from + MIN_LEN..=end).contains(&to) && can_stay(from - at) && can_stay(end - to);
        if !fits || !(part.start | part.end).is_multiple_of(GRANULE) {
            return Err(Mistake::InteriorPointer);
        }
        let was_whole = tiles.blocks.is(at, end - at, Kind::Cached);
        for (piece, kind) in
            [(to..end, Kind::Cached), (at..from, Kind::Cached), (from..to, Kind::Used)]
        {
            if !piece.is_empty() {
                tiles.blocks.write_header(piece.start, piece.len(), kind);
            }
            if !piece.is_empty() && piece.start != at {
                fence(Release);
                tiles.map.add_used(piece.start);
                counts.used_blocks += 1;
            }
        }
        self.free(part.start)?;
        was_whole.then_some(()).ok_or(Mistake::Corrupted)
    }
}
