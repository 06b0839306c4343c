//! Reads the snapshot format of docs/formats.md.

use std::{
    fs::File,
    io::{self, BufReader, Read},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};

const MAGIC: &[u8; 8] = b"MYMSNAP\n";
const VERSION: u64 = 1;
const TRUNCATED: &str = "the snapshot is truncated: it ends before its end record";
/// Keeps addresses exact as JavaScript numbers, and sums far from overflow.
const ADDRESS_LIMIT: u64 = 1 << 53;

pub struct Snapshot {
    pub program: String,
    pub pid: u64,
    pub moment: &'static str,
    pub policy: &'static str,
    pub scope: &'static str,
    /// In address order.
    pub extents: Vec<Extent>,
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

pub fn is_snapshot(path: &Path) -> bool {
    let mut magic = [0; MAGIC.len()];
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut magic)).is_ok()
        && magic == *MAGIC
}

impl Snapshot {
    pub fn read(path: &Path) -> Result<Self> {
        let mut input = Input(BufReader::new(File::open(path)?));
        input.preamble()?;
        Ok(Self {
            pid: input.number()?,
            moment: input.choice(&["on request", "at exit", "near its peak", "on a signal"])?,
            policy: input.choice(&["first-fit", "best-fit"])?,
            scope: input.choice(&["process heap", "explicit heap"])?,
            program: input.text()?,
            extents: input.extents()?,
        })
    }
}

struct Input(BufReader<File>);

impl Input {
    fn preamble(&mut self) -> Result<()> {
        let magic = self.at_most(MAGIC.len() as u64)?;
        ensure!(!magic.is_empty(), "the file is empty");
        ensure!(MAGIC.starts_with(&magic), "it is not a mymalloc snapshot");
        let version = self.number()?;
        ensure!(
            version <= VERSION,
            "its format version {version} is newer than this command reads ({VERSION}); \
             update mymalloc"
        );
        ensure!(version > 0, "the snapshot is damaged: its version is 0");
        Ok(())
    }

    fn extents(&mut self) -> Result<Vec<Extent>> {
        let mut extents: Vec<Extent> = Vec::new();
        while let Some(extent) = self.extent(extents.last().map_or(0, Extent::end))? {
            extents.push(extent);
        }
        let count = self.number()?;
        ensure!(count == extents.len() as u64, "the snapshot is damaged: records are missing");
        extents.sort_by_key(|extent| extent.start);
        let disjoint = extents.is_sorted_by(|low, high| low.end() <= high.start);
        ensure!(disjoint, "the snapshot is damaged: blocks overlap");
        Ok(extents)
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
            let byte = self.0.by_ref().bytes().next().context(TRUNCATED)??;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        bail!("the snapshot is damaged: a number is too long")
    }

    fn choice(&mut self, names: &[&'static str]) -> Result<&'static str> {
        let index = usize::try_from(self.number()?)?;
        names.get(index).copied().context("the snapshot is damaged: its header is invalid")
    }

    fn text(&mut self) -> Result<String> {
        let length = self.number()?;
        Ok(String::from_utf8_lossy(&self.at_most(length)?).into_owned())
    }

    /// A short read is left for the next number to report.
    fn at_most(&mut self, length: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.0.by_ref().take(length).read_to_end(&mut bytes)?;
        Ok(bytes)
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
