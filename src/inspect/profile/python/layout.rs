//! Where each version of CPython keeps what a walk needs.

use crate::os::elf::{Name, Object};
use crate::os::untrusted::{Reader, word_in};

/// The same in all of them: of any object, of a type, of `bytes` and of `str`.
pub const TYPE: usize = 8;
pub const LENGTH: usize = 16;
pub const TYPE_NAME: usize = 24;
pub const BYTES: usize = 32;
pub const TEXT_STATE: usize = 32;
/// In 3.11: of a `_PyCFrame`, and whether a frame is the first of one.
pub const OUTER_C_FRAME: usize = 16;
pub const IS_ENTRY: usize = 68;
/// Owners from this on mark the frames that lie on the machine's stack.
pub const OWNED_BY_C: u8 = 3;

/// Offsets in bytes.
#[derive(Clone, Copy, PartialEq, Debug)]
pub struct Layout {
    pub first_interpreter: usize,
    pub next_interpreter: usize,
    pub first_thread: usize,
    pub next_thread: usize,
    /// Of a thread's innermost frame, or before 3.13 of the `_PyCFrame` that has it.
    pub current: usize,
    pub thread_id: usize,
    pub previous: usize,
    pub code: usize,
    pub instruction: usize,
    pub owner: usize,
    pub file: usize,
    pub name: usize,
    pub lines: usize,
    pub first_line: usize,
    pub bytecode: usize,
    pub ascii_text: usize,
}

type Fields = [u16; size_of::<Layout>() / size_of::<usize>()];

/// In the order of the fields above.
const OFFSETS: [(u8, Fields); 2] = [
    (11, [40, 0, 16, 8, 56, 152, 48, 32, 56, 69, 112, 128, 136, 72, 184, 48]),
    (12, [40, 0, 72, 8, 56, 136, 8, 0, 56, 70, 112, 128, 136, 68, 192, 40]),
];
/// Later versions list their offsets at the start of `_PyRuntime`. These are the places in that list.
const LISTED: [(u8, Fields); 3] = [
    (13, [5, 8, 9, 21, 23, 24, 29, 30, 31, 33, 35, 37, 38, 39, 43, 70]),
    (14, [5, 8, 9, 24, 26, 27, 32, 33, 34, 36, 40, 42, 43, 44, 48, 80]),
    (15, [5, 8, 9, 24, 26, 30, 40, 41, 42, 44, 48, 50, 51, 52, 56, 92]),
];
const COOKIE: &[u8] = b"xdebugpy";
/// The place of the flag for a build without the GIL, whose objects are laid out differently.
const FREE_THREADED: usize = 2;

/// An interpreter that is loaded.
#[derive(Clone, Copy)]
pub struct Runtime {
    pub address: usize,
    pub minor: u8,
    pub layout: Layout,
}

impl Runtime {
    /// `None` unless `object` holds a version that is known.
    pub fn of(object: &Object) -> Option<Self> {
        let address = object.find(const { Name::new("_PyRuntime") })?;
        let memory = Reader::new();
        let version = memory.word(object.find(const { Name::new("Py_Version") })?)?;
        let minor = Some((version >> 16) as u8).filter(|_| version >> 24 == 3)?;
        let layout = Layout::of(minor, memory.bytes(address, &mut [0; 1024]))?;
        Some(Self { address, minor, layout })
    }

    /// Where a `_PyCFrame` has its innermost frame, if this version has those.
    pub fn current_in_c_frame(&self) -> Option<usize> {
        [(11, 8), (12, 0)].into_iter().find(|it| it.0 == self.minor).map(|it| it.1)
    }

    /// Where the characters of a `str` start.
    pub fn text_start(&self, is_ascii: bool) -> usize {
        self.layout.ascii_text
            + if is_ascii {
                0
            } else if self.minor == 11 {
                24
            } else {
                16
            }
    }
}

impl Layout {
    fn of(minor: u8, runtime: &[u8]) -> Option<Self> {
        let row = |table: &[(u8, Fields)]| table.iter().find(|it| it.0 == minor).map(|it| it.1);
        let listed = |place: usize| word_in(runtime, place * size_of::<usize>());
        let mut fields = row(&OFFSETS).or(row(&LISTED))?;
        if row(&LISTED).is_some() {
            (runtime.starts_with(COOKIE) && listed(FREE_THREADED)? == 0).then_some(())?;
            for field in &mut fields {
                *field = listed(usize::from(*field))?.try_into().ok()?;
            }
        }
        // Fields are evaluated in the order in which they are written.
        let mut fields = fields.into_iter().map(usize::from);
        Some(Self {
            first_interpreter: fields.next()?,
            next_interpreter: fields.next()?,
            first_thread: fields.next()?,
            next_thread: fields.next()?,
            current: fields.next()?,
            thread_id: fields.next()?,
            previous: fields.next()?,
            code: fields.next()?,
            instruction: fields.next()?,
            owner: fields.next()?,
            file: fields.next()?,
            name: fields.next()?,
            lines: fields.next()?,
            first_line: fields.next()?,
            bytecode: fields.next()?,
            ascii_text: fields.next()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_known_versions_with_a_whole_list_are_read() {
        let mut words = Vec::from_iter(0..100_usize);
        (words[0], words[FREE_THREADED]) = (word_in(COOKIE, 0).unwrap(), 0);
        let bytes = |words: &[usize]| Vec::from_iter(words.iter().flat_map(|it| it.to_ne_bytes()));
        assert_eq!(
            Layout::of(15, &bytes(&words)).map(|it| (it.owner, it.ascii_text)),
            Some((44, 92))
        );
        for (minor, len) in [(10, 100), (16, 100), (15, 92)] {
            assert_eq!(Layout::of(minor, &bytes(&words[..len])), None);
        }
        for (place, value) in [(0, 0), (FREE_THREADED, 1), (44, 1 << 20)] {
            let mut words = words.clone();
            words[place] = value;
            assert_eq!(Layout::of(15, &bytes(&words)), None);
        }
    }
}
