//! The frames of CPython, read from its memory when a sample is taken. None of its code is run, and
//! the kernel does all reading, so whatever is torn or unknown only leaves frames out.

mod code;
mod layout;
mod lines;

pub use layout::Runtime;

use super::ends::Ends;
use super::frame::Frame;
use super::scripts::Scripts;
use crate::os::lock::Lock;
use crate::os::task;
use crate::os::untrusted::{Reader, word_in};
use code::Namer;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use layout::{IS_ENTRY, OUTER_C_FRAME, OWNED_BY_C};

/// Work: how many frames, threads and interpreters are followed.
const MOST_FOLLOWED: usize = 2048;
const MOST_INTERPRETERS: usize = 64;
/// The low bits of a reference on the interpreter's stack are flags.
const FLAGS: usize = 7;

/// The state in which a thread was last found, by a hash of the thread. It spares the search.
static STATES: [AtomicUsize; 256] = [const { AtomicUsize::new(0) }; _];

#[derive(Clone, Copy)]
pub struct Call {
    code: usize,
    instruction: usize,
    /// An address in the machine's frame that runs it. 0 if that was not found.
    pub evaluated_at: usize,
}

impl Call {
    pub const GAP: Self = Self { code: 0, instruction: 0, evaluated_at: 0 };
}

/// The calling thread.
pub struct Thread<'a> {
    runtime: &'a Runtime,
    memory: Reader,
}

impl<'a> Thread<'a> {
    pub fn new(runtime: &'a Runtime) -> Self {
        Self { runtime, memory: Reader::new() }
    }

    pub fn capture(&self, calls: &mut Ends<Call>) {
        let id = task::this_thread();
        let last = &STATES[id.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (usize::BITS - 8)];
        // A thread may have a state in each interpreter.
        let mut is_running = |state| {
            let current = self.state(state).filter(|it| it.id == id).map(|it| it.current);
            current.and_then(|current| self.walk(current, calls));
            let is_found = calls.kept().iter().any(|call| call.evaluated_at != 0);
            if is_found {
                last.store(state, Relaxed)
            } else {
                calls.cut(0)
            }
            is_found
        };
        let _ = is_running(last.load(Relaxed)) || self.states_of(id).any(is_running);
    }

    pub fn name(&self, call: Call, scripts: &Lock<Option<Scripts>>) -> Option<Frame> {
        let namer = Namer { runtime: self.runtime, memory: &self.memory, scripts };
        if call.code == 0 { Some(Frame::GAP) } else { namer.frame(call.code, call.instruction) }
    }

    fn follow(&self, from: usize, offset: usize) -> Option<usize> {
        self.memory.word(from.wrapping_add(offset)).filter(|&next| next != 0)
    }

    fn state(&self, address: usize) -> Option<State> {
        let (layout, mut room) = (&self.runtime.layout, [0; 256]);
        let bytes = self.memory.bytes(address, &mut room);
        let [next, id, current] = [layout.next_thread, layout.thread_id, layout.current];
        let (next, id, current) =
            (word_in(bytes, next)?, word_in(bytes, id)?, word_in(bytes, current)?);
        Some(State { address, next, id, current })
    }

    fn states_of(&self, id: usize) -> impl Iterator<Item = usize> {
        let layout = &self.runtime.layout;
        let first = self.follow(self.runtime.address, layout.first_interpreter);
        let interpreters =
            core::iter::successors(first, |&it| self.follow(it, layout.next_interpreter));
        let states = interpreters.take(MOST_INTERPRETERS).flat_map(|interpreter| {
            let first = self.follow(interpreter, layout.first_thread).and_then(|it| self.state(it));
            core::iter::successors(first, |it| self.state(it.next))
        });
        states.take(MOST_FOLLOWED).filter(move |it| it.id == id).map(|it| it.address)
    }

    /// One call of the evaluator runs several frames. It leaves a mark on the machine's stack: in 3.11
    /// a `_PyCFrame`, and later a frame of its own.
    fn walk(&self, current: usize, calls: &mut Ends<Call>) -> Option<()> {
        let (layout, mut c_frame, mut room) = (&self.runtime.layout, current, [0; 96]);
        let in_c_frame = self.runtime.current_in_c_frame();
        let mut frame = in_c_frame.map_or(Some(current), |offset| self.follow(current, offset))?;
        for _ in 0..MOST_FOLLOWED {
            let bytes = self.memory.bytes(frame, &mut room);
            let is_mark = self.runtime.minor != 11 && *bytes.get(layout.owner)? >= OWNED_BY_C;
            if is_mark {
                place(calls, frame);
            } else {
                let code = Some(word_in(bytes, layout.code)? & !FLAGS).filter(|&it| it != 0)?;
                calls.push(Call {
                    code,
                    instruction: word_in(bytes, layout.instruction)?,
                    evaluated_at: 0,
                });
            }
            if self.runtime.minor == 11 && *bytes.get(IS_ENTRY)? != 0 {
                place(calls, c_frame);
                c_frame = self.follow(c_frame, OUTER_C_FRAME)?;
            }
            frame = word_in(bytes, layout.previous).filter(|&it| it != 0)?;
        }
        calls.cut(MOST_FOLLOWED);
        None
    }
}

/// A `PyThreadState`.
struct State {
    address: usize,
    next: usize,
    id: usize,
    current: usize,
}

fn place(calls: &mut Ends<Call>, mark: usize) {
    calls.kept().iter_mut().filter(|it| it.evaluated_at == 0).for_each(|it| it.evaluated_at = mark);
}
