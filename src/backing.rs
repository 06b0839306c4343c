//! Memory from the system for heaps: the break first, mappings otherwise, within one budget.

use crate::fact::Fact;
use crate::heap::{Grant, Source};
use crate::os::{self, Errno, clock, discard, huge_pages, memory, program_break};
use crate::policy::limits::{LEAST_STEP, MAX_GROWTH};
use core::ops::Range;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// The first growth of a heap that may well stay small.
pub const SMALL_STEP: usize = LEAST_STEP / 4;

static LIMIT: AtomicUsize = AtomicUsize::new(usize::MAX);
pub const FACTS: &[Fact] =
    &[Fact::place("limit", &LIMIT, 0), Fact::place("limit_hit_ns", &LIMIT_HIT_NS, 0)];
static HELD: AtomicUsize = AtomicUsize::new(0);
/// When the limit first made a request fail, or 0.
static LIMIT_HIT_NS: AtomicU64 = AtomicU64::new(0);

/// Caps the address space that all heaps and mappings together may hold.
pub fn set_limit(bytes: usize) {
    LIMIT.store(bytes, Relaxed);
}

/// Runs `obtain` if `bytes` more fit the budget, and charges them if it succeeds.
pub fn charged<T>(bytes: usize, obtain: impl FnOnce() -> Option<T>) -> Option<T> {
    let add = |held: usize| held.checked_add(bytes).filter(|&sum| sum <= LIMIT.load(Relaxed));
    HELD.fetch_update(Relaxed, Relaxed, add).ok()?;
    let obtained = obtain();
    if obtained.is_none() {
        refund(bytes);
    }
    obtained
}

/// Call when a request for `bytes` has failed for good.
#[cold]
pub fn note_failure(bytes: usize) {
    // A heap's tables grow with it, so a request takes somewhat more than its size.
    let needed = bytes.saturating_add(bytes / 8).saturating_add(LEAST_STEP);
    let limit = LIMIT.load(Relaxed);
    if limit != usize::MAX && HELD.load(Relaxed).saturating_add(needed) > limit {
        let _ = LIMIT_HIT_NS.compare_exchange(0, clock::unix_ns(), Relaxed, Relaxed);
    }
}

/// When the limit first made a request fail, in nanoseconds since 1970.
#[inline]
pub fn limit_hit_ns() -> Option<u64> {
    Some(LIMIT_HIT_NS.load(Relaxed)).filter(|&time| time != 0)
}

pub fn forget_limit_hit() {
    LIMIT_HIT_NS.store(0, Relaxed);
}

pub fn refund(bytes: usize) {
    HELD.fetch_sub(bytes, Relaxed);
}

/// Whether a block of `bytes` could not be had even if `free` bytes of ours were given back. The
/// kernel is asked for the difference, which covers the address space, limits and overcommit.
#[cold]
pub fn is_out_of_reach(bytes: usize, free: usize) -> bool {
    let lacking = bytes.saturating_sub(free.min(HELD.load(Relaxed)));
    // SAFETY: the pages are new.
    lacking != 0 && map(lacking).map(|start| unsafe { unmap(start..start + lacking) }).is_none()
}

/// Maps `len` bytes, a whole number of pages, against the budget.
pub fn map(len: usize) -> Option<usize> {
    charged(len, || memory::map(0, len))
}

/// The same for exactly these pages. `EEXIST` if something is in the way.
pub fn map_at(pages: Range<usize>) -> Result<(), Errno> {
    let mut outcome = Err(Errno(libc::ENOMEM));
    charged(pages.len(), || {
        outcome = memory::map_at(pages);
        outcome.ok()
    });
    outcome
}

/// Unmaps pages. If the kernel will not, their contents go and their addresses stay taken.
///
/// # Safety
/// The pages must have come from [`map`] and be out of use.
pub unsafe fn unmap(pages: Range<usize>) {
    // SAFETY: passed on to the caller.
    if unsafe { memory::unmap(pages.clone()) || discard::forget_locked(pages.clone()) } {
        refund(pages.len());
    }
}

/// An address with a long vacant stretch above it, where a heap can grow in one piece without
/// reserving anything. Successive calls halve the gaps in the second quarter of the address space,
/// whose size and random offset are taken from the first stack's position.
fn roomy_address() -> usize {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    let call = CALLS.fetch_add(1, Relaxed);
    let top = memory::first_stack();
    let quarter = 1 << (top | 4).ilog2().saturating_sub(1);
    let fraction = (call as u16).reverse_bits() as usize;
    // The later terms keep them apart in tables that count addresses modulo 8 TiB and 16 GiB.
    let stride = quarter / (1 << u16::BITS) + (quarter >> 18) + (1 << 18);
    let offset = stride * fraction + top % (quarter >> 12).max(1);
    (quarter + offset) & !(huge_pages::size() - 1)
}

/// A heap's supply of system memory.
#[derive(Clone)]
pub struct System {
    /// The part of the break area from our first grant to our last; None if it is not to be used.
    on_break: Option<Range<usize>>,
    /// The end of the latest mapping, where the next is asked for.
    mapped_end: usize,
    /// The bytes granted and not taken back.
    pub granted: usize,
    pub most_granted: usize,
    /// It grows by a quarter of its size, within these bounds, unless it needs more at once.
    pub min_step: usize,
    pub max_step: usize,
}

impl System {
    /// For the one heap that may move the break.
    pub const fn with_break() -> Self {
        Self { on_break: Some(0..0), ..Self::mapped() }
    }

    /// For heaps that use mappings only.
    pub const fn mapped() -> Self {
        Self {
            on_break: None,
            mapped_end: 0,
            granted: 0,
            most_granted: 0,
            min_step: LEAST_STEP,
            max_step: MAX_GROWTH,
        }
    }

    fn raise_break(&mut self, bytes: usize) -> Option<Grant> {
        // `sbrk` has no lock, so the break has room for one allocator.
        let ours = self.on_break.as_mut().filter(|_| os::is_process_malloc())?;
        let to_page_end = program_break::current()?.wrapping_neg() & (memory::page_size() - 1);
        let mut memory =
            charged(bytes + to_page_end, || program_break::raise(bytes + to_page_end))?;
        // Only another thread's sbrk, at this very moment, leaves the end off a page boundary.
        memory.end &= !(memory::page_size() - 1);
        let follows = (ours.end != 0).then_some(ours.end);
        *ours = if ours.end == 0 { memory.start } else { ours.start }..memory.end;
        Some(Grant { memory, follows })
    }

    /// False if `memory` is on the break, and anything lies above it there.
    pub fn may_shrink(&self, memory: &Range<usize>) -> bool {
        let ours = self.on_break.as_ref().filter(|ours| ours.contains(&memory.start));
        ours.is_none_or(|it| it.end == memory.end && program_break::current() == Some(memory.end))
    }

    /// The next mapping is not to follow the last.
    pub fn leave_neighbourhood(&mut self) {
        self.mapped_end = 0;
    }

    fn map_more(&mut self, bytes: usize) -> Option<Grant> {
        // If something is in the way the neighbourhood is crowded, so the heap starts afresh.
        let next = self.mapped_end..self.mapped_end.checked_add(bytes)?;
        let start = match (next.start != 0).then(|| map_at(next.clone())) {
            Some(Ok(())) => next.start,
            _ => charged(bytes, || memory::map(roomy_address(), bytes))?,
        };
        self.mapped_end = start + bytes;
        Some(Grant { memory: start..start + bytes, follows: None })
    }
}

// SAFETY: every grant and table is fresh anonymous memory, handed out once.
unsafe impl Source for System {
    fn page_size(&self) -> usize {
        memory::page_size()
    }

    fn grow(&mut self, bytes: usize) -> Option<Grant> {
        let least = bytes.checked_next_multiple_of(self.page_size())?;
        let mut step = (self.granted / 4).min(self.max_step).max(self.min_step);
        loop {
            let size = step.checked_next_multiple_of(self.page_size())?.max(least);
            if let Some(grant) = self.raise_break(size).or_else(|| self.map_more(size)) {
                self.granted += grant.memory.len();
                self.most_granted = self.most_granted.max(self.granted);
                if self.granted > huge_pages::size() {
                    huge_pages::avoid(memory::pages_within(grant.memory.clone()));
                }
                return Some(grant);
            }
            if size == least {
                return None;
            }
            step /= 4;
        }
    }

    unsafe fn shrink(&mut self, memory: Range<usize>) -> bool {
        huge_pages::split_at(memory.start);
        match self.on_break.as_mut().filter(|ours| ours.contains(&memory.start)) {
            Some(ours)
                // SAFETY: passed on to the caller.
                if ours.end == memory.end && unsafe { program_break::lower(memory.clone()) } =>
            {
                ours.end = memory.start;
            }
            // SAFETY: passed on to the caller.
            None if unsafe { memory::unmap(memory.clone()) } => {
                if self.mapped_end == memory.end {
                    self.mapped_end = memory.start;
                }
            }
            _ => return false,
        }
        self.granted -= memory.len();
        refund(memory.len());
        true
    }

    unsafe fn discard(&mut self, pages: Range<usize>) -> bool {
        let last = pages.end - self.page_size();
        // SAFETY: passed on to the caller.
        pages.is_empty() || unsafe { discard::discard(pages, last, || true) }.is_ok()
    }

    fn new_table(&mut self, bytes: usize) -> Option<usize> {
        let len = bytes.next_multiple_of(self.page_size());
        charged(len, || memory::map_table(len))
    }

    unsafe fn drop_table(&mut self, table: Range<usize>) {
        // SAFETY: passed on to the caller.
        unsafe { unmap(table.start..table.end.next_multiple_of(self.page_size())) };
    }
}
