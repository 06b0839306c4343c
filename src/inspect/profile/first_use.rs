//! In a static program, the unwinder's first use allocates under its own lock. If that block is the
//! first sample, a walk of its stack would wait for the lock for ever.

use super::call_frames;
use super::unwind::CallStack;
use crate::class::MAX_SLAB_SIZE;
use crate::os::preserving_errno;
use crate::os::untrusted::Reader;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// So much of the stack holds our frames and those of the unwinder's search, which is shorter than
/// `SEARCH_BYTES` of code.
const STACK_WORDS: usize = 192;
const SEARCH_BYTES: usize = 1024;

static IS_OVER: AtomicBool = AtomicBool::new(false);

/// The caller must not be inside the allocator or the loader.
pub fn get_over() {
    preserving_errno(CallStack::capture_slowly);
    IS_OVER.store(true, Relaxed);
}

/// Whether the stack of a request for `size` bytes may be walked. `frames` is
/// an address in the sampler's frame, beyond its large variables.
#[inline(always)]
pub fn allows_walk(size: usize, frames: usize) -> bool {
    IS_OVER.load(Relaxed) || !may_be_now(size, frames)
}

/// It takes a word for each of the program's functions, so a small block is not the unwinder's.
#[cold]
#[inline(never)]
fn may_be_now(size: usize, frames: usize) -> bool {
    // SAFETY: reads the auxiliary vector.
    let is_static = unsafe { libc::getauxval(libc::AT_BASE) } == 0;
    let is_in_search =
        |word: &_| usize::from_ne_bytes(*word).wrapping_sub(call_frames::search()) < SEARCH_BYTES;
    is_static && size > MAX_SLAB_SIZE && {
        let mut room = [0; STACK_WORDS * size_of::<usize>()];
        let (words, _) = Reader::new().bytes(frames, &mut room).as_chunks();
        words.is_empty() || words.iter().any(is_in_search)
    }
}

pub fn note_walk() {
    if !IS_OVER.load(Relaxed) {
        IS_OVER.store(true, Relaxed);
    }
}
