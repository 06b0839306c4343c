//! What the process is called. A server may overwrite its arguments with a title at any time.

use super::pages::{List, Pages, append};
use crate::os::file;
use core::ffi::{CStr, c_char};
use std::sync::OnceLock;

/// So much of the command line is kept.
const MOST_BYTES: usize = 1024;

/// The name and then the arguments, each with a zero after it; and the length of the name.
static AT_START: OnceLock<(List<u8>, usize)> = OnceLock::new();

#[inline(never)]
pub fn start() {
    AT_START.get_or_init(|| {
        let (mut texts, name) = (List::new_in(Pages), program_name());
        let mut room = [0; MOST_BYTES];
        let line = file::read_start(c"/proc/self/cmdline", &mut room).unwrap_or_default();
        // Our constructor may run before libc has taken the name from there.
        let name = line.split(|&byte| byte == 0).next().filter(|it| !it.is_empty()).unwrap_or(name);
        let _ = texts.try_reserve(2 * MOST_BYTES);
        let name_len = append(&mut texts, name).map_or(0, |place| place.len());
        append(&mut texts, line.get(name_len + 1..).unwrap_or_default());
        (texts, name_len)
    });
}

/// # Safety
/// It must be null, or a string that stays.
unsafe fn text(start: *const c_char) -> &'static [u8] {
    // SAFETY: passed on to the caller.
    if start.is_null() { b"" } else { unsafe { CStr::from_ptr(start) }.to_bytes() }
}

/// The path that was given to `exec`.
pub fn program_file() -> &'static [u8] {
    // SAFETY: the kernel leaves it on the first stack.
    unsafe { text(libc::getauxval(libc::AT_EXECFN) as _) }
}

/// `argv[0]` as it is now.
pub fn program_name() -> &'static [u8] {
    unsafe extern "C" {
        static program_invocation_name: *const c_char;
    }
    // SAFETY: libc starts it as an empty string, and then points it at `argv[0]`.
    Some(unsafe { text(program_invocation_name) })
        .filter(|name| !name.is_empty())
        .unwrap_or_else(program_file)
}

/// `argv[0]` as it was at the start.
pub fn first_name() -> &'static [u8] {
    AT_START.get().map_or_else(program_name, |(texts, name_len)| &texts[..*name_len])
}

/// The rest of `argv` as it was at the start. None without /proc.
pub fn arguments() -> impl Iterator<Item = &'static [u8]> {
    let line = AT_START.get().map_or(&[][..], |(texts, name_len)| &texts[*name_len..]);
    line.split_inclusive(|&byte| byte == 0).map(|it| it.strip_suffix(b"\0").unwrap_or(it))
}
