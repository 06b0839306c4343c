//! The program and the libraries that the target has loaded.

use std::{cell::OnceCell, io, ops::Range};

use goblin::elf::{
    ProgramHeader,
    note::NT_GNU_BUILD_ID,
    program_header::{PT_LOAD, PT_NOTE},
};
use memmap2::Mmap;

use super::{
    elf,
    target::{ADDRESS_LIMIT, Mapping, PAGE, Target},
};
use crate::symbols;

const MOST_SEGMENTS: u64 = 256;
const MOST_NOTE_BYTES: u64 = 64 << 10;

pub struct Module {
    /// The one with its ELF header.
    pub mapping: Mapping,
    /// From there to the end of its variables.
    pub range: Range<u64>,
    /// What the loader added to the file's addresses.
    pub bias: u64,
    segments: Vec<ProgramHeader>,
    file: OnceCell<Option<Mmap>>,
}

/// In address order.
pub fn all(target: &dyn Target) -> io::Result<Vec<Module>> {
    let mut modules: Vec<Module> = Vec::new();
    for mapping in target.mappings()? {
        let is_known = |last: &Module| {
            last.mapping.name == mapping.name && last.range.contains(&mapping.range.start)
        };
        let is_start = mapping.is_file() && mapping.offset == 0 && !mapping.is_shared;
        if is_start && !mapping.is_device() && !modules.last().is_some_and(is_known) {
            modules.extend(Module::at(target, mapping));
        }
    }
    Ok(modules)
}

impl Module {
    fn at(target: &dyn Target, mapping: Mapping) -> Option<Self> {
        let start = Some(mapping.range.start).filter(|&it| it < ADDRESS_LIMIT)?;
        let (_, segments) =
            elf::headers(|offset, bytes| target.read(start + offset, bytes), MOST_SEGMENTS)?;
        let mut loaded = segments.iter().filter(|it| it.p_type == PT_LOAD);
        let end = loaded.clone().map(|it| it.p_vaddr + it.p_memsz).max()?;
        let first = loaded.next().and_then(|it| it.p_vaddr.checked_sub(it.p_offset))?;
        let (range, bias) = (start..start + (end - first), start.wrapping_sub(first));
        Some(Self { mapping, range, bias, segments, file: OnceCell::new() })
    }

    /// The address and the bytes of each segment of notes.
    pub fn notes(&self, target: &dyn Target) -> impl Iterator<Item = (u64, Vec<u8>)> {
        self.segments.iter().filter(|it| it.p_type == PT_NOTE).filter_map(|segment| {
            let address = self.bias.wrapping_add(segment.p_vaddr);
            let mut bytes = vec![0; segment.p_memsz.min(MOST_NOTE_BYTES) as usize];
            self.read(target, address, &mut bytes).map(|()| (address, bytes))
        })
    }

    pub fn identity(&self, target: &dyn Target) -> symbols::Module {
        let build_id = self.notes(target).find_map(|(_, bytes)| {
            let note =
                elf::notes(&bytes).find(|it| it.name == b"GNU" && it.kind == NT_GNU_BUILD_ID)?;
            Some(note.data.iter().map(|byte| format!("{byte:02x}")).collect())
        });
        let path = self.mapping.name.to_string_lossy().trim_end_matches(" (deleted)").to_owned();
        symbols::Module { path, build_id: build_id.unwrap_or_default() }
    }

    /// Where the byte at `address` lies in its file.
    pub fn offset_of(&self, address: u64) -> Option<u64> {
        let address = address.wrapping_sub(self.bias);
        let mut loaded = self.segments.iter().filter(|it| it.p_type == PT_LOAD);
        let segment = loaded.find(|it| address.wrapping_sub(it.p_vaddr) < it.p_filesz)?;
        Some(segment.p_offset + (address - segment.p_vaddr))
    }

    /// Its file, unless that is missing or another build. The first page has the build id.
    pub fn file(&self, target: &dyn Target) -> Option<&[u8]> {
        let map = || {
            // SAFETY: a file that is in use as code is replaced, not rewritten.
            let file = unsafe { Mmap::map(&target.open(&self.mapping).ok()?) }.ok()?;
            let mut first = vec![0; file.len().min(PAGE as usize)];
            target.read(self.range.start, &mut first).ok()?;
            file.starts_with(&first).then_some(file)
        };
        self.file.get_or_init(map).as_deref()
    }

    /// Reads its memory, or where a core file has left that out, its file.
    pub fn read(&self, target: &dyn Target, address: u64, bytes: &mut [u8]) -> Option<()> {
        target.read(address, bytes).ok().or_else(|| {
            let start = self.offset_of(address)? as usize;
            bytes.copy_from_slice(self.file(target)?.get(start..start + bytes.len())?);
            Some(())
        })
    }
}
