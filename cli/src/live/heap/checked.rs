//! The heap as the program sees it under the checker, which holds freed blocks back, puts a record
//! before the others, and keeps some outside.

use std::ops::Range;

use anyhow::Result;

use super::{Heap, usable};
use crate::live::{
    guarded,
    layout::Layout,
    record,
    regions::Kind,
    target::{self, Target, Window, words},
};

/// The list of guarded blocks may change while it is being read.
const ATTEMPTS: usize = 5;

/// None if it is in quarantine.
fn inner(window: &mut Window, outer: Range<u64>) -> Option<Range<u64>> {
    let mut words = words(window.bytes(outer.start..outer.start + record::BYTES).unwrap_or(&[]));
    let record = [(); 2].map(|()| words.next().unwrap_or(0));
    record::unwrap(outer, record).map(|(bytes, _)| bytes)
}

impl Heap {
    /// Takes the quarantine for cached, and adds the guarded blocks.
    pub fn allow_for_checker(&mut self, target: &dyn Target, layout: &Layout) -> Result<()> {
        self.has_records = record::are_kept(target, layout)?;
        if self.has_records {
            self.free_quarantine(&mut Window::new(target));
        }
        let Some(facts) = &layout.leak_facts else { return Ok(()) };
        let list = (0..ATTEMPTS).find_map(|_| guarded::live(target, facts).ok());
        let Some(mut list) = list.filter(|it| !it.is_empty()) else { return Ok(()) };
        // What is read at different moments may overlap.
        let (pages, reach) =
            (self.pages(), |room: &Range<u64>| room.start.saturating_sub(1)..room.end);
        list.retain(|it| target::within(&pages, reach(&it.room)).next().is_none());
        list.sort_by_key(|it| it.room.start);
        list.dedup_by(|high, low| high.room.start <= low.room.end);
        self.guarded = list;
        Ok(())
    }

    fn free_quarantine(&mut self, window: &mut Window) {
        for index in 0..self.blocks.len() {
            let block = &self.blocks[index];
            let live = self.objects(block).filter(|&(_, is_live)| is_live);
            let freed: Vec<_> = live.filter(|it| inner(window, it.0.clone()).is_none()).collect();
            if let Some(slab) = self.slabs.get_mut(&self.unit_of(block)) {
                for (object, _) in freed {
                    slab.states[((object.start - slab.first) / slab.size) as usize] =
                        self.states.free;
                }
            }
            if block.kind == Kind::Used && inner(window, usable(&block.extent)).is_none() {
                self.blocks[index].kind = Kind::Cached;
            }
        }
    }

    /// The bytes of each block that the program holds, without records and redzones.
    pub fn program_blocks(&self, target: &dyn Target) -> impl Iterator<Item = Range<u64>> {
        let mut window = Window::new(target);
        let unwrap =
            move |outer| if self.has_records { inner(&mut window, outer) } else { Some(outer) };
        let own = self.live_in_heap().chain(self.live_mappings()).filter_map(unwrap);
        own.chain(self.guarded.iter().map(|it| it.bytes.clone()))
    }
}
