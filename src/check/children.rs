//! Saying so when a process of `mymalloc run` starts a program that will not be checked.

use crate::destination;
use crate::inspect::identity::program_name;
use crate::options::{Check, environment, options};
use crate::os::{loaded, stack};
use crate::output::Text;
use core::ffi::{CStr, c_char};

fn is_this_library(path: &[u8]) -> bool {
    // SAFETY: the loader keeps each object's name.
    let own = loaded::own_ahead_of_libc().map(|it| unsafe { CStr::from_ptr(it.path) }.to_bytes());
    let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    own == Some(path) || name.starts_with(b"libmymalloc")
}

/// Call before `program` is started with `variables`. A child of `vfork` may call it.
///
/// # Safety
/// Each must be null, or as `execve` takes it.
pub unsafe fn note_if_unchecked(program: *const c_char, variables: *const *const c_char) {
    let mut lacking: [(bool, &[u8]); _] = [
        (options().check != Check::Basic, b"MYMALLOC_CHECK="),
        (options().check_log.is_set(), b"MYMALLOC_CHECK_LOG="),
        (options().leaks, b"MYMALLOC_LEAKS="),
    ];
    let mut is_preloaded = false;
    let note = |entry: &[u8]| {
        let list = entry.strip_prefix(b"LD_PRELOAD=").unwrap_or_default();
        is_preloaded |= list.split(|byte| b": ".contains(byte)).any(is_this_library);
        lacking.iter_mut().for_each(|(is_lacking, name)| *is_lacking &= !entry.starts_with(name));
    };
    // SAFETY: passed on to the caller.
    unsafe { environment::for_each_of(variables, note) };
    if is_preloaded && lacking.iter().all(|it| !it.0) {
        return;
    }
    // SAFETY: as above.
    let program = if program.is_null() { c"a program" } else { unsafe { CStr::from_ptr(program) } };
    let lost = if is_preloaded { "the MYMALLOC_ variables" } else { "LD_PRELOAD" };
    stack::with_room(|| {
        destination::for_mistakes().complain(format_args!(
            "{} was not checked, as {} started it without {lost}",
            Text(program.to_bytes()),
            Text(program_name())
        ));
    });
}
