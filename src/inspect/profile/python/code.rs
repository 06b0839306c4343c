//! Names the instruction that a frame has come to, from its code object.

use super::layout::{BYTES, LENGTH, Runtime, TEXT_STATE, TYPE, TYPE_NAME};
use super::lines::line_of;
use crate::inspect::profile::frame::Frame;
use crate::inspect::profile::scripts::Scripts;
use crate::os::lock::Lock;
use crate::os::untrusted::{Reader, word_in};

/// Longer texts are cut.
const NAME_BYTES: usize = 128;
const FILE_BYTES: usize = 512;
/// Work: beyond this much of a table, a frame has no line.
const TABLE_BYTES: usize = 128 << 10;
const CODE_UNIT: usize = 2;

pub struct Namer<'a> {
    pub runtime: &'a Runtime,
    pub memory: &'a Reader,
    pub scripts: &'a Lock<Option<Scripts>>,
}

impl Namer<'_> {
    /// `None` unless there is a code object of the program's at `code`.
    pub fn frame(&self, code: usize, instruction: usize) -> Option<Frame> {
        let (layout, mut header, mut name) = (&self.runtime.layout, [0; 192], [0; NAME_BYTES]);
        let header =
            self.memory.bytes(code, &mut header).get(..layout.lines + size_of::<usize>())?;
        let name = self.text(word_in(header, layout.name)?, &mut name)?;
        // It starts just before the first.
        let index = instruction.wrapping_sub(code).wrapping_sub(layout.bytecode) / CODE_UNIT;
        // Addresses are reused. From 3.12 the header has a number that tells its object from all others.
        let mut file = [0; FILE_BYTES];
        let file = match self.runtime.minor {
            11 => self.text(word_in(header, layout.file)?, &mut file)?,
            _ => &[],
        };
        let key = {
            let mut scripts = self.scripts.lock();
            let scripts = scripts.get_or_insert_with(Scripts::new);
            // The count of references comes first, and is left out.
            let key = scripts.key((header.get(TYPE..)?, name, file, index));
            if let Some(frame) = scripts.recall(key) {
                return Some(frame);
            }
            key
        };
        self.learn(key, header, name, index)
    }

    #[inline(never)]
    fn learn(&self, key: u64, header: &[u8], name: &[u8], index: usize) -> Option<Frame> {
        let layout = &self.runtime.layout;
        let type_name = self.memory.word(word_in(header, TYPE)?.wrapping_add(TYPE_NAME))?;
        (self.memory.bytes(type_name, &mut [0; 5]) == b"code\0").then_some(())?;
        let first_line = i32::from_ne_bytes(*header.get(layout.first_line..)?.first_chunk()?);
        // The interpreter's own glue is on no line.
        (first_line > 0).then_some(())?;
        let line = line_of(self.table(word_in(header, layout.lines)?)?, first_line, index);
        let mut file = [0; FILE_BYTES];
        let file = self.text(word_in(header, layout.file)?, &mut file)?;
        self.scripts.lock().as_mut()?.learn(key, name, file, line.unwrap_or(0))
    }

    fn table(&self, object: usize) -> Option<impl Iterator<Item = u8>> {
        let len = self.memory.word(object.wrapping_add(LENGTH))?.min(TABLE_BYTES);
        let pieces = (0..len).step_by(512).flat_map(move |offset| {
            let mut piece = [0; 512];
            let count = self.memory.bytes(object.wrapping_add(BYTES + offset), &mut piece).len();
            piece.into_iter().take(count)
        });
        Some(pieces.take(len))
    }

    /// A `str` in UTF-8.
    fn text<'a>(&self, object: usize, room: &'a mut [u8]) -> Option<&'a [u8]> {
        let (mut bytes, mut len) = ([0; FILE_BYTES + 72], 0);
        let bytes = self.memory.bytes(object, bytes.get_mut(..room.len() + 72)?);
        let state = *bytes.get(TEXT_STATE)?;
        let (width, is_compact, is_ascii) = (state >> 2 & 7, state & 0x20 != 0, state & 0x40 != 0);
        (is_compact && width.is_power_of_two()).then_some(())?;
        let (text, count) =
            (bytes.get(self.runtime.text_start(is_ascii)..)?, word_in(bytes, LENGTH)?);
        for unit in text.chunks_exact(width.into()).take(count) {
            let number = unit.iter().rev().fold(0, |sum, &byte| sum << 8 | u32::from(byte));
            let letter = char::from_u32(number).filter(|&it| it != '\0').unwrap_or('\u{fffd}');
            let Some(place) = room.get_mut(len..len + letter.len_utf8()) else { break };
            len += letter.encode_utf8(place).len();
        }
        room.get(..len)
    }
}
