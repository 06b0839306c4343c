//! Reporting a program's mistakes.

use crate::destination;
use crate::heap::GRANULE;
use crate::mistake::Mistake;
use crate::options::{OnError, options};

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
    let (sink, call) = (destination::for_diagnostics(), call.name());
    match address % GRANULE {
        0 => sink.complain(format_args!("{call}({address:#x}): {mistake}")),
        _ => sink.complain(format_args!(
            "{call}({address:#x}): misaligned pointer (not a multiple of {GRANULE})"
        )),
    }
    if options().on_error == OnError::Abort {
        crate::os::task::abort();
    }
}
