//! The functions that a C++ program may replace, and on which the other operators are defined.

use crate::os::elf::Name;
use crate::os::loaded;
use core::sync::atomic::{AtomicU16, Ordering::Relaxed};

macro_rules! functions {
    ($($variant:ident = $symbol:literal,)*) => {
        #[derive(Clone, Copy, PartialEq, Eq)]
        #[repr(u8)]
        pub enum Function { $($variant),* }

        const NAMES: &[Name] = &[$(Name::new($symbol)),*];

        // In assembly, because the compiler would take our own definitions for granted.
        core::arch::global_asm!(
            ".pushsection .data.rel.ro.mymalloc_bindings,\"aw\"",
            ".globl mymalloc_bindings",
            ".hidden mymalloc_bindings",
            ".p2align 3",
            "mymalloc_bindings:",
            $(concat!(".8byte ", $symbol),)*
            ".popsection",
        );
    };
}

functions! {
    Malloc = "malloc",
    AlignedAlloc = "aligned_alloc",
    Free = "free",
    New = "_Znwm",
    NewArray = "_Znam",
    AlignedNew = "_ZnwmSt11align_val_t",
    AlignedNewArray = "_ZnamSt11align_val_t",
    Delete = "_ZdlPv",
    DeleteArray = "_ZdaPv",
    AlignedDelete = "_ZdlPvSt11align_val_t",
    AlignedDeleteArray = "_ZdaPvSt11align_val_t",
}

unsafe extern "C" {
    /// What each function resolves to in this process.
    safe static mymalloc_bindings: [usize; NAMES.len()];
}

const UNKNOWN: u16 = u16::MAX;
/// A bit for each function that is not ours.
static REPLACED: AtomicU16 = AtomicU16::new(UNKNOWN);

#[inline(always)]
fn replaced() -> u16 {
    match REPLACED.load(Relaxed) {
        UNKNOWN => judge(),
        known => known,
    }
}

/// A function whose address a position-dependent program takes is bound to a stub in that program,
/// so an address elsewhere proves nothing.
#[cold]
fn judge() -> u16 {
    let functions = NAMES.iter().zip(mymalloc_bindings).enumerate();
    let replaced = functions
        .filter(|&(_, (&name, address))| {
            !loaded::is_our_code(address) && !loaded::defines_first(name)
        })
        .fold(0, |bits, (index, _)| bits | 1 << index);
    REPLACED.store(replaced, Relaxed);
    replaced
}

#[inline(always)]
pub fn none_is_replaced() -> bool {
    replaced() == 0
}

impl Function {
    pub fn address(self) -> usize {
        mymalloc_bindings[self as usize]
    }

    /// The function that the standard defines this one by. C's functions end the chain.
    fn basis(self) -> Option<Self> {
        use Function::*;
        match self {
            NewArray => Some(New),
            New => Some(Malloc),
            AlignedNewArray => Some(AlignedNew),
            AlignedNew => Some(AlignedAlloc),
            DeleteArray => Some(Delete),
            AlignedDeleteArray => Some(AlignedDelete),
            Delete | AlignedDelete => Some(Free),
            Malloc | AlignedAlloc | Free => None,
        }
    }

    /// Where a call of this one ends up: at a replacement, or at one of C's functions.
    pub fn target(mut self) -> Self {
        while replaced() & 1 << self as u16 == 0
            && let Some(basis) = self.basis()
        {
            self = basis;
        }
        self
    }
}
