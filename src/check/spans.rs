//! Where strict checking puts blocks of up to 16 pages. A span is a mapping that is cut into slots of
//! one length, which are used again and again:
//!
//! ```text
//! | guard page | room | guard page | guard page | room | guard page | ...
//! ```
//!
//! All of it is inaccessible but the rooms that the program holds: by guard regions, or else by
//! protection. Then each such room takes two of the kernel's mappings, and the oldest span gives up
//! its guards when those run out.

use super::block;
use crate::inspect::pages::{List, Pages};
use crate::os::lock::Lock;
use crate::os::memory::{self, page_size};
use crate::os::{discard, guard_regions, protect};
use core::ops::Range;

const SPAN_PAGES: usize = 512;
const MOST_ROOM_PAGES: usize = 16;
const ACCESSIBLE: core::ffi::c_int = libc::PROT_READ | libc::PROT_WRITE;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Guards {
    Regions,
    Protection,
    /// It had protection. It takes no new blocks, and goes with its last.
    GivenUp,
}

struct Span {
    start: usize,
    guards: Guards,
    /// Slots whose blocks are live or in the quarantine.
    taken: usize,
    /// Rooms that count in [`Spans::protected`].
    protected: usize,
    /// When it last got a block, by [`Spans::clock`].
    used_at: usize,
}

struct Spans {
    /// By address.
    all: List<Span>,
    /// The starts of vacant rooms, by their pages less one.
    vacant: [List<usize>; MOST_ROOM_PAGES],
    /// Accessible rooms, and spans that have given up their guards, between protected pages.
    protected: usize,
    /// What earlier processes of a chain of forks count against the limit on those.
    inherited: usize,
    clock: usize,
}

static SPANS: Lock<Spans> = Lock::new(Spans {
    all: List::new_in(Pages),
    vacant: [const { List::new_in(Pages) }; _],
    protected: 0,
    inherited: 0,
    clock: 0,
});

pub fn has_slots_for(len: usize) -> bool {
    len <= MOST_ROOM_PAGES * page_size()
}

impl Span {
    fn pages(&self) -> Range<usize> {
        self.start..self.start + SPAN_PAGES * page_size()
    }

    fn map() -> Option<Self> {
        let start = memory::map_table(SPAN_PAGES * page_size())?;
        let mut span = Self { start, guards: Guards::Regions, taken: 0, protected: 0, used_at: 0 };
        // SAFETY: the mapping is new.
        unsafe {
            if !guard_regions::install(span.pages()) {
                span.guards = Guards::Protection;
                // The kernel joins the parts of a mapping again only if it was written as a whole.
                (start as *mut u8).write_volatile(0);
                if protect(span.pages(), libc::PROT_NONE).is_err() {
                    let _ = memory::unmap(span.pages());
                    return None;
                }
            }
        }
        Some(span)
    }

    fn open(&self, pages: Range<usize>) -> bool {
        match self.guards {
            Guards::Regions => guard_regions::remove(pages),
            // SAFETY: this only adds rights.
            Guards::Protection => unsafe { protect(pages, ACCESSIBLE) }.is_ok(),
            Guards::GivenUp => true,
        }
    }

    /// Zeroes accessible pages, and tells whether they have become inaccessible.
    ///
    /// # Safety
    /// The pages must be out of use.
    unsafe fn close(&self, pages: Range<usize>) -> bool {
        // SAFETY: passed on to the caller.
        unsafe {
            if self.guards == Guards::Regions {
                if guard_regions::install(pages.clone()) {
                    return true;
                }
                // The kernel goes as far as the first locked page.
                guard_regions::remove(pages.clone());
            }
            if !discard::forget(pages.clone()) {
                block::fill(pages.clone(), 0);
            }
            self.guards == Guards::Protection && protect(pages, libc::PROT_NONE).is_ok()
        }
    }
}

impl Spans {
    fn index_of(&self, address: usize) -> Option<usize> {
        let index = self.all.partition_point(|span| span.start <= address).checked_sub(1)?;
        self.all.get(index)?.pages().contains(&address).then_some(index)
    }

    fn around(&mut self, address: usize) -> Option<&mut Span> {
        self.index_of(address).and_then(|index| self.all.get_mut(index))
    }

    fn vacant(&mut self, len: usize) -> Option<&mut List<usize>> {
        self.vacant.get_mut((len / page_size()).wrapping_sub(1))
    }

    #[cold]
    fn add_span(&mut self, len: usize) -> Option<usize> {
        self.all.try_reserve(1).ok()?;
        self.vacant(len)?.try_reserve(SPAN_PAGES).ok()?;
        let (span, slot) = (Span::map()?, len + 2 * page_size());
        let rooms = (0..span.pages().len() / slot).map(|it| span.start + it * slot + page_size());
        self.vacant(len)?.extend(rooms.rev());
        self.all.insert(self.all.partition_point(|other| other.start < span.start), span);
        self.vacant(len)?.pop()
    }

    /// Makes one mapping of the span that got a block the longest ago. Tells how many lost their guards.
    #[cold]
    fn give_up_oldest(&mut self) -> Option<usize> {
        let worthwhile = |span: &&mut Span| span.protected > 1;
        let span = self.all.iter_mut().filter(worthwhile).min_by_key(|span| span.used_at)?;
        let (pages, blocks) = (span.pages(), span.protected);
        span.open(pages.clone()).then_some(())?;
        (span.guards, span.protected) = (Guards::GivenUp, 1);
        self.protected -= blocks - 1;
        self.vacant.iter_mut().for_each(|rooms| rooms.retain(|room| !pages.contains(room)));
        Some(blocks)
    }
}

/// How many pairs of mappings the spans take.
pub fn protected() -> usize {
    let spans = SPANS.lock();
    spans.protected + spans.inherited
}

/// The start of a zeroed room of `len` bytes. To keep [`protected`] within `most`, older blocks may
/// lose their guards: those are added to `unguarded`.
pub fn take(len: usize, most: usize, unguarded: &mut usize) -> Option<usize> {
    let mut spans = SPANS.lock();
    while spans.protected + spans.inherited >= most.max(1) {
        *unguarded += spans.give_up_oldest()?;
    }
    let start = spans.vacant(len)?.pop().or_else(|| spans.add_span(len))?;
    spans.clock += 1;
    let (now, span) = (spans.clock, spans.around(start)?);
    if !span.open(start..start + len) {
        spans.vacant(len)?.push(start);
        return None;
    }
    let cost = usize::from(span.guards == Guards::Protection);
    (span.taken, span.protected, span.used_at) = (span.taken + 1, span.protected + cost, now);
    spans.protected += cost;
    Some(start)
}

/// Takes a room from the program. False if it should now be inaccessible, and is not.
///
/// # Safety
/// It must have come from [`take`], and be out of use.
pub unsafe fn close(room: Range<usize>) -> bool {
    let mut spans = SPANS.lock();
    let Some(span) = spans.around(room.start) else { return false };
    // SAFETY: passed on to the caller.
    let is_closed = unsafe { span.close(room) };
    if span.guards == Guards::GivenUp {
        return true;
    } else if is_closed && span.protected != 0 {
        span.protected -= 1;
        spans.protected -= 1;
    }
    is_closed
}

/// Makes a page of a slot accessible.
pub fn open(page: Range<usize>) -> bool {
    SPANS.lock().around(page.start).is_some_and(|span| span.open(page))
}

/// Lets a closed room be used again. Its slot is closed afresh if a part `may_be_open`.
///
/// # Safety
/// As for [`close`].
pub unsafe fn release(room: Range<usize>, may_be_open: bool) {
    let mut spans = SPANS.lock();
    let Some(index) = spans.index_of(room.start) else { return };
    let Some(span) = spans.all.get_mut(index) else { return };
    span.taken -= 1;
    if span.guards == Guards::GivenUp {
        // SAFETY: no block is left in it.
        if span.taken == 0 && unsafe { memory::unmap(span.pages()) } {
            spans.protected -= spans.all.remove(index).protected;
        }
        return;
    }
    let slot = room.start - page_size()..room.end + page_size();
    // SAFETY: the slot is the room's alone.
    let is_closed = !may_be_open || span.open(slot.clone()) && unsafe { span.close(slot) };
    // Otherwise it is merely never used again.
    if let Some(rooms) = spans.vacant(room.len()).filter(|_| is_closed)
        && rooms.try_reserve(1).is_ok()
    {
        rooms.push(room.start);
    }
}

/// In a forked child the kernel never joins inherited mappings, so giving up guards would not win
/// them back. Half of them count for good, so that a chain of children always has some of its own.
pub fn forget_parent() {
    if let Some(mut spans) = SPANS.try_lock().filter(|spans| spans.protected != 0) {
        spans.inherited += core::mem::take(&mut spans.protected) / 2;
        spans.all.iter_mut().for_each(|span| span.protected = 0);
        spans.vacant.iter_mut().for_each(List::clear);
    }
}

pub fn is_stuck() -> bool {
    SPANS.is_stuck()
}

pub fn hold_for_fork() {
    SPANS.hold_for_fork();
}

pub fn release_after_fork() {
    SPANS.release_after_fork();
}
