//! Reads the snapshot format of docs/formats.md.

use anyhow::{Context, Result, bail, ensure};
use prost::encoding::encode_varint;

use super::Origin;

const MAGIC: &[u8; 8] = b"MYMSNAP\n";
const VERSION: u64 = 1;
const TRUNCATED: &str = "the snapshot is truncated: it ends before its end record";
/// Keeps addresses exact as JavaScript numbers, and sums far from overflow.
const ADDRESS_LIMIT: u64 = 1 << 53;
pub const AT_EXIT: &str = "at exit";
/// Periodic snapshots have this moment too.
pub const ON_REQUEST: &str = "on request";
pub const NEAR_PEAK: &str = "near its peak";

pub struct Snapshot {
    pub header: Header,
    /// The records stay encoded, in a tenth of the room: a large heap has tens of millions.
    bytes: Vec<u8>,
    /// In address order.
    stretches: Vec<Stretch>,
}

#[derive(Clone)]
pub struct Header {
    pub origin: Origin,
    pub moment: &'static str,
    pub policy: &'static str,
    pub is_explicit: bool,
}

/// Consecutive records whose extents touch.
struct Stretch {
    start: u64,
    end: u64,
    count: usize,
    /// Where the first record lies in the file, and the address that its gap counts from.
    position: usize,
    previous_end: u64,
}

#[derive(Clone, Copy)]
pub struct Extent {
    pub start: u64,
    pub size: u64,
    pub kind: Kind,
}

#[derive(Clone, Copy)]
pub enum Kind {
    Used,
    Hole { returned: u64 },
    Slab { object_size: u64, capacity: u64, live: u64 },
    Mapping,
}

/// A part of the magic counts too, so that it is reported as truncated.
pub(super) fn starts(head: &[u8]) -> bool {
    head.starts_with(MAGIC) || MAGIC.starts_with(head)
}

impl Snapshot {
    /// Of extents that were not read from a file.
    pub fn new(header: Header, extents: impl Iterator<Item = Extent>) -> Result<Self> {
        let (mut bytes, mut previous_end, mut count) = (Vec::new(), 0, 0);
        let mut put =
            |numbers: &[u64]| numbers.iter().for_each(|&it| encode_varint(it, &mut bytes));
        for extent in extents {
            let (gap, size) = (extent.start.wrapping_sub(previous_end), extent.size);
            match extent.kind {
                Kind::Used => put(&[1, gap, size]),
                Kind::Hole { returned } => put(&[2, gap, size, returned]),
                Kind::Slab { object_size, capacity, live } => {
                    put(&[3, gap, size, object_size, capacity, live]);
                }
                Kind::Mapping => put(&[4, gap, size]),
            }
            (previous_end, count) = (extent.end(), count + 1);
        }
        put(&[0, count]);
        let stretches = Input(&bytes).stretches(bytes.len())?;
        Ok(Self { header, bytes, stretches })
    }

    pub(super) fn parse(bytes: Vec<u8>) -> Result<Self> {
        let mut input = Input(bytes.get(MAGIC.len()..).context(TRUNCATED)?);
        let header = input.header()?;
        let stretches = input.stretches(bytes.len())?;
        Ok(Self { header, bytes, stretches })
    }

    /// In address order.
    pub fn extents(&self) -> impl Iterator<Item = Extent> {
        self.stretches.iter().flat_map(|stretch| {
            let (mut input, mut end) =
                (Input(&self.bytes[stretch.position..]), stretch.previous_end);
            (0..stretch.count).map_while(move |_| {
                let extent = input.extent(end).ok()??;
                end = extent.end();
                Some(extent)
            })
        })
    }

    pub fn extent_count(&self) -> usize {
        self.stretches.iter().map(|stretch| stretch.count).sum()
    }
}

/// The bytes that are still to be read.
struct Input<'a>(&'a [u8]);

impl Input<'_> {
    fn header(&mut self) -> Result<Header> {
        let version = self.number()?;
        super::ensure_version(version, VERSION)?;
        ensure!(version > 0, "the snapshot is damaged: its version is 0");
        let pid = u32::try_from(self.number()?).ok();
        Ok(Header {
            moment: self.choice(&[ON_REQUEST, AT_EXIT, NEAR_PEAK, "on a signal"])?,
            policy: self.choice(&["first-fit", "best-fit"])?,
            is_explicit: self.choice(&[false, true])?,
            origin: Origin { program: self.text()?, pid, ..Origin::default() },
        })
    }

    fn stretches(&mut self, file_length: usize) -> Result<Vec<Stretch>> {
        let mut stretches: Vec<Stretch> = Vec::new();
        loop {
            let position = file_length - self.0.len();
            let previous_end = stretches.last().map_or(0, |last| last.end);
            let Some(extent) = self.extent(previous_end)? else { break };
            let (start, end) = (extent.start, extent.end());
            match stretches.last_mut().filter(|last| last.end == start) {
                Some(last) => (last.end, last.count) = (end, last.count + 1),
                None => stretches.push(Stretch { start, end, count: 1, position, previous_end }),
            }
        }
        let count: usize = stretches.iter().map(|stretch| stretch.count).sum();
        ensure!(self.number()? == count as u64, "the snapshot is damaged: records are missing");
        stretches.sort_by_key(|stretch| stretch.start);
        let disjoint = stretches.is_sorted_by(|low, high| low.end <= high.start);
        ensure!(disjoint, "the snapshot is damaged: blocks overlap");
        Ok(stretches)
    }

    /// The next record, or `None` at the end record.
    fn extent(&mut self, previous_end: u64) -> Result<Option<Extent>> {
        let tag = self.number()?;
        if tag == 0 {
            return Ok(None);
        }
        let start = previous_end.wrapping_add(self.number()?);
        let size = self.number()?;
        let kind = match tag {
            1 => Kind::Used,
            2 => Kind::Hole { returned: self.number()? },
            3 => Kind::Slab {
                object_size: self.number()?,
                capacity: self.number()?,
                live: self.number()?,
            },
            4 => Kind::Mapping,
            _ => bail!("the snapshot is damaged: unknown record {tag}"),
        };
        let extent = Extent { start, size, kind };
        ensure!(extent.is_possible(), "the snapshot is damaged: impossible sizes at {start:#x}");
        Ok(Some(extent))
    }

    /// An unsigned LEB128 number.
    fn number(&mut self) -> Result<u64> {
        let mut value = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let &byte = self.0.split_off_first().context(TRUNCATED)?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        bail!("the snapshot is damaged: a number is too long")
    }

    fn choice<T: Copy>(&mut self, values: &[T]) -> Result<T> {
        let index = usize::try_from(self.number()?)?;
        values.get(index).copied().context("the snapshot is damaged: its header is invalid")
    }

    fn text(&mut self) -> Result<String> {
        let length = usize::try_from(self.number()?)?;
        Ok(String::from_utf8_lossy(self.0.split_off(..length).context(TRUNCATED)?).into_owned())
    }
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.start + self.size
    }

    fn is_possible(&self) -> bool {
        let contents_fit = match self.kind {
            Kind::Used | Kind::Mapping => true,
            Kind::Hole { returned } => returned <= self.size,
            Kind::Slab { object_size, capacity, live } => {
                live <= capacity && object_size.saturating_mul(capacity) <= self.size
            }
        };
        contents_fit && self.size > 0 && self.start.saturating_add(self.size) < ADDRESS_LIMIT
    }
}
