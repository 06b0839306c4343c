//! Tells what threads are using, in their stacks and registers, from what has been left behind there.

use std::ops::Range;

use crate::live::{
    modules::Module,
    target::{self, Mapping, PAGE, Target, Thread},
};

/// x86-64 lets a function use so many bytes below its stack pointer.
pub const RED_ZONE: u64 = 128;
/// A C library's description of a thread lies within so many bytes of the thread pointer.
const DESCRIPTOR: u64 = 2560;
pub const DESCRIPTOR_ALIGNMENT: u64 = 64;
/// It lies at the top of its stack's memory, but for padding.
const MOST_ABOVE: u64 = 2 * PAGE;
const SHORTEST_STACK: u64 = 4 * PAGE;

/// On x86-64 no vector register outlives a call, so in libc's system calls they hold only leftovers.
pub fn registers(thread: &Thread, modules: &[Module]) -> impl Iterator<Item = u64> {
    let is_in_libc = |module: &Module| {
        let name = module.mapping.name.file_name().unwrap_or_default().to_string_lossy();
        thread.instruction.is_some_and(|it| module.range.contains(&it))
            && ["libc.so", "libc-2.", "libpthread", "ld-musl"].iter().any(|it| name.starts_with(it))
    };
    let are_stale = thread.is_in_system_call && modules.iter().any(is_in_libc);
    thread.registers.iter().chain(if are_stale { &[][..] } else { &thread.vectors }).copied()
}

/// What its innermost functions are working with, which may be the allocator's.
pub fn in_hand(target: &dyn Target, thread: &Thread) -> Vec<u64> {
    const INNERMOST: u64 = 2048;
    let mut window = target::Window::new(target);
    let stack = thread.stack_pointer.into_iter().flat_map(|it| it..it.saturating_add(INNERMOST));
    let words = stack.step_by(8).map_while(|it| window.word(it));
    words.chain(thread.registers.iter().copied()).collect()
}

/// From the end of the stack to its pointer. None if the thread runs elsewhere, as in a coroutine or
/// a signal handler, since it is then unknown how much of the stack is in use.
pub fn unused(target: &dyn Target, mappings: &[Mapping], thread: &Thread) -> Option<Range<u64>> {
    let pointer = thread.stack_pointer?;
    let mapping = mappings.get(mappings.partition_point(|it| it.range.end <= pointer))?;
    let stack = match mapping.name.as_os_str() == Mapping::STACK {
        true => mapping.range.clone(),
        false => stack_of(target, thread.thread_pointer?)?,
    };
    stack.contains(&pointer).then_some(stack.start..pointer)
}

/// glibc keeps the stack of a thread that has ended, for the next. If the word at `address`, which
/// points to itself, begins such a thread's descriptor on x86-64, gives its stack and variables.
/// Once nobody can join it, its argument and its result are out of use too.
pub fn ended(target: &dyn Target, threads: &[Thread], address: u64) -> Option<Vec<Range<u64>>> {
    /// The second pointer to itself, and the guard for pointers that all threads share.
    const SELF: u64 = 0x10;
    const POINTER_GUARD: u64 = 0x30;
    /// Its id, which joining sets to -1. Further on, a detached thread names itself as its joiner.
    const ID: u64 = 0x2d0;
    let mut pointers = threads.iter().map(|it| it.thread_pointer);
    let word = |base: u64, offset| target.word(base.checked_add(offset)?).ok();
    let is_descriptor = word(address, SELF)? == address
        && word(address, POINTER_GUARD)? == word(threads.first()?.thread_pointer?, POINTER_GUARD)?;
    (is_descriptor && pointers.all(|it| it.is_some_and(|it| it != address))).then_some(())?;
    let memory = stack_of(target, address)?;
    let (stack, rest) = (memory.start..address, address + ID..memory.end.min(address + DESCRIPTOR));
    let is_in_use = threads.iter().filter_map(|it| it.stack_pointer).any(|it| stack.contains(&it));
    let mut window = target::Window::new(target);
    let is_released = word(address, ID)? as i32 == -1
        || rest.clone().step_by(8).any(|it| window.word(it) == Some(address));
    (!is_in_use).then(|| [stack].into_iter().chain(is_released.then_some(rest)).collect())
}

/// The memory that was given to the thread. Each C library notes its start and then its length,
/// somewhere in the descriptor, and no other pair there describes pages that end just above.
fn stack_of(target: &dyn Target, thread_pointer: u64) -> Option<Range<u64>> {
    let fits = |start: u64, length: u64| {
        let above = start.checked_add(length)?.checked_sub(thread_pointer)?;
        let is_paged = start != 0 && (start | length).is_multiple_of(PAGE);
        (is_paged && length >= SHORTEST_STACK && above <= MOST_ABOVE).then(|| start..start + length)
    };
    let search = |range: Range<u64>| {
        let mut window = target::Window::new(target);
        let words: Vec<_> = range.step_by(8).map_while(|it| window.word(it)).collect();
        words.windows(2).find_map(|pair| fits(pair[0], pair[1]))
    };
    let pointer =
        Some(thread_pointer).filter(|it| (DESCRIPTOR..target::ADDRESS_LIMIT).contains(it))?;
    // On x86-64 it begins with a pointer to itself, and the program's variables lie below.
    let may_lie_below = || target.word(pointer).is_ok_and(|first| first != pointer);
    search(pointer..pointer + DESCRIPTOR)
        .or_else(|| may_lie_below().then(|| search(pointer - DESCRIPTOR..pointer))?)
}
