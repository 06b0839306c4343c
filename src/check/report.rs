//! Telling what happened, and where. docs/formats.md has the form, which `mymalloc symbolize` reads.

use super::alignment;
use super::block::{Block, Family};
use super::stacks::{self, Event};
use crate::destination;
use crate::heap::GRANULE;
use crate::inspect::identity::program_name;
use crate::inspect::pages::{self, List, Pages};
use crate::inspect::profile::interrupted::Registers;
use crate::inspect::profile::modules::Modules;
use crate::inspect::profile::unwind::{self, CallStack};
use crate::mistake::Mistake;
use crate::options::{OnError, options};
use crate::os::lock::Lock;
use crate::os::{loaded, stack, task};
use crate::output::Text;
use crate::process::{self, Call};
use core::fmt::{self, Write};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Mistakes at further sites are only counted.
const MAX_SITES: usize = 256;
/// How many of the program's frames make a site, and how many of ours may come before them.
const SITE_DEPTH: (usize, usize) = (3, 8);

#[derive(Clone, Copy)]
pub enum Bug {
    Mistake(Mistake),
    Overflow,
    Underflow,
    UseAfterFree,
    /// Something wrote to the record before a block, so nothing is known of it.
    RecordOverwritten,
    Mismatch(Family),
    WrongSize(usize),
}

/// How it came to light.
#[derive(Clone, Copy)]
pub enum Occasion {
    Call(Call, usize),
    /// Where the instruction faulted, and what it did. Only its handler may use this.
    Access(Registers, &'static str),
    /// The call that found it has nothing to do with it.
    Later(&'static str),
}

pub struct Report {
    pub bug: Bug,
    pub occasion: Occasion,
    /// The byte that was accessed or found changed, or the pointer that was passed.
    pub address: usize,
    pub block: Option<Block>,
    pub freed: Option<Event>,
}

struct Sites {
    hashes: [u32; MAX_SITES],
    len: usize,
    repeats: usize,
    has_left_out: bool,
}

/// It also keeps reports from running into each other.
static SITES: Lock<Sites> = Lock::new(Sites::NONE);

/// Set from a report until the SIGABRT that follows it.
static IS_ABORTING: AtomicBool = AtomicBool::new(false);

impl Family {
    fn calls(self) -> (&'static str, &'static str) {
        match self {
            Self::Malloc => ("malloc", "free"),
            Self::New => ("new", "delete"),
            Self::NewArray => ("new[]", "delete[]"),
        }
    }
}

impl Bug {
    /// Of a byte that lies outside `block`.
    pub fn out_of_bounds(address: usize, block: &Block) -> Self {
        if address < block.address { Self::Underflow } else { Self::Overflow }
    }
}

/// Where the library is a file of its own, its frames tell the reader nothing.
fn of_the_program(frames: &[usize]) -> &[usize] {
    let ours = frames.iter().take_while(|&&frame| loaded::is_our_code(frame)).count();
    let frames = frames.get(ours..).unwrap_or_default();
    frames.split(|&frame| frame == 0).next().unwrap_or_default()
}

fn write_frames(out: &mut dyn Write, modules: &mut Modules, frames: &[usize]) -> fmt::Result {
    for (number, &frame) in frames.iter().enumerate() {
        // SAFETY: only a `dlclose` in another thread, during this very call, could unload it.
        let (frame, code) = unsafe { stacks::resolve(frame) };
        write!(out, "    #{number} {frame:#x}")?;
        let index = code.and_then(|code| modules.index_of(&code, false));
        let module = index.and_then(|index| modules.all().get(index));
        if let Some(module) = module.filter(|module| !modules.path(module).is_empty()) {
            let offset = frame - module.addresses.start + module.file_offset;
            write!(out, " {}+{offset:#x}", Text(modules.path(module)))?;
            if let id @ [_, ..] = modules.build_id(module) {
                write!(out, " (build id ")?;
                id.iter().try_for_each(|byte| write!(out, "{byte:02x}"))?;
                write!(out, ")")?;
            }
        }
        writeln!(out)?;
    }
    Ok(())
}

/// Processes share the log, and their reports must not run into each other.
fn in_one_piece(write: &dyn Fn(&mut dyn Write) -> fmt::Result) {
    struct Whole(List<u8>);
    impl Write for Whole {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            pages::append(&mut self.0, text.as_bytes()).map(drop).ok_or(fmt::Error)
        }
    }
    let (mut whole, mut out) = (Whole(List::new_in(Pages)), destination::for_mistakes());
    if whole.0.try_reserve(16 << 10).is_ok() && write(&mut whole).is_ok() {
        out.write_bytes(&whole.0);
    } else {
        // A sink takes everything.
        let _ = write(&mut out);
    }
    // If this fails, there is nobody else to tell.
    let _ = out.finish();
}

/// Ends the first line, and writes the second.
fn write_process(out: &mut dyn Write) -> fmt::Result {
    let (program, process) = (Text(program_name()), task::process_id());
    writeln!(out, "\n  in {program}, process {process}, thread {}", task::thread_id())
}

/// Reports a signal that is about to end the process, which may hold any lock. Only its handler may
/// call this.
#[cold]
#[inline(never)]
pub fn crash(what: &dyn fmt::Display, registers: Registers) {
    if IS_ABORTING.swap(false, Relaxed) {
        return;
    }
    stack::with_room(|| {
        let mut room = [0; 64];
        // SAFETY: the handler is running.
        let frames = unsafe { registers.walk(&mut room) };
        in_one_piece(&|out| {
            write!(out, "mymalloc: {what}: crash")?;
            write_process(out)?;
            if alignment::has_lowered() {
                writeln!(
                    out,
                    "  strict checking aligns blocks only as their sizes need; to rule that out, set MYMALLOC_CHECK_ALIGN=16"
                )?;
            }
            writeln!(out, "  at:")?;
            write_frames(out, &mut Modules::new(), frames)
        });
    });
}

impl Report {
    pub fn of_call(call: Call, address: usize, bug: Bug) -> Self {
        Self { bug, occasion: Occasion::Call(call, address), address, block: None, freed: None }
    }

    /// Writes it, unless its site has been reported, and then aborts unless told to warn. No lock
    /// may be held, as the program's handler for SIGABRT may allocate.
    #[cold]
    #[inline(never)]
    pub fn send(&self) {
        process::count_mistake();
        stack::with_room(|| {
            let (stack, mut room) = (CallStack::capture(), [0; 64]);
            let frames = match self.occasion {
                Occasion::Call(..) => of_the_program(stack.frames()),
                Occasion::Access(registers, _) => {
                    let mut frames = stack.frames().iter();
                    match frames.position(|&frame| frame == registers.instruction) {
                        Some(depth) if frames.len() != 0 => &stack.frames()[depth..],
                        // SAFETY: the handler of that fault is running.
                        _ => unsafe { registers.walk(&mut room) },
                    }
                }
                Occasion::Later(_) => &[],
            };
            let bytes = self.block.as_ref().map(Block::bytes);
            let bytes = bytes.or_else(|| process::block_around(self.address).map(|it| it.0));
            let mut sites = SITES.lock();
            if sites.is_new(self.site(frames)) {
                in_one_piece(&|out| self.write(out, frames, bytes.clone()));
            } else if options().supervised && sites.is_first_left_out(self.site(frames)) {
                // Those that were reported may all be suppressed.
                in_one_piece(&|out| {
                    write!(out, "mymalloc: mistakes at more than {MAX_SITES} sites")?;
                    write_process(out)
                });
            }
        });
        if options().on_error == OnError::Abort {
            IS_ABORTING.store(true, Relaxed);
            task::abort();
        }
    }

    fn site(&self, frames: &[usize]) -> u32 {
        let has_ours = !loaded::is_our_code(Self::site as *const () as usize);
        let depth = SITE_DEPTH.0 + if has_ours { SITE_DEPTH.1 } else { 0 };
        let origin = self.block.as_ref().filter(|_| frames.is_empty()).map(|it| it.allocated.stack);
        let kind = match self.bug {
            Bug::Mistake(mistake) => mistake as usize + 6,
            Bug::Overflow => 0,
            Bug::Underflow => 1,
            Bug::UseAfterFree => 2,
            Bug::RecordOverwritten => 3,
            Bug::Mismatch(_) => 4,
            Bug::WrongSize(_) => 5,
        };
        let place = origin.unwrap_or_else(|| unwind::hash(frames.get(..depth).unwrap_or(frames)));
        if options().supervised {
            // A suppression may name any frame, so one stack must not stand for another.
            let stacks = [self.block.as_ref().map(|it| it.allocated), self.freed];
            let [allocated, freed] = stacks.map(|event| event.unwrap_or_default().stack as usize);
            return unwind::hash(&[kind, unwind::hash(frames) as usize, allocated, freed]);
        }
        unwind::hash(&[kind, place as usize])
    }

    fn write_summary(&self, out: &mut dyn Write) -> fmt::Result {
        match self.occasion {
            Occasion::Call(call, pointer) => {
                // Only for a mismatch does it matter which `delete` it was.
                let is_mismatch = matches!(self.bug, Bug::Mismatch(_) | Bug::WrongSize(_));
                let name =
                    if is_mismatch { call.name() } else { call.name().trim_end_matches("[]") };
                write!(out, "{name}({pointer:#x}): ")
            }
            Occasion::Access(_, access) => write!(out, "{access} of {:#x}: ", self.address),
            Occasion::Later(when) => write!(out, "write to {:#x}, found {when}: ", self.address),
        }?;
        // Strict checking aligns blocks less.
        let is_misaligned = !self.address.is_multiple_of(GRANULE)
            && self.block.as_ref().is_none_or(|block| block.address.is_multiple_of(GRANULE));
        match self.bug {
            Bug::Mistake(_) if is_misaligned => {
                write!(out, "misaligned pointer (not a multiple of {GRANULE})")
            }
            Bug::Mistake(mistake) => write!(out, "{mistake}"),
            Bug::Overflow => write!(out, "heap overflow (past the end of a block)"),
            Bug::Underflow => write!(out, "heap underflow (before the start of a block)"),
            Bug::UseAfterFree => write!(out, "use after free"),
            Bug::RecordOverwritten => {
                write!(out, "heap underflow (or an overflow from the block before)")
            }
            Bug::Mismatch(family) => {
                let (first, second) = family.calls();
                write!(out, "mismatched call (the block came from {first}, which needs {second})")
            }
            Bug::WrongSize(size) => write!(out, "wrong size ({size} is not the block's)"),
        }
    }

    fn write_place(&self, out: &mut dyn Write, bytes: Range<usize>) -> fmt::Result {
        let kind = if self.block.is_some() { "" } else { "usable " };
        write!(out, "  the block at {:#x} has {} {kind}bytes", bytes.start, bytes.len())?;
        match self.address.wrapping_sub(bytes.start) as isize {
            0 if matches!((self.occasion, self.bug), (Occasion::Call(..), bug) if !matches!(bug, Bug::Overflow)) =>
            {
                writeln!(out)
            }
            offset => writeln!(out, "; this is at offset {offset}"),
        }
    }

    fn write(
        &self,
        out: &mut dyn Write,
        frames: &[usize],
        bytes: Option<Range<usize>>,
    ) -> fmt::Result {
        write!(out, "mymalloc: ")?;
        self.write_summary(out)?;
        write_process(out)?;
        match bytes {
            Some(bytes) => self.write_place(out, bytes)?,
            None => writeln!(out, "  no block is there now, so its size is unknown")?,
        }
        let mut modules = Modules::new();
        if !frames.is_empty() {
            writeln!(out, "  at:")?;
            write_frames(out, &mut modules, frames)?;
        }
        let allocated = self.block.as_ref().map(|block| block.allocated);
        for (verb, event) in [("freed", self.freed), ("allocated", allocated)] {
            let Some(event) = event else { continue };
            writeln!(out, "  {verb} by thread {} at:", event.thread)?;
            match event.frames() {
                Some(frames) => write_frames(out, &mut modules, of_the_program(&frames))?,
                None => writeln!(out, "    (not recorded)")?,
            }
        }
        Ok(())
    }
}

impl Sites {
    const NONE: Self = Self { hashes: [0; _], len: 0, repeats: 0, has_left_out: false };

    fn is_new(&mut self, site: u32) -> bool {
        let is_known = self.hashes.contains(&site) && options().on_error == OnError::Warn;
        let place = self.hashes.get_mut(self.len).filter(|_| !is_known);
        let is_new = place.map(|place| *place = site).is_some();
        *(if is_new { &mut self.len } else { &mut self.repeats }) += 1;
        is_new
    }

    fn is_first_left_out(&mut self, site: u32) -> bool {
        !self.hashes.contains(&site) && !core::mem::replace(&mut self.has_left_out, true)
    }
}

/// Says how many mistakes were only counted.
pub fn sum_up() {
    if let Some(repeats) = SITES.try_lock().map(|sites| sites.repeats).filter(|&it| it != 0) {
        let noun = if repeats == 1 { "mistake was" } else { "mistakes were" };
        destination::for_mistakes()
            .complain(format_args!("{repeats} more {noun} counted, as each site is shown once"));
    }
}

pub fn hold_for_fork() {
    SITES.hold_for_fork();
}

pub fn release_after_fork() {
    SITES.release_after_fork();
}

/// A child reports its own mistakes, whatever its parent has.
pub fn forget_parent() {
    if let Some(mut sites) = SITES.try_lock().filter(|sites| sites.len != 0) {
        *sites = Sites::NONE;
    }
}
