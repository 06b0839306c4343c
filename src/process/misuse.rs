//! Reporting a program's mistakes.

use super::options::{OnError, options};
use super::output::Sink;
use crate::heap::GRANULE;
use crate::mistake::Mistake;
use core::fmt::Write;

/// The call that the program made.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Call {
    Malloc,
    Free,
    Realloc,
    UsableSize,
    FreeSized,
    FreeAlignedSized,
    Trim,
    #[cfg(feature = "replace-operator-new")]
    Delete,
}

impl Call {
    fn name(self) -> &'static str {
        match self {
            Self::Malloc => "malloc",
            Self::Free => "free",
            Self::Realloc => "realloc",
            Self::UsableSize => "malloc_usable_size",
            Self::FreeSized => "free_sized",
            Self::FreeAlignedSized => "free_aligned_sized",
            Self::Trim => "malloc_trim",
            #[cfg(feature = "replace-operator-new")]
            Self::Delete => "operator delete",
        }
    }
}

/// Prints one line, then aborts unless told to warn. No lock may be held, as the program's handler
/// for SIGABRT may allocate.
#[cold]
#[inline(never)]
pub fn report(call: Call, address: usize, mistake: Mistake) {
    let mut line = Sink::for_diagnostics();
    // Writing to a sink cannot fail; there is nobody to tell if flushing it does.
    let _ = write!(line, "mymalloc: {}({address:#x}): ", call.name());
    let _ = match address % GRANULE {
        0 => writeln!(line, "{mistake}"),
        _ => writeln!(line, "misaligned pointer (not a multiple of {GRANULE})"),
    };
    let _ = line.finish();
    if options().on_error == OnError::Abort {
        crate::os::task::abort();
    }
}
