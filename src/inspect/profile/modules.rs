//! The files that sampled code came from.
//!
//! Each is noted as soon as it appears in a stack, so that a library is still known after it has
//! been unloaded, and is told from another that is later loaded in its place.

use super::frame::MOST_MODULES;
use super::published::Word;
use super::python::Runtime;
use crate::fact::Fact;
use crate::inspect::pages::{List, Pages, append};
use crate::os::file::{self, Fd};
use crate::os::objects::Code;
use core::mem::offset_of;
use core::ops::Range;

const READ_SIZE: usize = 4096;

/// A segment of code.
#[derive(Clone)]
pub struct Module {
    pub addresses: Range<usize>,
    pub file_offset: usize,
    /// It is part of an interpreter whose frames can be read.
    pub is_python: bool,
    /// No other can come to lie there.
    is_permanent: bool,
    /// Its path is only the loader's name.
    is_unresolved: bool,
    /// The loader's name for it.
    name: Range<usize>,
    path: Range<usize>,
    build_id: Range<usize>,
}

pub const FACTS: &[Fact] = &[
    Fact::number("module_stride", size_of::<Module>()),
    Fact::number("module_addresses", offset_of!(Module, addresses)),
    Fact::number("module_file_offset", offset_of!(Module, file_offset)),
    Fact::number("module_path", offset_of!(Module, path)),
    Fact::number("module_build_id", offset_of!(Module, build_id)),
    Fact::number("range_start", offset_of!(Range<usize>, start)),
    Fact::number("range_end", offset_of!(Range<usize>, end)),
];

pub struct Modules {
    list: List<Module>,
    /// Names, paths and build ids.
    texts: List<u8>,
    /// The command finds the files, so a program that expects no profile has none opened.
    pub leaves_paths: bool,
    /// The interpreter that was seen last.
    pub python: Option<Runtime>,
}

impl Modules {
    pub const fn new() -> Self {
        Self {
            list: List::new_in(Pages),
            texts: List::new_in(Pages),
            leaves_paths: false,
            python: None,
        }
    }

    /// `None` if memory has run out.
    pub fn copy(&self) -> Option<Self> {
        let mut copy = Self::new();
        copy.list.try_reserve(self.list.len()).ok()?;
        copy.list.extend_from_slice(&self.list);
        append(&mut copy.texts, &self.texts).map(|_| copy)
    }

    pub fn all(&self) -> &[Module] {
        &self.list
    }

    /// Empty if no file holds it.
    pub fn path(&self, module: &Module) -> &[u8] {
        &self.texts[module.path.clone()]
    }

    pub fn build_id(&self, module: &Module) -> &[u8] {
        &self.texts[module.build_id.clone()]
    }

    /// The index of the module at `address`, if that is known without asking the loader.
    pub fn permanent_at(&self, address: usize) -> Option<usize> {
        self.list.iter().position(|it| {
            it.is_permanent
                && it.is_unresolved == self.leaves_paths
                && it.addresses.contains(&address)
        })
    }

    /// The index of the module for `code`, which is added if it is new.
    pub fn index_of(&mut self, code: &Code, is_permanent: bool) -> Option<usize> {
        let is_it = |module: &Module| {
            module.addresses == code.addresses
                && module.is_unresolved == self.leaves_paths
                && self.build_id(module) == code.build_id
                && self.texts[module.name.clone()] == *code.name
        };
        self.list.iter().position(is_it).or_else(|| {
            let index = self.add(code, is_permanent);
            Word::Texts.set_list(self.texts.as_ptr(), self.texts.len());
            Word::Modules.set_list(self.list.as_ptr(), self.list.len());
            index
        })
    }

    #[cold]
    fn add(&mut self, code: &Code, is_permanent: bool) -> Option<usize> {
        (self.list.len() < MOST_MODULES).then_some(())?;
        self.list.try_reserve(1).ok()?;
        // It is kept off the stack, which may be a small one.
        let mut room = List::new_in(Pages);
        let path = if self.leaves_paths {
            append(&mut self.texts, code.name)
        } else if let Some(path) = mapped_path(code.addresses.start, &mut room) {
            append(&mut self.texts, path)
        } else {
            append(&mut self.texts, anchored(code.name, &mut room)?)
        }?;
        let python = code.object.as_ref().and_then(Runtime::of);
        self.python = python.or(self.python);
        self.list.push(Module {
            is_python: python.is_some(),
            addresses: code.addresses.clone(),
            file_offset: code.file_offset,
            is_permanent,
            is_unresolved: self.leaves_paths,
            name: append(&mut self.texts, code.name)?,
            path,
            build_id: append(&mut self.texts, code.build_id)?,
        });
        Some(self.list.len() - 1)
    }
}

/// The path by /proc, which has followed links and knows the working directory of that time.
fn mapped_path(address: usize, room: &mut List<u8>) -> Option<&[u8]> {
    let file = Fd::open(c"/proc/self/maps", libc::O_RDONLY).ok()?;
    let mut find = || loop {
        let new = append(room, &[0; READ_SIZE])?;
        let count = file.read(&mut room[new.clone()]).ok().filter(|&count| count != 0)?;
        room.truncate(new.start + count);
        let whole = room.iter().rposition(|&byte| byte == b'\n').map_or(0, |at| at + 1);
        if path_at(address, &room[..whole]).is_some() {
            return Some(());
        }
        room.drain(..whole);
    };
    let found = find();
    // Nothing was written, so nothing can be lost.
    let _ = file.close();
    found.and_then(|()| path_at(address, room))
}

/// Looks in lines of `start-end permissions offset device inode path`.
fn path_at(address: usize, lines: &[u8]) -> Option<&[u8]> {
    lines.split(|&byte| byte == b'\n').find_map(|line| {
        let hex = |digits| usize::from_str_radix(digits, 16).ok();
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let (start, end) = str::from_utf8(fields.next()?).ok()?.split_once('-')?;
        (hex(start)?..hex(end)?).contains(&address).then_some(())?;
        let path = fields.nth(4).map(<[u8]>::trim_ascii_start).filter(|it| it.starts_with(b"/"));
        Some(path.map_or(&b""[..], |path| path.strip_suffix(b" (deleted)").unwrap_or(path)))
    })
}

/// The loader's name for a file, which serves without /proc or a free descriptor.
fn anchored<'a>(name: &'a [u8], room: &'a mut List<u8>) -> Option<&'a [u8]> {
    let name = if name.is_empty() { crate::inspect::identity::program_file() } else { name };
    if name.starts_with(b"/") {
        return Some(name);
    }
    room.clear();
    append(room, &[0; READ_SIZE])?;
    let len = file::working_directory(room).unwrap_or(0);
    room.truncate(len);
    append(room, b"/").and_then(|_| append(room, name.strip_prefix(b"./").unwrap_or(name)))?;
    Some(room)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_keeps_its_spaces_and_loses_the_kernels_remark() {
        let lines = b"10-20 rwxp 00000000 00:00 0\n\
            7f00-7f80 r-xp 0002a000 fe:01 42       /opt/my app/lib x.so (deleted)\n";
        assert_eq!(path_at(0x7f00, lines), Some(&b"/opt/my app/lib x.so"[..]));
        assert_eq!([0x10, 0x20].map(|it| path_at(it, lines)), [Some(&b""[..]), None]);
    }
}
