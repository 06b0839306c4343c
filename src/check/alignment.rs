//! How little strict checking may align a block, so that its last byte lies against the guard page.
//!
//! An array's size is a multiple of its elements' alignment, so the size tells what is needed. That
//! fails for a header with a tail of bytes, and for code that counts on more than its types need.
//! Callers that are known for either get the usual alignment.

use super::stacks::{self, Event};
use crate::heap::GRANULE;
use crate::options::options;
use crate::os::elf::Name;
use crate::os::loaded;
use crate::os::objects::Code;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// Rust's library and C++'s runtime import these. Rust's hash tables are such headers, and so are
/// C++'s exceptions.
const OF_RUNTIMES: [Name; 2] =
    [Name::new("_Unwind_GetLanguageSpecificData"), Name::new("_Unwind_GetIP")];
/// Python refuses bytecode at an odd address, and keeps it in such a block.
const OF_PYTHON: Name = Name::new("PyObject_Malloc");
/// How many bytes of code after a call may fill in its block.
const REACH: usize = 256;

/// Callers that need no more than the size tells, and others, each by its frame.
static TOLERANT: [AtomicUsize; 128] = [const { AtomicUsize::new(0) }; _];
static DEMANDING: [AtomicUsize; 128] = [const { AtomicUsize::new(0) }; _];
static HAS_LOWERED: AtomicBool = AtomicBool::new(false);

/// For a block of `size` bytes, of which the call itself asks for `asked`.
pub fn of(size: usize, asked: usize, allocated: Event) -> usize {
    let by_size = 1 << (size | GRANULE).trailing_zeros();
    let least = by_size.max(asked).max(options().check_align);
    if least >= GRANULE {
        return least;
    } else if is_tolerant(allocated) {
        HAS_LOWERED.store(true, Relaxed);
        return least;
    }
    // No object is smaller than its alignment.
    least.max(GRANULE.min(1 << (size | 1).ilog2()))
}

/// Whether the program may have a block with less than the usual alignment.
pub fn has_lowered() -> bool {
    HAS_LOWERED.load(Relaxed)
}

fn is_tolerant(allocated: Event) -> bool {
    // In other builds our own frames cannot be told from the caller's.
    let frames = allocated.frames().filter(|_| cfg!(feature = "replace-operator-new"));
    let caller = frames.into_iter().flatten().find(|&frame| !loaded::is_our_code(frame));
    let Some(frame) = caller.filter(|&frame| frame != 0) else { return false };
    let index = (frame ^ frame >> 7) % TOLERANT.len();
    if TOLERANT[index].load(Relaxed) == frame || DEMANDING[index].load(Relaxed) == frame {
        return TOLERANT[index].load(Relaxed) == frame;
    }
    // SAFETY: the code is running.
    let (address, code) = unsafe { stacks::resolve(frame) };
    let is_tolerant =
        code.is_some_and(|code| !is_runtime(&code) && !stores_aligned(&code, address));
    (if is_tolerant { &TOLERANT } else { &DEMANDING })[index].store(frame, Relaxed);
    is_tolerant
}

fn is_runtime(code: &Code) -> bool {
    let is_loader = code.name.windows(9).any(|part| part == b"/ld-linux");
    let symbols = code.object.as_ref().and_then(|object| object.symbols());
    is_loader
        || symbols.is_none_or(|it| it.imports_any(&OF_RUNTIMES) || it.find(OF_PYTHON).is_some())
}

/// Clang fills a new object of 16 bytes or more by `movaps`, whatever its type, and that faults on any
/// other address. Bytes that only look like such a store cost no more than precision.
fn stores_aligned(code: &Code, call: usize) -> bool {
    let len = if cfg!(target_arch = "x86_64") { REACH.min(code.addresses.end - call) } else { 0 };
    // SAFETY: the bytes lie in the segment.
    has_aligned_store(unsafe { core::slice::from_raw_parts(call as *const u8, len) })
}

/// `movaps`, `movapd` or `movdqa` to memory, unless that is the stack.
fn has_aligned_store(code: &[u8]) -> bool {
    code.windows(5).any(|bytes| match *bytes {
        [before, 0x0f, 0x29 | 0x7f, mode, index] => {
            let names_r12 = before & 0xf1 == 0x41;
            mode < 0xc0 && (mode & 7 != 4 || index != 0x24 || names_r12)
        }
        [0xc5, _, 0x29 | 0x7f, mode, index] => mode < 0xc0 && (mode & 7 != 4 || index != 0x24),
        [0xc4, 0x41 | 0xc1, _, 0x29 | 0x7f, mode] => mode < 0xc0,
        _ => false,
    })
}
