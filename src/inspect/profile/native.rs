//! The machine's own frames of a sample, also beyond code that has no unwind tables.

use super::ends::Ends;
use super::unwind::each_frame;
use super::walk::{Cursor, Step, own_stack};
use crate::os::loaded;
use crate::os::untrusted::Window;
use core::ffi::c_void;

/// Work: a deeper stack keeps only its innermost frames.
const DEEPEST: usize = 4096;

unsafe extern "C" {
    fn _Unwind_GetCFA(context: *mut c_void) -> usize;
}

#[derive(Clone, Copy)]
pub struct Call {
    /// Within the call instruction.
    pub address: usize,
    /// The stack pointer at that call.
    pub stack: usize,
}

impl Call {
    pub const GAP: Self = Self { address: 0, stack: 0 };
}

/// Adds the caller's frames, less those of `libmymalloc.so`. Before glibc 2.35, and in a static
/// program, this takes a lock of the loader or the unwinder, so no lock of ours may be held.
#[inline(never)]
pub fn capture(calls: &mut Ends<Call>) {
    let mut step = Step::Unusual;
    if let Some(mut cursor) = Cursor::here() {
        while {
            // SAFETY: each step so far has followed the unwind tables.
            step = cursor.step(|place| unsafe { own_stack(place) });
            step == Step::Moved && add(calls, cursor.call(), cursor.stack)
        } {}
        if step == Step::NoTable {
            follow_frame_pointers(cursor, calls);
        }
    }
    if step == Step::Unusual {
        calls.cut(0);
        // SAFETY: the context is the one that the unwinder has just passed.
        each_frame(&mut |context, address| add(calls, address, unsafe { _Unwind_GetCFA(context) }));
    }
}

/// False once the stack is too deep.
#[inline(always)]
fn add(calls: &mut Ends<Call>, address: usize, stack: usize) -> bool {
    if calls.count() != 0 || !loaded::is_our_code(address) {
        calls.push(Call { address, stack });
    }
    let is_too_deep = calls.count() == DEEPEST;
    if is_too_deep {
        calls.cut(DEEPEST);
    }
    !is_too_deep
}

/// Generated code may keep frame pointers, or use that register for anything. So from here on no
/// word of the stack is read directly, and frames count only if they lead back to code that has tables.
#[inline(never)]
fn follow_frame_pointers(mut cursor: Cursor, calls: &mut Ends<Call>) {
    let (mut memory, mut confirmed) = (Window::new(), calls.count());
    let mut read = |place| memory.word(place).unwrap_or(0);
    loop {
        let step = match cursor.step(&mut read) {
            Step::NoTable if cursor.step_by_frame_pointer(&mut read) => Step::NoTable,
            Step::NoTable => return calls.cut(confirmed),
            Step::Outermost | Step::Unusual => return,
            Step::Moved => Step::Moved,
        };
        if !add(calls, cursor.call(), cursor.stack) {
            return calls.cut(confirmed);
        } else if step == Step::Moved {
            confirmed = calls.count();
        }
    }
}
