//! A sample's call stack: the machine's frames with their modules, and a script's among them.

use super::ends::{Ends, MOST_FRAMES};
use super::frame::Frame;
use super::modules::Modules;
use super::scripts::Scripts;
use super::unwind::is_permanent;
use super::{native, python};
use crate::fact::Fact;
use crate::os::lock::Lock;
use crate::os::objects::Code;
use core::mem::offset_of;
use core::ops::Range;

#[derive(Clone)]
pub struct Stack {
    frames: [Frame; MOST_FRAMES],
    depth: usize,
}

pub const FACTS: &[Fact] = &[
    Fact::number("stack_frames", offset_of!(Stack, frames)),
    Fact::number("stack_depth", offset_of!(Stack, depth)),
];

impl Stack {
    pub const EMPTY: Self = Self { frames: [Frame::new(0, None); _], depth: 0 };

    /// The caller's, less the frames of `libmymalloc.so`. No lock may be held.
    #[inline(never)]
    pub fn capture(&mut self, modules: &Lock<Modules>, scripts: &Lock<Option<Scripts>>) {
        let mut calls = Ends::new(native::Call::GAP);
        native::capture(&mut calls);
        let (calls, mut nearby, mut is_in_python) = (calls.finish(), Located::default(), false);
        for (frame, &native::Call { address, .. }) in self.frames.iter_mut().zip(calls) {
            if address != 0 && !nearby.addresses.contains(&address) {
                // SAFETY: the code is running.
                nearby = unsafe { locate(address, modules) }.unwrap_or_default();
                is_in_python |= nearby.is_python;
            }
            *frame = if address == 0 { Frame::GAP } else { Frame::new(address, nearby.module) };
        }
        self.depth = calls.len();
        if let Some(runtime) = is_in_python.then(|| modules.lock().python).flatten() {
            self.add_python(calls, &python::Thread::new(&runtime), scripts);
        }
    }

    /// Puts each of Python's frames just inside the machine's frame that runs it.
    #[inline(never)]
    fn add_python(
        &mut self,
        native: &[native::Call],
        thread: &python::Thread,
        scripts: &Lock<Option<Scripts>>,
    ) {
        let (mut calls, mut all) = (Ends::new(python::Call::GAP), Ends::new(Frame::GAP));
        thread.capture(&mut calls);
        let mut calls = calls.finish().iter().peekable();
        for (index, &frame) in self.frames().iter().enumerate() {
            let end = native.get(index + 1).map_or(usize::MAX, |caller| caller.stack);
            while let Some(&call) = calls.next_if(|call| call.evaluated_at < end) {
                thread.name(call, scripts).inspect(|&frame| all.push(frame));
            }
            all.push(frame);
        }
        self.set(all.finish());
    }

    pub fn set(&mut self, frames: &[Frame]) {
        self.depth = frames.len().min(MOST_FRAMES);
        self.frames[..self.depth].copy_from_slice(&frames[..self.depth]);
    }

    /// Innermost first.
    pub fn frames(&self) -> &[Frame] {
        &self.frames[..self.depth]
    }
}

/// A segment of code.
#[derive(Default)]
pub struct Located {
    module: Option<usize>,
    addresses: Range<usize>,
    is_python: bool,
}

/// # Safety
/// The code at `address` must stay loaded during the call.
pub unsafe fn locate(address: usize, modules: &Lock<Modules>) -> Option<Located> {
    let located = |modules: &Modules, index: usize| {
        let module = modules.all().get(index)?;
        let (addresses, is_python) = (module.addresses.clone(), module.is_python);
        Some(Located { module: Some(index), addresses, is_python })
    };
    {
        let modules = modules.lock();
        if let Some(index) = modules.permanent_at(address) {
            return located(&modules, index);
        }
    }
    // SAFETY: passed on to the caller.
    let code = unsafe { Code::at(address) }?;
    let mut modules = modules.lock();
    let index = modules.index_of(&code, is_permanent(address))?;
    located(&modules, index)
}
