//! One thing that is wrong with a program, and how it reads.

use std::fmt::{self, Display};

use serde::Serialize;

use crate::{
    files::profile::Amount,
    symbols::{self, Module, Role, Symbols},
    units::Count,
};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Leak,
    Overflow,
    Underflow,
    UseAfterFree,
    DoubleFree,
    /// Of a pointer that is not the start of a block.
    BadFree,
    /// Calls or sizes that do not go together.
    Mismatch,
    Corruption,
    Crash,
    Other,
}

/// As suppressions and the JSON spell it.
impl Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let value = clap::ValueEnum::to_possible_value(self).ok_or(fmt::Error)?;
        f.write_str(value.get_name())
    }
}

/// Its texts must be [printable](crate::message::printable).
pub struct Finding {
    pub kind: Kind,
    /// The first line.
    pub summary: String,
    pub process: Process,
    /// Lines that come before the stacks.
    pub details: Vec<String>,
    pub stacks: Vec<Stack>,
    /// Only for a leak.
    pub lost: Option<Lost>,
}

#[derive(Clone, Serialize)]
pub struct Process {
    pub program: String,
    pub pid: u32,
    pub thread: Option<u32>,
}

#[derive(Clone, Copy, Default)]
pub struct Lost {
    /// The blocks that nothing points to.
    pub direct: Amount,
    /// Those that only lost blocks point to.
    pub indirect: Amount,
}

impl Lost {
    pub fn total(mut self) -> Amount {
        self.direct.add(self.indirect);
        self.direct
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Event {
    /// The call or the instruction that was wrong.
    At,
    Freed,
    Allocated,
}

pub struct Stack {
    pub event: Event,
    pub thread: Option<u32>,
    /// Innermost first. Empty if it was not recorded.
    pub frames: Vec<Frame>,
}

pub struct Frame {
    pub named: symbols::Frame,
    pub module: Module,
    /// In the module's file.
    pub offset: u64,
}

impl Frame {
    /// The source file, relative to the working directory if it lies below, and the line.
    pub fn source(&self) -> Option<(&str, u32)> {
        let (file, line) = self.named.position.rsplit_once(':')?;
        Some((file, line.parse().ok()?))
    }
}

impl Stack {
    /// Names `places`, which come innermost first, and leaves out the allocator's own frames.
    pub fn new<'a>(
        event: Event,
        places: impl IntoIterator<Item = (&'a Module, u64)>,
        symbols: &mut Symbols,
    ) -> Self {
        let name = |(module, offset): (&Module, u64)| {
            let place = |named: &symbols::Frame| Frame {
                named: named.clone(),
                module: module.clone(),
                offset,
            };
            symbols.frames(module, offset).iter().map(place).collect::<Vec<_>>()
        };
        Self::of(event, places.into_iter().flat_map(name))
    }

    /// The same for frames that have their names.
    pub fn of(event: Event, frames: impl IntoIterator<Item = Frame>) -> Self {
        let frames = frames.into_iter().skip_while(|it| it.named.is_mymallocs());
        Self { event, thread: None, frames: frames.collect() }
    }

    /// The first frame that a programmer would recognise.
    pub fn site(&self) -> Option<&Frame> {
        let named: Vec<_> = self.frames.iter().map(|it| &it.named).collect();
        self.frames.get(symbols::Site::start(&named)).filter(|it| it.named.role != Role::Allocator)
    }
}

/// Shows as `1,024 bytes in 1 block`.
pub struct Blocks(pub Amount);

impl Display for Blocks {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let ending = |count| if count == 1 { "" } else { "s" };
        let Amount { blocks, bytes } = self.0;
        let (size, count) = (Count(bytes), Count(blocks));
        write!(f, "{size} byte{} in {count} block{}", ending(bytes), ending(blocks))
    }
}

impl Finding {
    /// The blocks that were lost of those that `stack` allocated.
    pub fn leak(process: Process, stack: Stack, lost: Lost) -> Self {
        let beneath = format!("and {} that only lost blocks point to", Blocks(lost.indirect));
        Self {
            kind: Kind::Leak,
            summary: format!("leak of {}", Blocks(lost.direct)),
            process,
            details: (lost.indirect.blocks != 0).then_some(beneath).into_iter().collect(),
            stacks: vec![stack],
            lost: Some(lost),
        }
    }
}

/// In the form of the library's own reports.
impl Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Process { program, pid, thread } = &self.process;
        write!(f, "mymalloc: {}\n  in {program}, process {pid}", self.summary)?;
        thread.iter().try_for_each(|thread| write!(f, ", thread {thread}"))?;
        writeln!(f)?;
        self.details.iter().try_for_each(|line| writeln!(f, "  {line}"))?;
        for Stack { event, thread, frames } in &self.stacks {
            f.write_str(match event {
                Event::At => " ",
                Event::Freed => "  freed",
                Event::Allocated => "  allocated",
            })?;
            thread.iter().try_for_each(|thread| write!(f, " by thread {thread}"))?;
            writeln!(f, " at:{}", if frames.is_empty() { "\n    (not recorded)" } else { "" })?;
            for (number, frame) in frames.iter().enumerate() {
                writeln!(f, "    #{number} {}", frame.named)?;
            }
        }
        Ok(())
    }
}
