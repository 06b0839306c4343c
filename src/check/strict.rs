//! Strict checking's share of memory, and what it says when blocks go without guard pages.

use super::stacks::Event;
use crate::destination;
use crate::inspect::identity::program_name;
use crate::options::{Check, options};
use crate::os::{memory, stack, task};
use crate::output::Text;
use core::fmt::Display;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::OnceLock;

const SITES: usize = 1 << 16;

/// How many guarded blocks the program holds, by the hash of the stack that allocated them.
static HELD: OnceLock<&[AtomicU32; SITES]> = OnceLock::new();
static BLOCKS: AtomicUsize = AtomicUsize::new(0);
static UNGUARDED: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Copy)]
pub enum Lack {
    Memory,
    Mappings,
    /// The kernel would not, or the block is aligned to more than a page.
    Refused,
}

#[inline(always)]
pub fn is_on() -> bool {
    options().check == Check::Strict
}

pub fn start() {
    if let Some(start) = memory::map_table(size_of::<[AtomicU32; SITES]>()) {
        // SAFETY: the mapping is zeroed, and stays.
        HELD.get_or_init(|| unsafe { &*(start as *const _) });
    }
}

fn held(allocated: Event) -> Option<&'static AtomicU32> {
    HELD.get()?.get(allocated.stack as usize % SITES)
}

/// Whether a new block is to have a page, of which so many are `left`. A live block cannot be moved to
/// make room. So no stack may hold more than is left, which keeps some for those that come later.
pub fn deserves_page(allocated: Event, left: usize) -> bool {
    (held(allocated).map_or(0, |count| count.load(Relaxed)) as usize) < left
}

/// Call when the program gets a guarded block, with 1, and when it frees one, with -1.
pub fn count_held(allocated: Event, change: i32) {
    held(allocated).map(|count| count.fetch_add(change as u32, Relaxed));
}

pub fn count_block() {
    BLOCKS.fetch_add(1, Relaxed);
}

/// Says so at the first time, as the process may never come to [`sum_up`]. No lock may be held.
#[cold]
pub fn count_unguarded(blocks: usize, lack: Lack) {
    static IS_SAID: [AtomicBool; 3] = [const { AtomicBool::new(false) }; _];
    UNGUARDED.fetch_add(blocks, Relaxed);
    if !IS_SAID[lack as usize].swap(true, Relaxed) {
        let cause = match lack {
            Lack::Memory => "as those have used up their share of memory",
            Lack::Mappings => "as those have used up their share of vm.max_map_count",
            Lack::Refused => "as they are locked or widely aligned, or the kernel refused",
        };
        say(&format_args!("some blocks go without guard pages, {cause}"));
    }
}

fn say(text: &dyn Display) {
    stack::with_room(|| {
        let (program, process) = (Text(program_name()), task::process_id());
        destination::for_mistakes()
            .complain(format_args!("in {program}, process {process}, {text}"));
    });
}

pub fn sum_up() {
    let (all, unguarded) = (BLOCKS.load(Relaxed), UNGUARDED.load(Relaxed));
    if unguarded != 0 {
        say(&format_args!("{unguarded} of {all} blocks were left unguarded"));
    }
}

pub fn forget_parent() {
    UNGUARDED.store(0, Relaxed);
}
