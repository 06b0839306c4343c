//! The stack of code that a signal has stopped, where an unwinder cannot get there from the handler.
//! That is so in musl, which has no unwind tables, and after a crash, when the stack may be damaged.

use super::call_frames::{Rule, rule_at, unsigned};
use crate::os::untrusted::Reader;

const WORD: usize = size_of::<usize>();
/// The frames of `strcpy` and its like are no larger than this.
const MOST_WORDS_SEARCHED: usize = 8;

#[derive(Clone, Copy)]
pub struct Registers {
    pub instruction: usize,
    stack: usize,
    frame: usize,
    /// arm64's link register.
    link: Option<usize>,
}

impl Registers {
    pub fn of(context: &libc::ucontext_t) -> Self {
        let saved = &context.uc_mcontext;
        #[cfg(target_arch = "x86_64")]
        let ([instruction, stack, frame], link) = (
            [libc::REG_RIP, libc::REG_RSP, libc::REG_RBP]
                .map(|it| saved.gregs[it as usize] as usize),
            None,
        );
        #[cfg(target_arch = "aarch64")]
        let ([instruction, stack, frame], link) = (
            [saved.pc, saved.sp, saved.regs[29]].map(|it| it as usize),
            Some(saved.regs[30] as usize),
        );
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        let ([instruction, stack, frame], link) = ([0; 3], None);
        Self { instruction, stack, frame, link }
    }

    /// What a signal stopped, if its handler returns to here. Programs' own handlers raise a crash again.
    #[cfg(target_arch = "x86_64")]
    fn beyond_handler(self, read: impl Fn(usize) -> usize) -> Option<Self> {
        /// The start of `mov rax, 15; syscall`, which is `rt_sigreturn`.
        const RETURN: usize = 0x0f00_0000_0fc0_c748;
        let saved = self.stack + core::mem::offset_of!(libc::ucontext_t, uc_mcontext);
        (read(self.instruction + 1) == RETURN).then(|| {
            let [instruction, stack, frame] = [libc::REG_RIP, libc::REG_RSP, libc::REG_RBP]
                .map(|it| read(saved + it as usize * WORD));
            Self { instruction, stack, frame, link: None }
        })
    }

    #[cfg(not(target_arch = "x86_64"))]
    fn beyond_handler(self, _: impl Fn(usize) -> usize) -> Option<Self> {
        None
    }

    /// The instruction, and an address within each call that led there.
    ///
    /// # Safety
    /// The code must still be stopped with these registers.
    pub unsafe fn walk(mut self, frames: &mut [usize]) -> &[usize] {
        let memory = Reader::new();
        // SAFETY: unless the program has damaged its stack, each address is one where the tables say
        // that a register is saved, or lies just above the stack pointer.
        let read = |address: usize| unsafe { memory.word_at_any_cost(address) };
        let mut depth = 0;
        while depth < frames.len() && (depth == 0 || self.instruction >= 1 << 12) {
            if let Some(interrupted) = self.beyond_handler(read).filter(|_| depth != 0) {
                self = interrupted;
            }
            frames[depth] = self.instruction;
            depth += 1;
            let caller = match rule_at(self.instruction) {
                Rule::Plain { uses_frame_pointer, size, return_address, frame_pointer } => {
                    let base = if uses_frame_pointer { self.frame } else { self.stack };
                    self.stack = base.wrapping_add(size);
                    if frame_pointer != 0 {
                        self.frame = read(self.stack - frame_pointer);
                    }
                    unsigned(read(self.stack - return_address))
                }
                // With no table, the caller is the nearest address of code that has one.
                Rule::Outermost if depth == 1 => {
                    let words =
                        (0..MOST_WORDS_SEARCHED).map(|index| read(self.stack + index * WORD));
                    let has_table = |&(_, word): &(usize, usize)| {
                        rule_at(word.wrapping_sub(1)) != Rule::Outermost
                    };
                    match self
                        .link
                        .into_iter()
                        .chain(words)
                        .map(unsigned)
                        .enumerate()
                        .find(has_table)
                    {
                        Some((0, caller)) => {
                            self.stack += if self.link.is_none() { WORD } else { 0 };
                            caller
                        }
                        // Only below a leaf are the caller's registers known.
                        Some((_, caller)) if depth < frames.len() => {
                            frames[depth] = caller - 1;
                            return &frames[..=depth];
                        }
                        _ => break,
                    }
                }
                _ => break,
            };
            self.instruction = caller.saturating_sub(1);
        }
        &frames[..depth]
    }
}
