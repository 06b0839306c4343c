//! jemalloc's `mallctl`: the names for totals and purging.
//!
//! Other names go on to jemalloc, if it is loaded, because programs that were linked with it count
//! on their success. They then act on its heap, which holds nothing.

use super::totals::{self, Total};
use crate::os::elf::Name;
use crate::os::{loaded, memory};
use crate::process;
use core::ffi::{CStr, c_char, c_int, c_uint, c_void};
use core::mem::transmute;
use libc::{EINVAL, ENOENT, EPERM};

#[derive(Clone, Copy)]
enum Control {
    Epoch,
    Total(Total),
    Purge,
    Flush,
    /// The rest are answered here only if there is no jemalloc to ask.
    Version,
    Page,
    Arenas,
    Arena,
    HasStats,
}

/// `#` stands for the index of an arena. All arenas are shown as one, which has every index.
const CONTROLS: [(&str, Control); 16] = [
    ("epoch", Control::Epoch),
    ("stats.allocated", Control::Total(Total::Allocated)),
    ("stats.active", Control::Total(Total::Active)),
    ("stats.metadata", Control::Total(Total::Metadata)),
    ("stats.resident", Control::Total(Total::Resident)),
    ("stats.mapped", Control::Total(Total::Mapped)),
    ("stats.retained", Control::Total(Total::Retained)),
    ("arena.#.purge", Control::Purge),
    ("arena.#.decay", Control::Purge),
    ("thread.tcache.flush", Control::Flush),
    ("version", Control::Version),
    ("arenas.page", Control::Page),
    ("arenas.narenas", Control::Arenas),
    ("opt.narenas", Control::Arenas),
    ("thread.arena", Control::Arena),
    ("config.stats", Control::HasStats),
];
/// `MALLCTL_ARENAS_ALL`, the highest index.
const ALL_ARENAS: usize = 4096;
/// A MIB of ours starts with this plus the control's place in the table. jemalloc's start far lower.
const FIRST_MIB: usize = 1 << 16;

const MALLCTL: Name = Name::new("mallctl");

/// The caller's places for the old and the new value, each null or as long as it says.
struct Values {
    old: *mut c_void,
    old_len: *mut usize,
    new: *mut c_void,
    new_len: usize,
}

impl Values {
    /// A place of the wrong length gets as much as fits.
    fn give<T>(&self, value: T) -> c_int {
        if self.old.is_null() || self.old_len.is_null() {
            return 0;
        }
        // SAFETY: the length can be read and written, and the place has that many bytes.
        let wanted = unsafe {
            let wanted = *self.old_len;
            *self.old_len = wanted.min(size_of::<T>());
            self.old.copy_from_nonoverlapping((&raw const value).cast(), *self.old_len);
            wanted
        };
        if wanted == size_of::<T>() { 0 } else { EINVAL }
    }

    fn writes(&self) -> bool {
        !self.new.is_null() || self.new_len != 0
    }

    fn read_only<T>(&self, value: T) -> c_int {
        if self.writes() { EPERM } else { self.give(value) }
    }

    fn trim(&self, pad: usize) -> c_int {
        if self.writes() || !self.old.is_null() || !self.old_len.is_null() {
            return EPERM;
        }
        process::trim(pad);
        0
    }
}

impl Control {
    fn is_ours(self) -> bool {
        let is_alone = || loaded::next_definition(MALLCTL).is_none();
        match self {
            Self::Epoch | Self::Total(_) | Self::Purge | Self::Flush => {
                totals::describe_the_program()
            }
            // MariaDB takes success for granted wherever there is a `mallctl`.
            Self::Version => is_alone(),
            _ => totals::describe_the_program() && is_alone(),
        }
    }

    fn run(self, values: &Values) -> c_int {
        match self {
            Self::Epoch if values.new.is_null() => values.give(totals::epoch()),
            Self::Epoch if values.new_len != size_of::<u64>() => EINVAL,
            Self::Epoch => {
                totals::refresh();
                values.give(totals::epoch())
            }
            Self::Total(total) => values.read_only(totals::get(total)),
            Self::Purge => values.trim(0),
            Self::Flush => values.trim(usize::MAX),
            Self::Version => {
                values.read_only(concat!(env!("CARGO_PKG_VERSION"), "-mymalloc\0").as_ptr())
            }
            Self::Page => values.read_only(memory::page_size()),
            Self::Arenas => values.read_only::<c_uint>(1),
            Self::Arena => values.read_only::<c_uint>(0),
            Self::HasStats => values.read_only(true),
        }
    }
}

fn parts(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    name.split(|&byte| byte == b'.')
}

/// If `name` has the form of `pattern`: the arena's index in it, or else 0.
fn index_in(name: &[u8], pattern: &str) -> Option<usize> {
    let (mut given, mut index) = (parts(name), 0);
    for wanted in parts(pattern.as_bytes()) {
        let part = given.next().filter(|part| !part.is_empty())?;
        if wanted == b"#" {
            index = part.iter().try_fold(0, |sum, &digit| {
                Some(10 * sum + char::from(digit).to_digit(10)? as usize)
                    .filter(|&it| it <= ALL_ARENAS)
            })?;
        } else if part != wanted {
            return None;
        }
    }
    given.next().is_none().then_some(index)
}

/// The place in the table of a name that we answer, and the arena's index in it.
fn find(name: &[u8]) -> Option<(usize, Control, usize)> {
    CONTROLS.iter().enumerate().find_map(|(place, &(pattern, control))| {
        let index = index_in(name, pattern)?;
        control.is_ours().then_some((place, control, index))
    })
}

/// jemalloc's own `function`, unless `name` would give it a block of ours, or take one from it.
fn pass_on(name: &[u8], function: Name) -> Option<usize> {
    let has_blocks = name == b"arenas.lookup" || name.starts_with(b"experimental");
    (!has_blocks).then(|| loaded::next_definition(function))?
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mallctl(
    name: *const c_char,
    old: *mut c_void,
    old_len: *mut usize,
    new: *mut c_void,
    new_len: usize,
) -> c_int {
    type Next =
        unsafe extern "C" fn(*const c_char, *mut c_void, *mut usize, *mut c_void, usize) -> c_int;
    // SAFETY: the caller passes a string.
    let text = unsafe { CStr::from_ptr(name) }.to_bytes();
    if let Some((_, control, _)) = find(text) {
        return control.run(&Values { old, old_len, new, new_len });
    }
    let Some(next) = pass_on(text, MALLCTL) else { return ENOENT };
    // SAFETY: it is the function that this one stands in for.
    unsafe { transmute::<usize, Next>(next)(name, old, old_len, new, new_len) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mallctlnametomib(
    name: *const c_char,
    mib: *mut usize,
    len: *mut usize,
) -> c_int {
    type Next = unsafe extern "C" fn(*const c_char, *mut usize, *mut usize) -> c_int;
    // SAFETY: the caller passes a string.
    let text = unsafe { CStr::from_ptr(name) }.to_bytes();
    if let Some((place, _, index)) = find(text) {
        let ours = [FIRST_MIB + place, index, 0];
        // SAFETY: the caller passes room for `len` numbers.
        unsafe {
            *len = parts(text).count().min(ours.len()).min(*len);
            mib.copy_from_nonoverlapping(ours.as_ptr(), *len);
        }
        return 0;
    }
    let Some(next) = pass_on(text, const { Name::new("mallctlnametomib") }) else { return ENOENT };
    // SAFETY: it is the function that this one stands in for.
    unsafe { transmute::<usize, Next>(next)(name, mib, len) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mallctlbymib(
    mib: *const usize,
    len: usize,
    old: *mut c_void,
    old_len: *mut usize,
    new: *mut c_void,
    new_len: usize,
) -> c_int {
    type Next = unsafe extern "C" fn(
        *const usize,
        usize,
        *mut c_void,
        *mut usize,
        *mut c_void,
        usize,
    ) -> c_int;
    // SAFETY: the caller passes `len` numbers.
    let number = |at: usize| if at < len { unsafe { *mib.add(at) } } else { 0 };
    if let Some(&(pattern, control)) = CONTROLS.get(number(0).wrapping_sub(FIRST_MIB)) {
        let is_whole = len == parts(pattern.as_bytes()).count() && number(1) <= ALL_ARENAS;
        return if is_whole { control.run(&Values { old, old_len, new, new_len }) } else { ENOENT };
    }
    let Some(next) = loaded::next_definition(const { Name::new("mallctlbymib") }) else {
        return ENOENT;
    };
    // SAFETY: it is the function that this one stands in for.
    unsafe { transmute::<usize, Next>(next)(mib, len, old, old_len, new, new_len) }
}
