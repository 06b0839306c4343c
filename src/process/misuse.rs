//! Reporting a program's mistakes.

use crate::fact::Fact;
use crate::mistake::Mistake;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::OnceLock;

static REPORTER: OnceLock<fn(Call, usize, Mistake)> = OnceLock::new();
static MISTAKES: AtomicUsize = AtomicUsize::new(0);
pub const FACTS: &[Fact] = &[Fact::place("mistakes", &MISTAKES, 0)];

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
    #[cfg(feature = "replace-operator-new")]
    DeleteArray,
}

impl Call {
    pub fn name(self) -> &'static str {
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
            #[cfg(feature = "replace-operator-new")]
            Self::DeleteArray => "operator delete[]",
        }
    }
}

/// Passes a mistake to the layer above, which may abort. No lock may be held.
#[cold]
#[inline(never)]
pub fn report(call: Call, address: usize, mistake: Mistake) {
    REPORTER
        .get()
        .map_or_else(|| crate::os::task::abort(), |report| report(call, address, mistake));
}

/// Must precede the first call that passes a pointer.
pub fn on_mistake(report: fn(Call, usize, Mistake)) {
    REPORTER.get_or_init(|| report);
}

pub fn count_mistake() {
    MISTAKES.fetch_add(1, Relaxed);
}

pub fn mistakes() -> usize {
    MISTAKES.load(Relaxed)
}
