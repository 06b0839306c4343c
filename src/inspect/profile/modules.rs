//! The files that sampled code came from.
//!
//! They are looked up in /proc, which takes no lock of the loader, and as soon as they appear in
//! a stack, so that a library is still known after it has been unloaded.

use crate::inspect::pages::{List, Pages, append};
use crate::os::file::Fd;
use core::ffi::CStr;
use core::ops::Range;

/// The start of an ELF note that holds a build id, after the two lengths.
const BUILD_ID_NOTE: [[u8; 4]; 2] = [3u32.to_ne_bytes(), *b"GNU\0"];
/// Linkers put that note in the file's first page.
const READ_SIZE: usize = 4096;

/// An executable mapping. One without a path holds generated code.
pub struct Module {
    pub addresses: Range<usize>,
    pub file_offset: usize,
    path: Range<usize>,
    build_id: Range<usize>,
}

pub struct Modules {
    list: List<Module>,
    /// Paths and build ids.
    texts: List<u8>,
    /// File contents. They are kept off the stack, which may be a small one.
    buffer: List<u8>,
}

impl Modules {
    pub fn new() -> Self {
        Self { list: List::new_in(Pages), texts: List::new_in(Pages), buffer: List::new_in(Pages) }
    }

    pub fn all(&self) -> &[Module] {
        &self.list
    }

    pub fn path(&self, module: &Module) -> &[u8] {
        &self.texts[module.path.clone()]
    }

    pub fn build_id(&self, module: &Module) -> &[u8] {
        &self.texts[module.build_id.clone()]
    }

    /// The index of the module that holds `address`.
    pub fn locate(&mut self, address: usize) -> Option<usize> {
        let known = self.list.iter().position(|module| module.addresses.contains(&address));
        known.or_else(|| self.discover(address))
    }

    fn discover(&mut self, address: usize) -> Option<usize> {
        self.list.try_reserve(1).ok()?;
        read(c"/proc/self/maps", &mut self.buffer, usize::MAX)?;
        let mut lines = self.buffer.split(|&byte| byte == b'\n').filter_map(parse_mapping);
        let (addresses, file_offset, path) = lines.find(|line| line.0.contains(&address))?;
        let path = append(&mut self.texts, if path.starts_with(b"/") { path } else { b"" })?;
        append(&mut self.texts, &[0])?;
        let build_id = self.keep_build_id(path.start).unwrap_or_default();
        self.list.push(Module { addresses, file_offset, path, build_id });
        Some(self.list.len() - 1)
    }

    fn keep_build_id(&mut self, path: usize) -> Option<Range<usize>> {
        let path = CStr::from_bytes_until_nul(&self.texts[path..]).ok()?;
        read(path, &mut self.buffer, READ_SIZE)?;
        append(&mut self.texts, find_build_id(&self.buffer)?)
    }
}

/// Replaces the buffer's contents with the file's, stopping once it has `enough`.
fn read(path: &CStr, buffer: &mut List<u8>, enough: usize) -> Option<()> {
    let file = Fd::open(path, libc::O_RDONLY).ok()?;
    buffer.clear();
    let mut fill = || loop {
        let room = append(buffer, &[0; READ_SIZE])?;
        let count = file.read(&mut buffer[room.clone()]).ok()?;
        buffer.truncate(room.start + count);
        if count == 0 || buffer.len() >= enough {
            return Some(());
        }
    };
    fill().and(file.close().ok())
}

/// Splits `start-end permissions offset device inode path`.
fn parse_mapping(line: &[u8]) -> Option<(Range<usize>, usize, &[u8])> {
    let hex = |digits| usize::from_str_radix(digits, 16).ok();
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let (start, end) = str::from_utf8(fields.next()?).ok()?.split_once('-')?;
    let offset = str::from_utf8(fields.nth(1)?).ok()?;
    Some((
        hex(start)?..hex(end)?,
        hex(offset)?,
        fields.nth(2).unwrap_or_default().trim_ascii_start(),
    ))
}

fn find_build_id(file_start: &[u8]) -> Option<&[u8]> {
    let (words, _) = file_start.as_chunks::<4>();
    let at = words.windows(3).position(|note| note[1..] == BUILD_ID_NOTE)?;
    words[at + 3..].as_flattened().get(..u32::from_ne_bytes(words[at]) as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_keeps_its_spaces() {
        let line = b"7f00-7f80 r-xp 0002a000 fe:01 42       /opt/my app/lib x.so";
        assert_eq!(
            parse_mapping(line),
            Some((0x7f00..0x7f80, 0x2a000, &b"/opt/my app/lib x.so"[..]))
        );
        assert_eq!(parse_mapping(b"10-20 rwxp 00000000 00:00 0"), Some((0x10..0x20, 0, &b""[..])));
        assert_eq!(parse_mapping(b""), None);
    }
}
