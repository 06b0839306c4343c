//! Writes the snapshot format of docs/formats.md.

use super::Moment;
use super::encode::Encode;
use super::files::{self, Target};
use super::identity::program_name;
use crate::heap::{Heap, Kind, Policy, Source};
use crate::options::options;
use crate::os::{Errno, task};
use crate::output::Sink;
use crate::process::{self, Extent};
use core::ops::Range;

const MAGIC: &[u8] = b"MYMSNAP\n";
const VERSION: usize = 1;

enum Scope {
    Process = 0,
    Explicit = 1,
}

enum Tag {
    End = 0,
    Used = 1,
    Hole = 2,
    Slab = 3,
    Mapping = 4,
}

pub fn of_process(target: Target, moment: Moment) -> Result<(), Errno> {
    files::write(target, files::Kind::Snapshot, |out| {
        let mut records = Records::begin(out, moment, options().policy, Scope::Process);
        process::survey(|range, extent| records.add(range, extent));
        records.end();
        Some(())
    })
}

pub fn of_heap(target: Target, heap: &Heap<impl Source>) -> Result<(), Errno> {
    files::write(target, files::Kind::Snapshot, |out| {
        let mut records = Records::begin(out, Moment::Request, heap.policy(), Scope::Explicit);
        for block in heap.walk() {
            let extent = match block.kind {
                Kind::Used | Kind::Cached => Extent::Used,
                Kind::Free => Extent::Free { clean_bytes: block.clean_bytes },
                Kind::Fence => Extent::Foreign,
            };
            records.add(block.extent, extent);
        }
        records.end();
        Some(())
    })
}

struct Records<'a> {
    out: &'a mut Sink,
    previous_end: usize,
    count: usize,
}

impl<'a> Records<'a> {
    fn begin(out: &'a mut Sink, moment: Moment, policy: Policy, scope: Scope) -> Self {
        let (pid, policy) = (task::process_id() as usize, usize::from(policy == Policy::BestFit));
        let moment = match moment {
            // Readers of this version know no further number.
            Moment::Request | Moment::Periodic => 0,
            Moment::Exit => 1,
            Moment::Peak => 2,
            Moment::Signal => 3,
        };
        out.bytes(MAGIC);
        out.numbers(&[VERSION, pid, moment, policy, scope as usize]);
        out.text(program_name());
        Self { out, previous_end: 0, count: 0 }
    }

    fn add(&mut self, range: Range<usize>, extent: Extent) {
        match extent {
            Extent::Used => self.record(Tag::Used, range, &[]),
            Extent::Free { clean_bytes } => self.record(Tag::Hole, range, &[clean_bytes]),
            Extent::Objects { size, capacity, live } => {
                self.record(Tag::Slab, range, &[size, capacity, live]);
            }
            Extent::Mapping => self.record(Tag::Mapping, range, &[]),
            Extent::Foreign => {}
        }
    }

    fn record(&mut self, tag: Tag, range: Range<usize>, details: &[usize]) {
        self.out.numbers(&[tag as usize, range.start.wrapping_sub(self.previous_end), range.len()]);
        self.out.numbers(details);
        self.previous_end = range.end;
        self.count += 1;
    }

    fn end(self) {
        self.out.numbers(&[Tag::End as usize, self.count]);
    }
}
