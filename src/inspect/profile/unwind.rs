//! Call stacks from the unwind tables, which distribution binaries have and frame pointers lack.

use core::ffi::{c_int, c_void};

/// Deeper stacks lose their outermost frames.
const MAX_FRAMES: usize = 64;
const CONTINUE: c_int = 0;
const STOP: c_int = 5;

type Visitor = extern "C" fn(context: *mut c_void, stack: &mut CallStack) -> c_int;

unsafe extern "C" {
    fn _Unwind_Backtrace(visitor: Visitor, stack: *mut c_void) -> c_int;
    fn _Unwind_GetIPInfo(context: *mut c_void, is_exact: &mut c_int) -> usize;
}

pub struct CallStack {
    frames: [usize; MAX_FRAMES],
    depth: usize,
}

impl CallStack {
    /// Before glibc 2.35, and in a static program, this takes a lock of the loader or the
    /// unwinder. A thread may allocate while it holds that lock, so no lock of ours may be held.
    pub fn capture() -> Self {
        let mut stack = Self { frames: [0; MAX_FRAMES], depth: 0 };
        // SAFETY: the unwinder only hands `stack` to `visit`. If it fails, the stack is shorter.
        unsafe { _Unwind_Backtrace(visit, (&raw mut stack).cast()) };
        stack
    }

    /// An address within each call instruction, innermost first.
    pub fn frames(&self) -> &[usize] {
        &self.frames[..self.depth]
    }
}

extern "C" fn visit(context: *mut c_void, stack: &mut CallStack) -> c_int {
    let mut is_exact = 0;
    // SAFETY: the context is the one that the unwinder has just passed.
    let address = unsafe { _Unwind_GetIPInfo(context, &mut is_exact) };
    let Some(frame) = stack.frames.get_mut(stack.depth).filter(|_| address != 0) else {
        return STOP;
    };
    // A return address may belong to the next line; a frame that a signal stopped has none.
    *frame = address - usize::from(is_exact == 0);
    stack.depth += 1;
    CONTINUE
}
