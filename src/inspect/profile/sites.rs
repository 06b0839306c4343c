//! The samples, added up by call stack, in bounded memory.
//!
//! When there is no room for another whole stack, one that has nothing live is *folded*: its figures
//! go to the site of its innermost frames. If all are live, the new one is folded. No byte is lost.

use super::frame::Frame;
use super::published::Word;
use super::samples::{Form, Sample, Samples};
use super::site::{Amount, Epoch};
use super::table::{Row, Table};
use crate::inspect::pages::{List, Pages};

const MOST_WHOLE: usize = 12_288;
/// Further ones all go to the site of no frames.
const MOST_FOLDED: usize = 4096;
const FOLDED_DEPTH: usize = 8;
/// Of the dead stacks that one call looks at, it passes over so many that are worth keeping.
const MOST_SPARED: usize = 16;
/// Work: how many it looks at.
const MOST_VISITED: usize = 1024;

const _: () = assert!(MOST_WHOLE <= 1 << u16::BITS && MOST_FOLDED < 1 << u16::BITS);

/// The rows of whole stacks in the order in which they died. Some have come to life again.
struct Queue {
    rows: List<u16>,
    first: usize,
}

impl Queue {
    fn push(&mut self, row: usize) -> bool {
        self.rows.try_reserve(1).map(|()| self.rows.push(row as u16)).is_ok()
    }

    fn pop(&mut self) -> Option<usize> {
        let row = *self.rows.get(self.first)?;
        self.first += 1;
        if self.first > self.rows.len() / 2 {
            self.rows.drain(..core::mem::take(&mut self.first));
        }
        Some(row.into())
    }
}

pub struct Sites {
    tables: [Table; 2],
    dead: Queue,
    live: Samples,
    live_bytes: usize,
    /// Since the fork.
    pub total_bytes: usize,
    epoch: Epoch,
    /// The most sampled bytes that were live at once, and when.
    peak_bytes: usize,
    pub peak_time_ns: u64,
    pub interval: usize,
    /// The command asked for these samples, and the program knows nothing of them.
    pub is_requested: bool,
}

impl Sites {
    pub fn new(interval: usize, now_ns: u64) -> Self {
        Self {
            tables: [Table::new(), Table::new()],
            dead: Queue { rows: List::new_in(Pages), first: 0 },
            live: Samples::new(),
            live_bytes: 0,
            total_bytes: 0,
            epoch: Epoch::default(),
            peak_bytes: 0,
            peak_time_ns: now_ns,
            interval,
            is_requested: false,
        }
    }

    /// Must follow whatever may have moved a list or begun an epoch.
    pub fn publish(&self) {
        self.tables[Form::Whole as usize].publish(Word::WholeRows);
        self.tables[Form::Folded as usize].publish(Word::FoldedRows);
        self.live.publish();
        Word::Peak.set(self.epoch.peak);
        Word::PeakTime.set(self.peak_time_ns as usize);
        Word::Generation.set(self.epoch.generation as usize);
    }

    /// With its figures up to date.
    pub fn row(&mut self, form: Form, index: usize) -> Option<&mut Row> {
        let table = &mut self.tables[form as usize];
        let row = (index < table.len()).then(|| &mut table[index])?;
        row.site.as_of(self.epoch);
        Some(row)
    }

    fn note_peak(&mut self, now_ns: u64) {
        self.epoch.peak += 1;
        (self.peak_bytes, self.peak_time_ns) = (self.live_bytes, now_ns);
    }

    /// All that is live becomes inherited, and the peak counts from here.
    pub fn forget_parent(&mut self, now_ns: u64) {
        (self.epoch.generation, self.total_bytes) = (self.epoch.generation + 1, 0);
        self.note_peak(now_ns);
    }

    /// `None` if there was no memory to record the sample.
    pub fn allocated(
        &mut self,
        block: usize,
        weight: Amount,
        stack: &[Frame],
        now_ns: u64,
    ) -> Option<()> {
        self.freed(block);
        self.live.reserve()?;
        let (form, index) = match self.whole_row_for(stack) {
            Some(index) => (Form::Whole, index),
            None => (Form::Folded, self.folded_row_for(stack)?),
        };
        let row = self.row(form, index)?;
        row.site.total.add(weight);
        row.site.live.all.add(weight);
        row.is_recent = row.is_queued;
        let generation = self.epoch.generation;
        self.live.insert(block, Sample { weight, form, row: index as u16, generation });
        self.total_bytes += weight.bytes;
        self.live_bytes += weight.bytes;
        if self.live_bytes > self.peak_bytes {
            self.note_peak(now_ns);
        }
        Some(())
    }

    /// Does nothing unless the block was sampled.
    pub fn freed(&mut self, block: usize) -> Option<()> {
        let Sample { weight, form, row: index, generation } = self.live.remove(block)?;
        self.live_bytes -= weight.bytes;
        let is_inherited = generation != self.epoch.generation;
        let row = self.row(form, index.into())?;
        row.site.live.all.subtract(weight);
        if is_inherited {
            row.site.live.inherited.subtract(weight);
        }
        if form == Form::Whole && row.site.live.all.bytes == 0 && !row.is_queued {
            self.enqueue(index.into());
        }
        Some(())
    }

    fn enqueue(&mut self, index: usize) {
        let row = &mut self.tables[Form::Whole as usize][index];
        (row.is_queued, row.is_recent) = (self.dead.push(index), false);
    }

    fn whole_row_for(&mut self, stack: &[Frame]) -> Option<usize> {
        let table = &self.tables[Form::Whole as usize];
        if let Some(index) = table.find(stack) {
            return Some(index);
        }
        let old = if table.len() < MOST_WHOLE { None } else { Some(self.fold_one()?) };
        self.tables[Form::Whole as usize].insert(stack, old)
    }

    fn folded_row_for(&mut self, stack: &[Frame]) -> Option<usize> {
        let table = &mut self.tables[Form::Folded as usize];
        let innermost = &stack[..stack.len().min(FOLDED_DEPTH)];
        table.find(innermost).or_else(|| match table.len() < MOST_FOLDED {
            true => table.insert(innermost, None),
            false => table.find(&[]).or_else(|| table.insert(&[], None)),
        })
    }

    /// Empties the row of a dead stack. It prefers one that is out of use and had no part in the peak.
    fn fold_one(&mut self) -> Option<usize> {
        let mut spared = 0;
        for _ in 0..MOST_VISITED {
            let index = self.dead.pop()?;
            let row = self.row(Form::Whole, index)?;
            row.is_queued = false;
            if row.site.live.all.bytes != 0 {
                continue;
            } else if (row.is_recent || row.site.at_peak.all.bytes != 0) && spared < MOST_SPARED {
                spared += 1;
                self.enqueue(index);
                continue;
            }
            let mut innermost = [Frame::new(0, None); FOLDED_DEPTH];
            let depth = row.stack.frames().len().min(FOLDED_DEPTH);
            innermost[..depth].copy_from_slice(&row.stack.frames()[..depth]);
            let heir = self.folded_row_for(&innermost[..depth])?;
            let dead = core::mem::take(&mut self.row(Form::Whole, index)?.site);
            self.row(Form::Folded, heir)?.site.absorb(&dead);
            return Some(index);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::super::site::Site;
    use super::*;

    /// Its innermost frames are one of `kinds`.
    fn stack(number: usize, kinds: usize) -> Vec<Frame> {
        let addresses = [number % kinds; FOLDED_DEPTH].into_iter().chain([number]);
        addresses.map(|address| Frame::new(address, None)).collect()
    }

    fn allocate(sites: &mut Sites, block: usize, stack: &[Frame]) {
        sites.allocated(block, Amount::new(10, 10), stack, 0).unwrap();
    }

    fn sum(sites: &mut Sites, form: Form, figure: fn(&Site) -> Amount) -> usize {
        (0..).map_while(|index| sites.row(form, index).map(|row| figure(&row.site).bytes)).sum()
    }

    fn sums(sites: &mut Sites, figure: fn(&Site) -> Amount) -> [usize; 2] {
        [Form::Whole, Form::Folded].map(|form| sum(sites, form, figure))
    }

    #[test]
    fn dead_stacks_are_folded_first_and_no_byte_is_lost() {
        const COUNT: usize = 3 * MOST_WHOLE;
        let mut sites = Sites::new(1, 0);
        for number in 0..COUNT {
            allocate(&mut sites, number, &stack(number, 2 * MOST_FOLDED));
            if number % 4 != 0 {
                sites.freed(number);
            }
        }
        assert_eq!(sites.tables.each_ref().map(Table::len), [MOST_WHOLE, MOST_FOLDED + 1]);
        assert_eq!(sums(&mut sites, |it| it.live.all), [COUNT / 4 * 10, 0]);
        assert_eq!(sums(&mut sites, |it| it.total).iter().sum::<usize>(), COUNT * 10);
        assert_eq!(sums(&mut sites, |it| it.at_peak.all).iter().sum::<usize>(), sites.peak_bytes);
    }

    #[test]
    fn when_all_are_live_the_new_are_folded() {
        let mut sites = Sites::new(1, 0);
        (0..MOST_WHOLE + 50).for_each(|number| allocate(&mut sites, number, &stack(number, 5)));
        assert_eq!(sites.tables.each_ref().map(Table::len), [MOST_WHOLE, 5]);
        assert_eq!(sums(&mut sites, |it| it.live.all), [MOST_WHOLE * 10, 500]);
        (0..MOST_WHOLE + 50).for_each(|number| sites.freed(number).unwrap());
        assert_eq!(sums(&mut sites, |it| it.live.all), [0, 0]);
    }

    #[test]
    fn a_child_tells_its_own_blocks_from_those_that_it_inherited() {
        let (mut sites, stack) = (Sites::new(1, 0), stack(0, 1));
        (0..3).for_each(|block| allocate(&mut sites, block, &stack));
        sites.forget_parent(0);
        allocate(&mut sites, 3, &stack);
        sites.freed(0);
        let Site { total, live, at_peak, .. } = sites.row(Form::Whole, 0).unwrap().site;
        let amounts = [total, live.all, live.inherited, at_peak.all, at_peak.inherited];
        assert_eq!(amounts.map(|it| it.bytes), [10, 30, 20, 40, 30]);
    }
}
