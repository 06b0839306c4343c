//! A checked block's life: what is filled, and what is looked at, as it comes and goes.

use super::block::{self, Block, Family, Request};
use super::quarantine::{self, Freed};
use super::report::{Bug, Occasion, Report};
use super::stacks::{self, Event};
use super::strict::{self, Lack};
use super::{alignment, families, faults, guarded, guarding, padded, perturb};
use crate::arena::totals;
use crate::heap::GRANULE;
use crate::inspect::pages::{List, Pages};
use crate::mistake::Mistake;
use crate::os::{lock, memory, task};
use crate::process::{self, Call, MAPPED_ABOVE, observer};
use core::ptr::NonNull;

const FRESH: u8 = 0xab;
const FREED: u8 = 0xdd;
/// Of a larger block only so much is filled, as a program may never use the rest.
const MOST_FILLED: usize = 64 << 20;

pub fn allocate_guarded(request: Request, event: Event, is_at_end: bool) -> Option<Block> {
    faults::start();
    let align = match strict::is_on() {
        true => alignment::of(request.size, request.align, event),
        false => request.align.max(GRANULE),
    };
    let most = guarding::most_protected();
    let block = guarded::allocate(Request { align, ..request }, event, is_at_end, most)?;
    totals::raise_peak(totals::used_bytes() + MAPPED_ABOVE.get().0);
    observer::grew();
    Some(block)
}

/// The profiler sees a checked block as the program does: without redzones, and until it is freed.
#[inline(always)]
pub fn show_profiler(block: NonNull<u8>, request: Request) {
    // The unwinder of a static program may allocate, and must not be entered again.
    if !stacks::is_busy() {
        process::count_served(block, request.size);
    }
}

/// Any block, with guard pages if it is its turn. The caller writes the first `kept` bytes itself.
#[inline(always)]
pub fn allocate(request: Request, event: Event, kept: usize) -> Option<NonNull<u8>> {
    allocate_and_fill(request, event, kept).inspect(|&block| show_profiler(block, request))
}

#[inline(never)]
fn allocate_strictly(request: Request, event: Event) -> Result<Block, Option<Lack>> {
    strict::count_block();
    guarding::when_strict(request.size, event)?;
    allocate_guarded(request, event, true).ok_or(Some(Lack::Refused))
}

#[inline(always)]
fn allocate_and_fill(request: Request, event: Event, kept: usize) -> Option<NonNull<u8>> {
    let Request { size, zeroed, .. } = request;
    let fresh = kept..size.min(MOST_FILLED).max(kept);
    let pattern = perturb::fresh().unwrap_or(FRESH);
    let guarded = match strict::is_on() {
        true => allocate_strictly(request, event),
        false if guarding::when_full(size) => allocate_guarded(request, event, true).ok_or(None),
        false => Err(None),
    };
    if let Ok(block) = &guarded {
        if !zeroed {
            let pages = memory::pages_within(block.address..block.address + fresh.end);
            if !pages.is_empty() {
                memory::populate(pages);
            }
            // SAFETY: the block is new.
            unsafe { block::fill(block.address + fresh.start..block.address + fresh.end, pattern) };
        }
        return block.pointer();
    }
    let block = match padded::allocate(request, event) {
        None if empty_quarantine() => padded::allocate(request, event),
        block => block,
    }?;
    if let Err(Some(lack)) = guarded {
        strict::count_unguarded(1, lack);
    }
    let (part, value) = if zeroed { (0..size, 0) } else { (fresh, pattern) };
    // SAFETY: the block is new.
    unsafe { block.add(part.start).write_bytes(value, part.len()) };
    Some(block)
}

/// What the program holds at `address`, where all blocks are checked. Otherwise a report is made.
#[inline(always)]
pub fn verify(address: usize, call: Call) -> Option<Block> {
    match padded::recognise(address) {
        Some(block) => Some(block),
        // A copy, so that the commoner kind can stay in registers.
        None => verify_slowly(address, call).as_ref().cloned(),
    }
}

#[inline(never)]
fn verify_slowly(address: usize, call: Call) -> Option<Block> {
    let found = guarded::at(address).map(|(block, freed)| Ok((block, freed.is_some())));
    let found = found.unwrap_or_else(|| match process::block_around(address) {
        // SAFETY: the outer block is in use.
        Some((outer, true)) => unsafe { padded::read(outer) }.ok_or(Bug::RecordOverwritten),
        _ => guarded::around(address)
            .map(|(block, freed)| (block, freed.is_some()))
            .ok_or_else(|| Bug::Mistake(process::diagnose(address).unwrap_or(Mistake::DoubleFree))),
    });
    match found {
        Ok((block, false)) if block.address == address => return Some(block),
        Ok((block, is_freed)) => refuse(block, is_freed, address, call),
        Err(bug) => Report::of_call(call, address, bug).send(),
    }
    None
}

/// Reports a pointer that is into `block`, or to one that has been freed.
#[cold]
pub fn refuse(block: Block, is_freed: bool, address: usize, call: Call) {
    let is_it = |freed: &&Freed| freed.block.address == block.address;
    let freed = is_freed.then(|| quarantine::lock().all().find(is_it).map(|it| it.freed)).flatten();
    let mistake = if is_freed { Mistake::DoubleFree } else { Mistake::InteriorPointer };
    Report { block: Some(block), freed, ..Report::of_call(call, address, Bug::Mistake(mistake)) }
        .send();
}

/// Reports a call that does not go with the block's allocation.
#[inline(always)]
pub fn check_pairing(block: &Block, call: Call, family: Family, size: Option<usize>) {
    let bug = match size.filter(|&size| size != block.size) {
        _ if family != block.family => Bug::Mismatch(block.family),
        Some(size) => Bug::WrongSize(size),
        None => return,
    };
    if [family, block.family].contains(&Family::Malloc) && families::are_mixed() {
        return;
    }
    Report { block: Some(block.clone()), ..Report::of_call(call, block.address, bug) }.send();
}

#[cold]
fn report_damage(block: Block, call: Call) {
    if let Some(address) = block.damage_around() {
        let report = Report::of_call(call, block.address, Bug::out_of_bounds(address, &block));
        Report { address, block: Some(block.clone()), ..report }.send();
        block.fill_redzones();
    }
}

/// For a `realloc` that has no memory to move the block to.
#[cold]
pub fn shrink_in_place(block: Block, size: usize) {
    if !block.has_whole_redzones() {
        report_damage(block.clone(), Call::Realloc);
    }
    let block = Block { size, ..block };
    if block.is_guarded { guarded::shrink(&block) } else { padded::write(&block) }
}

#[inline(always)]
pub fn free(block: Block, call: Call, freed: Event) {
    let is_first = if block.is_guarded {
        guarded::mark_freed(block.address, freed)
    } else {
        padded::mark_freed(&block)
    };
    if !is_first {
        let address = block.address;
        return refuse(block.clone(), true, address, call);
    }
    observer::freeing(block.address);
    if !block.has_whole_redzones() {
        report_damage(block.clone(), call);
    }
    let pattern = perturb::freed().unwrap_or(FREED);
    if block.is_guarded {
        guarded::close(block.room.clone());
    } else {
        // SAFETY: the program has given the block up.
        unsafe { block::fill(block.bytes(), pattern) };
    }
    quarantine::add(Freed { block, freed, pattern }, release);
}

#[cold]
fn report_late_write(freed: Freed) {
    find_late_write(&freed, "as its block left the quarantine").inspect(Report::send);
}

fn find_late_write(freed: &Freed, when: &'static str) -> Option<Report> {
    let Freed { block, freed, pattern } = Some(freed).filter(|it| !it.block.is_guarded)?;
    let address = block.damage_within(*pattern).or_else(|| block.damage_around())?;
    let (occasion, block) = (Occasion::Later(when), Some(block.clone()));
    Some(Report { bug: Bug::UseAfterFree, occasion, address, block, freed: Some(*freed) })
}

#[inline(always)]
fn release(freed: &Freed) {
    if !freed.is_intact() {
        report_late_write(freed.clone());
    }
    if freed.block.is_guarded {
        guarded::release(freed.block.address)
    } else {
        padded::release(&freed.block)
    }
}

/// True if it held anything.
#[cold]
pub fn empty_quarantine() -> bool {
    core::iter::from_fn(|| quarantine::lock().pop()).inspect(release).count() != 0
}

/// Looks at every block, and at those in the heap only if `all_are_checked`.
pub fn check_at_exit(all_are_checked: bool) {
    const WHEN: &str = "at exit";
    // A handler that exits should not wait long for the call that it has interrupted.
    lock::set_patience(500);
    if quarantine::is_stuck() || guarded::is_stuck() || process::is_stuck() {
        return;
    }
    let mut reports = List::new_in(Pages);
    let mut note = |report: Option<Report>| {
        reports.try_reserve(usize::from(report.is_some())).map(|()| reports.extend(report)).ok();
    };
    let report = |bug, address, block| Report {
        bug,
        occasion: Occasion::Later(WHEN),
        address,
        block,
        freed: None,
    };
    let around = |block: &Block| {
        block
            .damage_around()
            .map(|at| report(Bug::out_of_bounds(at, block), at, Some(block.clone())))
    };
    let waiting = quarantine::lock();
    waiting.all().for_each(|freed| note(find_late_write(freed, WHEN)));
    guarded::each_live(|block| note(around(block)));
    if all_are_checked {
        // SAFETY: the outer block is in use.
        process::each_live(|outer| match unsafe { padded::read(outer.clone()) } {
            Some((block, is_freed)) => note(Some(&block).filter(|_| !is_freed).and_then(around)),
            // Another thread may be in the middle of a call, or this one if a handler exits.
            None => note(
                (task::is_alone() && !stacks::is_busy())
                    .then(|| report(Bug::RecordOverwritten, outer.start, None)),
            ),
        });
    }
    drop(waiting);
    reports.iter().for_each(Report::send);
}
