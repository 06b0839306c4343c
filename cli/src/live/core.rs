//! A core file, as the kernel or `gcore` writes it.

use std::{
    ffi::OsStr,
    fs::File,
    io::{self, Read},
    ops::Range,
    os::unix::{ffi::OsStrExt, fs::FileExt},
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, Result, bail, ensure};
use goblin::elf::{
    ProgramHeader,
    header::ET_CORE,
    note::{NT_FILE, NT_PRPSINFO, NT_PRSTATUS},
    program_header::{PT_LOAD, PT_NOTE},
};

use super::{
    elf, registers,
    target::{self, ADDRESS_LIMIT, Identity, Mapping, Span, Target, Thread, field},
};
use crate::{
    files::{
        Origin,
        kind::{self, Kind},
    },
    units::Bytes,
};

const MOST_SEGMENTS: u64 = 1 << 21;
/// A thread has up to 12 KiB of them.
const MOST_NOTE_BYTES: u64 = 1 << 30;

/// Offsets in `struct elf_prpsinfo` and `struct elf_prstatus`.
const PROCESS_ID: u64 = 24;
const PARENT_ID: u64 = 28;
const ARGUMENTS: usize = 56;
const SIGNAL: u64 = 12;
const THREAD_ID: u64 = 32;
const REGISTERS: usize = 112;
const NT_AUXV: u32 = 6;

pub struct Core {
    file: File,
    length: u64,
    /// The memory that the file has, disjoint and rising, each with its offset there.
    dumped: Vec<(Range<u64>, u64)>,
    mappings: Vec<Mapping>,
    threads: Vec<Thread>,
    /// An address in the first thread's stack.
    first_stack: Option<u64>,
    identity: Identity,
    /// Where the files are that the process had mapped.
    root: PathBuf,
}

impl Core {
    pub fn open(path: &Path, root: &Path) -> Result<Self> {
        let file = target::open_regular(path)?;
        let (length, modified) = file.metadata().map(|it| (it.len(), it.modified()))?;
        let headers =
            elf::headers(|offset, bytes| file.read_exact_at(bytes, offset), MOST_SEGMENTS);
        let Some((header, mut segments)) = headers.filter(|it| it.0.e_type == ET_CORE) else {
            bail!("{}", not_a_core(&file)?);
        };
        let needed = segments.iter().map(|it| it.p_offset + it.p_filesz).max().unwrap_or(0);
        ensure!(
            needed <= length,
            "it is truncated, to {} of {}; raise `ulimit -c`, or make room for it",
            Bytes(length),
            Bytes(needed)
        );
        let sizes = segments.iter().map(|it| it.p_filesz);
        ensure!(
            sizes.fold(0, u64::saturating_add) <= length,
            "it is damaged: its segments overlap"
        );

        let time = modified.ok().and_then(|it| it.duration_since(SystemTime::UNIX_EPOCH).ok());
        let origin = Origin { time: time.map(|it| it.as_secs_f64()), ..Origin::default() };
        let mut core = Self {
            file,
            length,
            dumped: Vec::new(),
            mappings: Vec::new(),
            threads: Vec::new(),
            first_stack: None,
            identity: Identity { origin, parent_pid: None, arguments: Vec::new(), signal: None },
            root: root.to_owned(),
        };
        for segment in segments.iter().filter(|it| it.p_type == PT_NOTE) {
            core.add_notes(segment, header.e_machine).context("its notes are damaged")?;
        }
        segments.retain(|it| it.p_type == PT_LOAD && it.p_memsz != 0);
        segments.sort_by_key(|it| it.p_vaddr);
        let are_disjoint =
            segments.is_sorted_by(|low, high| low.p_vaddr + low.p_memsz <= high.p_vaddr);
        ensure!(are_disjoint, "it is damaged: its segments overlap");
        core.add_segments(&segments);
        Ok(core)
    }

    fn add_notes(&mut self, segment: &ProgramHeader, machine: u16) -> Option<()> {
        let mut bytes = vec![0; segment.p_filesz.min(MOST_NOTE_BYTES) as usize];
        self.file.read_exact_at(&mut bytes, segment.p_offset).ok()?;
        for note in elf::notes(&bytes).filter(|it| matches!(it.name, b"CORE" | b"LINUX")) {
            let id = |offset| field(note.data, offset).map(u32::from_ne_bytes);
            match note.kind {
                NT_PRSTATUS => {
                    let signal = field(note.data, SIGNAL).map(u16::from_ne_bytes);
                    self.identity.signal = self.identity.signal.or(signal.filter(|&it| it != 0));
                    let mut thread = Thread { id: id(THREAD_ID)?, ..Thread::default() };
                    thread.add_registers(machine, registers::GENERAL, note.data.get(REGISTERS..)?);
                    self.threads.push(thread);
                }
                NT_PRPSINFO => {
                    let line = note.data.get(ARGUMENTS..)?.split(|&byte| byte == 0).next()?;
                    let line = String::from_utf8_lossy(line);
                    let mut words = line.split_whitespace().map(String::from);
                    self.identity.origin.program = words.next().unwrap_or_default();
                    self.identity.arguments = words.collect();
                    self.identity.origin.pid = id(PROCESS_ID);
                    self.identity.parent_pid = id(PARENT_ID);
                }
                NT_FILE => self.mappings = mapped_files(note.data)?,
                NT_AUXV => {
                    let words: Vec<_> = target::words(note.data).collect();
                    let entry = words.chunks_exact(2).find(|it| it[0] == libc::AT_RANDOM);
                    self.first_stack = entry.map(|it| it[1]);
                }
                set if registers::SETS.contains(&set) => {
                    self.threads.last_mut()?.add_registers(machine, set, note.data);
                }
                _ => {}
            }
        }
        Some(())
    }

    /// `gcore` writes no segment for what it leaves out, so the list of files has mappings of its own.
    fn add_segments(&mut self, segments: &[ProgramHeader]) {
        self.mappings.sort_by_key(|it| it.range.start);
        let files = self.mappings.len();
        for segment in segments {
            let (start, is_writable) = (segment.p_vaddr, segment.is_write());
            if segment.p_filesz != 0 {
                self.dumped
                    .push((start..start + segment.p_filesz.min(segment.p_memsz), segment.p_offset));
            }
            let is_stack =
                self.first_stack.is_some_and(|it| it.wrapping_sub(start) < segment.p_memsz);
            match self.mappings[..files].binary_search_by_key(&start, |it| it.range.start) {
                Ok(index) => self.mappings[index].is_writable = is_writable,
                Err(_) => self.mappings.push(Mapping {
                    range: start..start + segment.p_memsz,
                    name: if is_stack { Mapping::STACK } else { "" }.into(),
                    offset: 0,
                    is_writable,
                    is_executable: segment.is_executable(),
                    is_shared: false,
                }),
            }
        }
        self.mappings.sort_by_key(|it| it.range.start);
        self.mappings.dedup_by(|high, low| high.range.start < low.range.end);
    }
}

fn not_a_core(file: &File) -> io::Result<&'static str> {
    let mut head = Vec::new();
    file.take(kind::HEAD).read_to_end(&mut head)?;
    Ok(match Kind::of(&head) {
        Kind::Empty => "the file is empty; `ulimit -c` may have been 0",
        Kind::Gzip => "it is compressed; unpack it first",
        Kind::Foreign(what) if what.starts_with("compressed") => {
            "it is compressed; unpack it first, as `coredumpctl dump` does"
        }
        _ => "it is not the core file of a 64-bit process, or its headers are damaged",
    })
}

/// A count, the unit of offsets, three words for each mapping, and then their paths.
fn mapped_files(note: &[u8]) -> Option<Vec<Mapping>> {
    let [count, unit] = [0, 8].map(|offset| field(note, offset).map(u64::from_ne_bytes));
    let (table, paths) =
        note.get(16..)?.split_at_checked(usize::try_from(count?).ok()?.checked_mul(24)?)?;
    let mapping = |(row, path): (&[u8], &[u8])| {
        let mut row = target::words(row);
        let range = Some(row.next()?..row.next()?).filter(|it| !it.is_empty())?;
        let (offset, name) = (row.next()?.checked_mul(unit?)?, OsStr::from_bytes(path).into());
        Some(Mapping {
            range,
            name,
            offset,
            is_writable: false,
            is_executable: false,
            is_shared: false,
        })
        .filter(|it| it.range.end | it.offset < ADDRESS_LIMIT)
    };
    Some(table.chunks(24).zip(paths.split(|&byte| byte == 0)).filter_map(mapping).collect())
}

impl Target for Core {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn read(&self, mut address: u64, mut bytes: &mut [u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let found = self.dumped.get(self.dumped.partition_point(|it| it.0.end <= address));
            let (range, offset) = found.filter(|it| it.0.contains(&address)).ok_or_else(|| {
                io::Error::other(format!("the core file lacks address {address:#x}"))
            })?;
            let (part, rest) = bytes.split_at_mut(bytes.len().min((range.end - address) as usize));
            self.file.read_exact_at(part, offset + (address - range.start))?;
            (address, bytes) = (range.end, rest);
        }
        Ok(())
    }

    fn pages(&self, ranges: &[Range<u64>]) -> io::Result<Vec<Span>> {
        let parts = self.dumped.iter().flat_map(|it| target::within(ranges, it.0.clone()));
        Ok(parts.map(|range| Span { range, is_untouched: false }).collect())
    }

    fn written(&self) -> io::Result<Vec<Range<u64>>> {
        Ok(self.dumped.iter().map(|it| it.0.clone()).collect())
    }

    fn mappings(&self) -> io::Result<Vec<Mapping>> {
        Ok(self.mappings.clone())
    }

    fn threads(&self) -> Vec<Thread> {
        self.threads.clone()
    }

    fn open(&self, mapping: &Mapping) -> io::Result<File> {
        target::open_regular(&mapping.path_under(&self.root))
    }

    fn size(&self) -> u64 {
        self.length
    }
}
