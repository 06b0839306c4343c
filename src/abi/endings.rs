//! Wrappers for a program that ends without `exit` while reports are due.

use super::wrapper::Wrapped;
use crate::inspect::{self, fatal};
use crate::os::task;
use core::ffi::c_int;

/// How forked workers and shells end.
#[unsafe(no_mangle)]
extern "C" fn _exit(status: c_int) -> ! {
    static NEXT: Wrapped = Wrapped::new("_exit");
    inspect::report_at_immediate_exit();
    // SAFETY: it is the function that this one stands in for.
    unsafe { core::mem::transmute::<usize, extern "C" fn(c_int) -> !>(NEXT.required())(status) }
}

#[unsafe(no_mangle)]
extern "C" fn _Exit(status: c_int) -> ! {
    _exit(status)
}

#[unsafe(no_mangle)]
extern "C" fn kill(process: libc::pid_t, signal: c_int) -> c_int {
    type Kill = extern "C" fn(libc::pid_t, c_int) -> c_int;
    static NEXT: Wrapped = Wrapped::new("kill");
    // SAFETY: it is the function that this one stands in for.
    let status = unsafe { core::mem::transmute::<usize, Kill>(NEXT.required())(process, signal) };
    if status == 0 && fatal::is_guarded(signal) && [0, task::process_id() as _].contains(&process) {
        fatal::note_sent_to_self(signal);
    }
    status
}

/// Defines functions that write the last reports of this program, and then jump to those that they
/// hide. Some take any number of arguments, so the stack and the registers stay as they were.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
macro_rules! wrap_exec {
    ($($name:ident),*) => {$(
        #[unsafe(no_mangle)]
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            #[cfg(target_arch = "x86_64")]
            core::arch::naked_asm!(
                "push rdi; push rsi; push rdx; push rcx; push r8; push r9; push rax",
                "call {}; mov r11, rax",
                "pop rax; pop r9; pop r8; pop rcx; pop rdx; pop rsi; pop rdi",
                "jmp r11",
                sym $name::prepare,
            );
            #[cfg(target_arch = "aarch64")]
            core::arch::naked_asm!(
                "stp x0, x1, [sp, #-80]!", "stp x2, x3, [sp, #16]", "stp x4, x5, [sp, #32]",
                "stp x6, x7, [sp, #48]", "str x30, [sp, #64]",
                "bl {}", "mov x16, x0",
                "ldr x30, [sp, #64]", "ldp x6, x7, [sp, #48]",
                "ldp x4, x5, [sp, #32]", "ldp x2, x3, [sp, #16]", "ldp x0, x1, [sp], #80",
                "br x16",
                sym $name::prepare,
            );
        }

        mod $name {
            pub extern "C" fn prepare() -> usize {
                static NEXT: super::Wrapped = super::Wrapped::new(stringify!($name));
                super::inspect::report_before_exec();
                NEXT.required()
            }
        }
    )*};
}

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
wrap_exec!(execl, execle, execlp, execv, execve, execvp, execvpe, fexecve);
