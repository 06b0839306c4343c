//! Running on a stack of our own, where the thread's may be too small, as in a signal handler.

use super::memory;
use super::signal::change_mask;

const SIZE: usize = 128 << 10;

type Task<'a> = &'a mut dyn FnMut();

/// Calls `run(task)` on the stack that ends at `top`. Unwinders can follow it back.
#[cfg(target_arch = "x86_64")]
#[unsafe(naked)]
unsafe extern "C" fn switch(task: &mut Task, run: extern "C" fn(&mut Task), top: usize) {
    core::arch::naked_asm!(
        ".cfi_startproc",
        "push rbp; .cfi_def_cfa_offset 16; .cfi_offset rbp, -16",
        "mov rbp, rsp; .cfi_def_cfa_register rbp",
        "mov rsp, rdx; call rsi; leave; .cfi_def_cfa rsp, 8; ret",
        ".cfi_endproc",
    )
}

#[cfg(target_arch = "aarch64")]
#[unsafe(naked)]
unsafe extern "C" fn switch(task: &mut Task, run: extern "C" fn(&mut Task), top: usize) {
    core::arch::naked_asm!(
        ".cfi_startproc",
        "stp x29, x30, [sp, -16]!; mov x29, sp",
        ".cfi_def_cfa x29, 16; .cfi_offset x29, -16; .cfi_offset x30, -8",
        "mov sp, x2; blr x1; mov sp, x29; ldp x29, x30, [sp], 16; ret",
        ".cfi_endproc",
    )
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
unsafe fn switch(task: &mut Task, run: extern "C" fn(&mut Task), _: usize) {
    run(task);
}

pub fn without_signals<T>(task: impl FnOnce() -> T) -> T {
    let mask = change_mask(libc::SIG_SETMASK, !0);
    let result = task();
    change_mask(libc::SIG_SETMASK, mask);
    result
}

/// Signals are blocked meanwhile, as a handler would take the stack that it has for unused. Without
/// memory for a stack, the thread's has to do.
pub fn with_room(mut task: impl FnMut()) {
    extern "C" fn run(task: &mut Task) {
        task();
    }
    without_signals(|| match memory::map(0, SIZE) {
        // SAFETY: the mapping is ours alone. If it stays mapped, it is merely never used.
        Some(start) => unsafe {
            switch(&mut (&mut task as Task), run, start + SIZE);
            let _ = memory::unmap(start..start + SIZE);
        },
        None => task(),
    });
}
