//! The stack and the registers as the program had them when it called `exit`.
//!
//! The frames below lie where `main`'s did. What they have not overwritten would hide its leaks.

use crate::inspect::profile::unwind;
use crate::os::elf::Name;
use crate::os::loaded;
use core::ffi::{c_int, c_void};

/// By their numbers in the unwind tables, those that a call preserves.
#[cfg(target_arch = "x86_64")]
const PRESERVED: &[c_int] = &[3, 6, 12, 13, 14, 15];
#[cfg(target_arch = "aarch64")]
const PRESERVED: &[c_int] =
    &[19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 72, 73, 74, 75, 76, 77, 78, 79];
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
const PRESERVED: &[c_int] = &[];

pub const REGISTERS: usize = PRESERVED.len();
/// `exit` is no further away.
const MOST_FRAMES: usize = 16;

unsafe extern "C" {
    fn _Unwind_GetCFA(context: *mut c_void) -> usize;
    fn _Unwind_GetGR(context: *mut c_void, register: c_int) -> usize;
    fn _Unwind_GetRegionStart(context: *mut c_void) -> usize;
}

#[derive(Default)]
pub struct Caller {
    /// 0 if the stack cannot be unwound.
    pub stack_pointer: usize,
    pub registers: [usize; REGISTERS],
}

impl Caller {
    /// If `exit` is not on the stack, the first frame outside the library stands in.
    pub fn of_exit() -> Self {
        let exit = loaded::libc().and_then(|libc| libc.find(const { Name::new("exit") }));
        let exit = exit.unwrap_or(libc::exit as *const () as usize);
        let (mut caller, mut depth) = (Self::default(), 0);
        let (mut has_left_ours, mut follows_exit) = (false, false);
        unwind::each_frame(&mut |context, address| {
            // SAFETY: the context is the unwinder's, which knows where each such register is.
            unsafe {
                if follows_exit || !has_left_ours {
                    caller.stack_pointer = _Unwind_GetCFA(context);
                    caller.registers =
                        core::array::from_fn(|index| _Unwind_GetGR(context, PRESERVED[index]));
                }
                has_left_ours |= !loaded::is_our_code(address);
                depth += 1;
                let goes_on = !follows_exit && depth < MOST_FRAMES;
                follows_exit = _Unwind_GetRegionStart(context) == exit;
                goes_on
            }
        });
        caller
    }
}
