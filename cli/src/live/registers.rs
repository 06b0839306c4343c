//! A thread's registers, in the sets that core files and `ptrace` have in common.

use goblin::elf::header::{EM_AARCH64, EM_X86_64};

use super::target::{self, Thread};

pub const GENERAL: u32 = 1;
const FLOATING_POINT: u32 = 2;
const X86_EXTENDED: u32 = 0x202;
const ARM_THREAD_POINTER: u32 = 0x401;
const ARM_VECTORS: u32 = 0x405;
/// Each machine has some of them.
pub const SETS: [u32; 5] = [GENERAL, FLOATING_POINT, X86_EXTENDED, ARM_THREAD_POINTER, ARM_VECTORS];

pub const THIS_MACHINE: u16 = match () {
    _ if cfg!(target_arch = "x86_64") => EM_X86_64,
    _ if cfg!(target_arch = "aarch64") => EM_AARCH64,
    _ => 0,
};

impl Thread {
    pub fn add_registers(&mut self, machine: u16, set: u32, bytes: &[u8]) {
        let register = |index| target::words(bytes).nth(index);
        match (machine, set) {
            (EM_X86_64, GENERAL) => {
                (self.instruction, self.stack_pointer) = (register(16), register(19));
                self.thread_pointer = register(21);
                self.is_in_system_call = register(15).is_some_and(|call| call != u64::MAX);
            }
            (EM_AARCH64, GENERAL) => {
                (self.instruction, self.stack_pointer) = (register(32), register(31));
            }
            (EM_AARCH64, ARM_THREAD_POINTER) => self.thread_pointer = register(0),
            _ => {}
        }
        let list = if set == GENERAL { &mut self.registers } else { &mut self.vectors };
        list.extend(target::words(bytes).filter(|&word| word != 0));
    }
}
