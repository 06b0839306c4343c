//! Wrappers for the calls that start a program. Before an `exec` they write the last reports of this
//! one, and under `mymalloc run` they look whether that one will be checked.

use super::wrapper::Wrapped;
use crate::check::children;
use crate::inspect;
use crate::options::{environment, options};
use core::ffi::c_char;

/// How many arguments come in registers.
const IN_REGISTERS: usize = if cfg!(target_arch = "x86_64") { 6 } else { 8 };

/// Where a wrapper has saved those. Two words later come the ones on the stack.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Arguments(*const usize);

impl Arguments {
    /// # Safety
    /// The call must have this argument.
    unsafe fn get(self, index: usize) -> usize {
        // SAFETY: passed on to the caller.
        unsafe { *self.0.add(if index < IN_REGISTERS { index } else { index + 2 }) }
    }
}

/// Which argument has the program's name.
#[derive(Clone, Copy)]
enum Program {
    Text(usize),
    FirstOf(usize),
}

#[derive(Clone, Copy)]
enum Variables {
    Inherited,
    At(usize),
    AfterNull,
}

/// # Safety
/// The call must have such arguments.
#[inline(never)]
unsafe fn note_if_unchecked(arguments: Arguments, program: Program, variables: Variables) {
    // SAFETY: passed on to the caller.
    unsafe {
        let program = match program {
            // `system(NULL)` asks whether there is a shell.
            Program::Text(0) if arguments.get(0) == 0 => return,
            Program::Text(index) => arguments.get(index),
            Program::FirstOf(index) => {
                *(arguments.get(index) as *const usize).as_ref().unwrap_or(&0)
            }
        };
        let variables = match variables {
            Variables::Inherited => environment::current() as usize,
            Variables::At(index) => arguments.get(index),
            Variables::AfterNull => {
                arguments.get(2 + (1..).take_while(|&it| arguments.get(it) != 0).count())
            }
        };
        children::note_if_unchecked(program as *const c_char, variables as *const _);
    }
}

/// Defines functions that end in a jump to those that they hide. Some take any number of arguments,
/// so the stack and the registers stay as they were.
macro_rules! wrap {
    (replaces: $replaces:literal; $($name:ident: $program:expr, $variables:expr;)*) => {$(
        #[unsafe(no_mangle)]
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            #[cfg(target_arch = "x86_64")]
            core::arch::naked_asm!(
                "push rax; push r9; push r8; push rcx; push rdx; push rsi; push rdi",
                "mov rdi, rsp; call {}; mov r11, rax",
                "pop rdi; pop rsi; pop rdx; pop rcx; pop r8; pop r9; pop rax",
                "jmp r11",
                sym $name::prepare,
            );
            #[cfg(target_arch = "aarch64")]
            core::arch::naked_asm!(
                "stp x0, x1, [sp, #-80]!", "stp x2, x3, [sp, #16]", "stp x4, x5, [sp, #32]",
                "stp x6, x7, [sp, #48]", "str x30, [sp, #64]",
                "mov x0, sp", "bl {}", "mov x16, x0",
                "ldr x30, [sp, #64]", "ldp x6, x7, [sp, #48]",
                "ldp x4, x5, [sp, #32]", "ldp x2, x3, [sp, #16]", "ldp x0, x1, [sp], #80",
                "br x16",
                sym $name::prepare,
            );
        }

        mod $name {
            use super::*;

            pub(super) extern "C" fn prepare(arguments: Arguments) -> usize {
                static NEXT: Wrapped = Wrapped::new(stringify!($name));
                if options().supervised {
                    // SAFETY: the table below says where each function has them.
                    unsafe { note_if_unchecked(arguments, $program, $variables) };
                }
                if $replaces {
                    inspect::report_before_exec();
                }
                NEXT.required()
            }
        }
    )*};
}

wrap! {
    replaces: true;
    execl: Program::Text(1), Variables::Inherited;
    execlp: Program::Text(1), Variables::Inherited;
    execle: Program::Text(1), Variables::AfterNull;
    execv: Program::FirstOf(1), Variables::Inherited;
    execvp: Program::FirstOf(1), Variables::Inherited;
    execve: Program::FirstOf(1), Variables::At(2);
    execvpe: Program::FirstOf(1), Variables::At(2);
    fexecve: Program::FirstOf(1), Variables::At(2);
}

wrap! {
    replaces: false;
    posix_spawn: Program::Text(1), Variables::At(5);
    posix_spawnp: Program::Text(1), Variables::At(5);
    system: Program::Text(0), Variables::Inherited;
}

// glibc's has a wrapper of its own.
#[cfg(not(target_env = "gnu"))]
wrap! {
    replaces: false;
    popen: Program::Text(0), Variables::Inherited;
}
