//! A call stack whose frames say which module they were in.

use super::modules::{MOST_MODULES, Modules};
use super::unwind::{CallStack, MAX_FRAMES, is_permanent};
use crate::fact::Fact;
use crate::os::loaded;
use crate::os::lock::Lock;
use crate::os::objects::Code;
use core::mem::offset_of;

/// The kernel maps nothing higher unless it is asked to.
const ADDRESS_BITS: u32 = 48;
const _: () = assert!(MOST_MODULES < 1 << (usize::BITS - ADDRESS_BITS));

/// ```text
/// | 1 + the module's index, or 0: 16 | an address within the call: 48 |
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Frame(usize);

impl Frame {
    pub fn new(address: usize, module: Option<usize>) -> Self {
        Self(module.map_or(0, |index| index + 1) << ADDRESS_BITS | Self(address).address())
    }

    pub fn address(self) -> usize {
        self.0 & ((1 << ADDRESS_BITS) - 1)
    }

    pub fn module(self) -> Option<usize> {
        (self.0 >> ADDRESS_BITS).checked_sub(1)
    }
}

#[derive(Clone)]
pub struct Stack {
    frames: [Frame; MAX_FRAMES],
    depth: usize,
}

pub const FACTS: &[Fact] = &[
    Fact::number("stack_frames", offset_of!(Stack, frames)),
    Fact::number("stack_depth", offset_of!(Stack, depth)),
    Fact::number("frame_address_bits", ADDRESS_BITS as usize),
];

impl Stack {
    pub const EMPTY: Self = Self { frames: [Frame(0); _], depth: 0 };

    /// The caller's, less the frames of `libmymalloc.so`. No lock may be held.
    #[inline(never)]
    pub fn capture(&mut self, modules: &Lock<Modules>) {
        let calls = CallStack::capture();
        let addresses = calls.frames().iter().skip_while(|&&it| loaded::is_our_code(it));
        let (mut nearby, mut module) = (0..0, None);
        self.depth = 0;
        for (frame, &address) in self.frames.iter_mut().zip(addresses) {
            if !nearby.contains(&address) {
                // SAFETY: the code is running.
                (module, nearby) = unsafe { locate(address, modules) }.unwrap_or_default();
            }
            *frame = Frame::new(address, module);
            self.depth += 1;
        }
    }

    pub fn set(&mut self, frames: &[Frame]) {
        self.depth = frames.len().min(MAX_FRAMES);
        self.frames[..self.depth].copy_from_slice(&frames[..self.depth]);
    }

    /// Innermost first.
    pub fn frames(&self) -> &[Frame] {
        &self.frames[..self.depth]
    }
}

/// The index of the module at `address`, and its extent.
///
/// # Safety
/// The code there must stay loaded during the call.
pub unsafe fn locate(
    address: usize,
    modules: &Lock<Modules>,
) -> Option<(Option<usize>, core::ops::Range<usize>)> {
    {
        let modules = modules.lock();
        if let Some(index) = modules.permanent_at(address) {
            return Some((Some(index), modules.all()[index].addresses.clone()));
        }
    }
    // SAFETY: passed on to the caller.
    let code = unsafe { Code::at(address) }?;
    Some((modules.lock().index_of(&code, is_permanent(address)), code.addresses))
}
