//! Call stacks from the unwind tables, which distribution binaries have and frame pointers lack.

use super::walk::walk;
pub use super::walk::{follow_the_loader, is_permanent, note_permanent_objects};
use crate::os::preserving_errno;
use core::ffi::{c_int, c_void};

/// Deeper stacks lose their outermost frames.
pub const MAX_FRAMES: usize = 64;
const CONTINUE: c_int = 0;
const STOP: c_int = 5;

type Visit<'a> = &'a mut dyn FnMut(*mut c_void, usize) -> bool;
type Step = extern "C" fn(context: *mut c_void, visit: &mut Visit) -> c_int;

unsafe extern "C" {
    fn _Unwind_Backtrace(step: Step, visit: *mut c_void) -> c_int;
    fn _Unwind_GetIPInfo(context: *mut c_void, is_exact: &mut c_int) -> usize;
}

pub struct CallStack {
    frames: [usize; MAX_FRAMES],
    depth: usize,
}

impl CallStack {
    /// Before glibc 2.35, and in a static program, this takes a lock of the loader or the
    /// unwinder. A thread may allocate while it holds that lock, so no lock of ours may be held.
    #[inline(never)]
    pub fn capture() -> Self {
        let mut frames = [0; MAX_FRAMES];
        walk(&mut frames, drop).map_or_else(Self::capture_slowly, |depth| Self { frames, depth })
    }

    /// The same by libgcc alone.
    #[inline(never)]
    pub fn capture_slowly() -> Self {
        let mut stack = Self { frames: [0; MAX_FRAMES], depth: 0 };
        each_frame(&mut |_, address| {
            let Some(frame) = stack.frames.get_mut(stack.depth) else { return false };
            (*frame, stack.depth) = (address, stack.depth + 1);
            true
        });
        stack
    }

    /// An address within each call instruction, innermost first.
    pub fn frames(&self) -> &[usize] {
        &self.frames[..self.depth]
    }
}

/// Fills `frames`, which start as zeroes, with the innermost calls, and returns their [`hash`].
#[inline(always)]
pub fn capture_into(frames: &mut [usize]) -> u32 {
    #[cold]
    #[inline(never)]
    fn slowly(frames: &mut [usize]) -> u32 {
        let stack = preserving_errno(CallStack::capture_slowly);
        frames.iter_mut().zip(stack.frames.iter().skip(3)).for_each(|(to, from)| *to = *from);
        hash(frames)
    }
    // Hashing costs nothing while the walk waits for its loads.
    let mut sum = 0;
    match walk(frames, |frame| sum = mix(sum, frame)) {
        Some(_) => finish(sum),
        None => slowly(frames),
    }
}

#[inline(always)]
fn mix(sum: u64, frame: usize) -> u64 {
    (sum.rotate_left(23) ^ frame as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

#[inline(always)]
fn finish(sum: u64) -> u32 {
    ((sum >> 32) as u32).max(1)
}

/// Never 0.
pub fn hash(frames: &[usize]) -> u32 {
    finish(frames.iter().copied().fold(0, mix))
}

/// Shows `visit` libgcc's context for each frame, and an address within its call, while it says true.
#[inline(always)]
pub fn each_frame(mut visit: Visit) {
    extern "C" fn step(context: *mut c_void, visit: &mut Visit) -> c_int {
        let mut is_exact = 0;
        // SAFETY: the context is the one that the unwinder has just passed.
        let address = unsafe { _Unwind_GetIPInfo(context, &mut is_exact) };
        // A return address may belong to the next line; a frame that a signal stopped has none.
        let goes_on = address != 0 && visit(context, address - usize::from(is_exact == 0));
        if goes_on { CONTINUE } else { STOP }
    }
    // libgcc aborts if it finds no table for its first frame, as in a plain `musl-gcc -static`.
    if !super::call_frames::has_no_table(step as *const () as usize) {
        // SAFETY: the unwinder only hands `visit` to `step`. If it fails, the stack is shorter.
        unsafe { _Unwind_Backtrace(step, (&raw mut visit).cast()) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use core::hint::black_box;

    #[inline(never)]
    fn compare_below(depth: usize) {
        #[repr(align(256))]
        struct Aligned([u8; 300_000]);
        if depth == 0 {
            let (mut frames, slow) = ([0; MAX_FRAMES], CallStack::capture_slowly());
            let len = walk(&mut frames, drop).unwrap();
            assert!(len > 4);
            assert_eq!(frames[..len], slow.frames()[2..]);
        } else {
            #[inline(never)]
            fn with_frame_pointer(depth: usize) {
                black_box(&Aligned([0; _]).0).iter().take(1).for_each(|_| compare_below(depth));
            }
            let next: fn(usize) = if depth == 2 { with_frame_pointer } else { compare_below };
            black_box(next)(depth - 1);
            black_box(());
        }
    }

    #[test]
    fn remembered_rules_give_the_frames_that_libgcc_does() {
        note_permanent_objects(true);
        (0..black_box(3)).for_each(|_| compare_below(4));
    }
}
