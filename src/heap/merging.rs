//! Freeing blocks, and merging them with their neighbours.

use super::block::{Corrupt, ensure};
use super::free_list::Gap;
use super::index::Index;
use super::tiles::{Counts, Tiles, Used};
use core::ops::Range;

impl Tiles {
    /// Frees the block at `address`, which the region spans. Returns its length.
    #[inline(always)]
    pub fn free(
        &mut self,
        index: &mut impl Index,
        counts: &mut Counts,
        address: usize,
    ) -> Result<usize, Corrupt> {
        let Used { at, end, precedes_hole } = self.used(address)?;
        self.labels.remove(at, end - at);
        // Each case gets a copy with no further tests of which it is.
        let whole = match precedes_hole {
            true => self.merge(index, counts, at..end, true),
            false => self.merge(index, counts, at..end, false),
        }?;
        counts.used_blocks -= 1;
        counts.used_granules -= end - at;
        self.idle.release(&mut counts.pages, at..end, whole);
        Ok(end - at)
    }

    /// Adds `part`, where the map has a start, to the list, merged with free neighbours. Returns the
    /// resulting block. Its granules and pages are the caller's to count.
    #[inline(always)]
    pub fn merge(
        &mut self,
        index: &mut impl Index,
        counts: &mut Counts,
        part: Range<usize>,
        precedes_hole: bool,
    ) -> Result<Range<usize>, Corrupt> {
        let above = if precedes_hole {
            self.blocks.sealed(part.end)?
        } else if let Some(start) = self.map.free_from(part.end) {
            // SAFETY: the map is that of these blocks.
            self.blocks.sealed(unsafe { start.exactly(self.blocks.base()) })?
        } else {
            self.list.sentinel()
        };
        let mut gap = Gap { prev: self.list.before(&self.blocks, above)?, next: above };
        let mut whole = part.clone();
        if precedes_hole {
            ensure(above.end() <= self.blocks.end)?;
            (gap.next, whole.end) = (self.list.after(&self.blocks, above)?, above.end());
            self.unindex(index, above)?;
        }
        if gap.prev.end() < part.start {
            gap.fill(self.write_hole(index, whole.clone())?);
            self.map.mark_free(part.start);
            counts.free_blocks += usize::from(!precedes_hole);
        } else {
            ensure(gap.prev.end() == part.start)?;
            index.remove(&self.blocks, gap.prev)?;
            whole.start = gap.prev.at;
            self.write_hole(index, whole.clone())?;
            self.map.remove_used(part.start);
            if precedes_hole {
                gap.close();
                counts.free_blocks -= 1;
            }
        }
        if precedes_hole {
            above.unseal();
            self.map.remove(part.end);
        }
        Ok(whole)
    }
}
