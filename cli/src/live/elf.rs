//! The program headers and notes of an ELF image, whether it is a file or lies in memory.

use std::io;

use goblin::{
    container::{Container, Ctx, Endian},
    elf::{Elf, Header, ProgramHeader},
    elf64,
};

use super::target::{ADDRESS_LIMIT, field};

/// A count that stands for a larger one in the first section header.
const PN_XNUM: u16 = 0xffff;

/// None unless it is a whole image for 64 bits in this machine's byte order, with at most `most`
/// segments. `read` takes offsets.
pub fn headers(
    read: impl Fn(u64, &mut [u8]) -> io::Result<()>,
    most: u64,
) -> Option<(Header, Vec<ProgramHeader>)> {
    let bytes = |offset: u64, length: usize| {
        let mut bytes = vec![0; length];
        (offset < ADDRESS_LIMIT && read(offset, &mut bytes).is_ok()).then_some(bytes)
    };
    let header = Elf::parse_header(&bytes(0, elf64::header::SIZEOF_EHDR)?).ok()?;
    let context = Ctx::new(header.container().ok()?, header.endianness().ok()?);
    let count = match header.e_phnum {
        PN_XNUM => u32::from_ne_bytes(field(&bytes(header.e_shoff, 48)?, 44)?) as usize,
        count => count.into(),
    };
    if context != Ctx::new(Container::Big, Endian::default()) || count as u64 > most {
        return None;
    }
    let table = bytes(header.e_phoff, count * elf64::program_header::SIZEOF_PHDR)?;
    let mut segments = ProgramHeader::parse(&table, 0, count, context).ok()?;
    segments.retain(|it| it.p_vaddr | it.p_memsz | it.p_offset | it.p_filesz < ADDRESS_LIMIT);
    Some((header, segments))
}

pub struct Note<'a> {
    pub name: &'a [u8],
    pub kind: u32,
    pub data: &'a [u8],
    /// Where the data lies among all the bytes.
    pub offset: u64,
}

/// As far as they are whole.
pub fn notes(bytes: &[u8]) -> impl Iterator<Item = Note<'_>> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let number = |index: u64| field(bytes, next + 4 * index).map(u32::from_ne_bytes);
        let (name, data, kind) = (u64::from(number(0)?), u64::from(number(1)?), number(2)?);
        let part = |start: u64, length: u64| bytes.get(start as usize..(start + length) as usize);
        let offset = (next + 12 + name).next_multiple_of(4);
        let name = part(next + 12, name.saturating_sub(1))?;
        next = (offset + data).next_multiple_of(4);
        Some(Note { name, kind, data: part(offset, data)?, offset })
    })
}
