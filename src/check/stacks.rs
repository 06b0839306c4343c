//! Where blocks were allocated and freed. Each different stack is stored once, in a table of fixed
//! size in which a new one may replace an old one.

use super::signal_stacks;
use crate::fact::Fact;
use crate::inspect::profile::{self, unwind};
use crate::options::options;
use crate::os::objects::Code;
use crate::os::{loaded, memory, task};
use crate::process::local;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicUsize};
use std::sync::OnceLock;

const DEPTH: usize = 12;
/// A stack may lie in any of so many neighbouring places.
const WAYS: usize = 8;
/// Above these bits, a frame in a library that may be unloaded has a digest of that library.
const ADDRESS_BITS: u32 = 48;

/// Thread-local words.
const THREAD_ID: usize = local::SPARE;
/// Set while the thread is in the unwinder, or has a block without a record.
const IS_BUSY: usize = local::SPARE + 1;

/// A call that the program made.
#[derive(Clone, Copy, Default)]
pub struct Event {
    /// The stack's hash, or 0 if it is unknown.
    pub stack: u32,
    pub thread: u32,
}

#[repr(C)]
struct Place {
    hash: AtomicU32,
    row: AtomicU32,
}

struct Table {
    places: &'static [Place],
    /// They are given to places in order, so that few stacks take few pages.
    rows: &'static [[AtomicUsize; DEPTH]],
    rows_used: AtomicU32,
}

static TABLE: OnceLock<Table> = OnceLock::new();
/// For the command: where its rows start, and how many there are. The places follow them.
static PUBLISHED: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; _];

pub const FACTS: &[Fact] = &[
    Fact::place("stack_table", &PUBLISHED, 0),
    Fact::number("stack_table_depth", DEPTH),
    Fact::number("stack_table_ways", WAYS),
];

/// Makes room for the stacks of all calls, or of a sample. Without memory, none are kept.
pub fn start(is_for_all: bool) {
    let count = if is_for_all { 1 << 17 } else { 1 << 12 };
    let frames_len = count * size_of::<[AtomicUsize; DEPTH]>();
    if let Some(start) = memory::map_table(frames_len + count * size_of::<Place>()) {
        // SAFETY: the mapping is zeroed, holds both arrays, and stays.
        TABLE.get_or_init(|| unsafe {
            Table {
                rows: core::slice::from_raw_parts(start as *const _, count),
                places: core::slice::from_raw_parts((start + frames_len) as *const _, count),
                rows_used: AtomicU32::new(0),
            }
        });
        PUBLISHED.iter().zip([start, count]).for_each(|(word, value)| word.store(value, Relaxed));
        if is_for_all {
            unwind::follow_the_loader();
        }
    }
}

impl Table {
    #[inline(always)]
    fn places(&self, hash: u32) -> impl Iterator<Item = &Place> {
        let first = hash as usize & (self.places.len() - 1) & !(WAYS - 1);
        self.places.iter().skip(first).take(WAYS)
    }

    #[inline(always)]
    fn find(&self, hash: u32) -> Option<&Place> {
        self.places(hash).find(|place| place.hash.load(Acquire) == hash)
    }

    fn row(&self, place: &Place) -> Option<&[AtomicUsize; DEPTH]> {
        self.rows.get(place.row.load(Relaxed) as usize)
    }

    #[cold]
    fn insert(&self, hash: u32, frames: &[usize; DEPTH]) {
        // SAFETY: the code is running.
        let frames = frames.map(|frame| unsafe { with_digest(frame) });
        let claim = |place: &&Place| place.hash.compare_exchange(0, !0, Acquire, Relaxed).is_ok();
        let give_row =
            |place: &&Place| place.row.store(self.rows_used.fetch_add(1, Relaxed), Relaxed);
        let vacant = self.places(hash).find(claim).inspect(give_row);
        let taken = || {
            self.places(hash).nth(hash as usize >> 29).filter(|it| it.hash.swap(!0, Acquire) != !0)
        };
        if let Some(place) = vacant.or_else(taken) {
            let row = self.row(place).into_iter().flatten();
            row.zip(frames).for_each(|(word, frame)| word.store(frame, Relaxed));
            place.hash.store(hash, Release);
        }
    }
}

fn digest(code: &Code) -> usize {
    // A leak is reported long after its library may have been unloaded.
    if let Some(number) = options().leaks.then(|| profile::module_number(code)).flatten() {
        return number;
    }
    let bytes = code.build_id.iter().chain(code.name).map(|&byte| usize::from(byte));
    1 + bytes.fold(code.addresses.start, |sum, byte| sum.wrapping_mul(31) ^ byte) % 0xffff
}

/// # Safety
/// The code at `frame` must stay loaded during the call.
unsafe fn with_digest(frame: usize) -> usize {
    let may_go = frame != 0 && !unwind::is_permanent(frame) && !loaded::is_our_code(frame);
    // SAFETY: passed on to the caller.
    let code = may_go.then(|| unsafe { Code::at(frame) }).flatten();
    frame | code.map_or(0, |code| digest(&code) << ADDRESS_BITS)
}

/// A frame's address, and the code there unless another library has taken its place.
///
/// # Safety
/// Whatever is there must stay loaded while the result is in use.
pub unsafe fn resolve<'a>(frame: usize) -> (usize, Option<Code<'a>>) {
    let (address, recorded) = (frame & ((1 << ADDRESS_BITS) - 1), frame >> ADDRESS_BITS);
    // SAFETY: passed on to the caller.
    let code = unsafe { Code::at(address) };
    (address, code.filter(|code| recorded == 0 || recorded == digest(code)))
}

#[inline(always)]
fn this_thread() -> u32 {
    if local::number::<THREAD_ID>() == 0 {
        meet_thread();
    }
    local::number::<THREAD_ID>() as u32
}

#[cold]
fn meet_thread() {
    let thread = task::thread_id();
    local::set_number::<THREAD_ID>(thread as isize);
    if options().supervised {
        signal_stacks::provide(thread);
    }
}

#[inline(always)]
pub fn set_busy(is_busy: bool) {
    local::set_number::<IS_BUSY>(is_busy.into());
    core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
}

#[inline(always)]
pub fn is_busy() -> bool {
    local::number::<IS_BUSY>() != 0
}

pub fn forget_thread_id() {
    local::set_number::<THREAD_ID>(0);
}

impl Event {
    /// As the command reads it.
    #[inline(always)]
    pub fn packed(self) -> u64 {
        u64::from(self.stack) << 32 | u64::from(self.thread)
    }

    #[inline(always)]
    pub fn now() -> Self {
        let mut stack = 0;
        // The unwinder of a static program may allocate.
        if let Some(table) = TABLE.get().filter(|_| !is_busy()) {
            let mut frames = [0; DEPTH];
            set_busy(true);
            stack = unwind::capture_into(&mut frames);
            set_busy(false);
            if table.find(stack).is_none() {
                table.insert(stack, &frames);
            }
        }
        Self { stack, thread: this_thread() }
    }

    /// For [`resolve`]: innermost first, then zeroes. None if the stack has been replaced.
    pub fn frames(self) -> Option<[usize; DEPTH]> {
        let table = TABLE.get().filter(|_| self.stack != 0)?;
        let row = table.row(table.find(self.stack)?)?;
        Some(row.each_ref().map(|frame| frame.load(Relaxed)))
    }
}
