//! Very large blocks, each in a mapping of its own, which `mremap` grows without copying.
//!
//! ```text
//! | padding | size|1 | payload ...                    |
//! ^ page boundary                                     ^ page boundary
//! ```

use super::pending::{self, Work};
use super::{huge_pages, kept, settings, totals};
use crate::backing;
use crate::fact::Fact;
use crate::heap::{GRANULE, HEADER};
use crate::mistake::Mistake;
use crate::os::lock::{Guard, Lock};
use crate::os::{self, memory};
use crate::policy::limits::MAP_FROM;
use crate::policy::placement;
use core::mem::offset_of;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// Further blocks go to the heap, which keeps the kernel's list of mappings short.
const MAX_MAPPINGS: usize = 256;
const REMEMBERED_FREES: usize = 16;

static LONGEST_FREED: AtomicUsize = AtomicUsize::new(0);
/// The program had left the last one that it freed blank.
static WAS_BLANK: AtomicBool = AtomicBool::new(false);
static IS_SHORT: AtomicBool = AtomicBool::new(false);
// SAFETY: all zeroes is an empty list.
static MAPPINGS: Lock<Mappings> = Lock::new(unsafe { core::mem::zeroed() });

pub const FACTS: &[Fact] = &[
    Fact::place("mappings", MAPPINGS.as_ptr(), offset_of!(Mappings, entries)),
    Fact::place("mapping_count", MAPPINGS.as_ptr(), offset_of!(Mappings, count)),
    Fact::place("mapping_acquisitions", MAPPINGS.as_ptr(), offset_of!(Mappings, acquisitions)),
    Fact::place("mapping_variables", MAPPINGS.as_ptr(), 0),
    Fact::number("mapping_variable_bytes", size_of::<Mappings>()),
    Fact::number("mapping_stride", size_of::<Mapping>()),
    Fact::number("mapping_start", offset_of!(Mapping, start)),
    Fact::number("mapping_payload", offset_of!(Mapping, payload)),
    Fact::number("mapping_end", offset_of!(Mapping, end)),
];

#[derive(Clone, Copy)]
pub struct Mapping {
    start: usize,
    pub payload: usize,
    end: usize,
    /// Advice on a part has split it for the kernel.
    is_advised: bool,
}

impl Mapping {
    pub fn pages(&self) -> Range<usize> {
        self.start..self.end
    }

    pub fn usable(&self) -> usize {
        self.end - self.payload
    }

    fn header(&self) -> (*mut usize, usize) {
        ((self.payload - HEADER) as *mut usize, (self.usable() + GRANULE) | 1)
    }

    fn is_intact(&self) -> bool {
        let (place, value) = self.header();
        // SAFETY: the header is inside the mapping, before the payload.
        unsafe { *place == value }
    }

    fn stamped(self) -> Self {
        let (place, value) = self.header();
        // SAFETY: the header is inside the mapping, before the payload.
        unsafe { *place = value };
        self
    }
}

/// No system call is made under this list's lock.
pub struct Mappings {
    count: usize,
    /// The entries that are promised to mappings being made or moved.
    promised: usize,
    /// The most mappings, and the most bytes in them, that there have been.
    pub most: usize,
    pub most_bytes: usize,
    pub acquisitions: usize,
    /// Payloads freed lately, so that a second free can be called by its name.
    freed: [usize; REMEMBERED_FREES],
    /// The first `count`, sorted by address.
    entries: [Mapping; MAX_MAPPINGS],
}

impl Mappings {
    pub fn all(&self) -> &[Mapping] {
        self.entries.get(..self.count).unwrap_or_default()
    }

    /// Takes up a promised entry.
    fn insert(&mut self, mapping: Mapping) -> Option<NonNull<u8>> {
        let index = self.all().partition_point(|other| other.start < mapping.start);
        let moved = self.entries.get_mut(index..=self.count)?;
        *moved.last_mut()? = mapping;
        moved.rotate_right(1);
        (self.count, self.promised) = (self.count + 1, self.promised - 1);
        let bytes =
            totals::MAPPED.fetch_add(mapping.pages().len(), Relaxed) + mapping.pages().len();
        (self.most, self.most_bytes) = (self.most.max(self.count), self.most_bytes.max(bytes));
        NonNull::new(mapping.payload as *mut u8)
    }

    fn remove(&mut self, mapping: Mapping) {
        let index = self.all().partition_point(|other| other.start < mapping.start);
        if let Some(moved @ [_, ..]) = self.entries.get_mut(index..self.count) {
            moved.rotate_left(1);
            self.count -= 1;
            totals::MAPPED.fetch_sub(mapping.pages().len(), Relaxed);
            self.freed.rotate_right(1);
            self.freed[0] = mapping.payload;
        }
    }

    /// Looks at every header, and changes nothing.
    pub fn check(&self) -> Result<(), Mistake> {
        self.all().iter().all(Mapping::is_intact).then_some(()).ok_or(Mistake::Corrupted)
    }

    /// A damaged header is rewritten, so that the heap is sound once the mistake is reported.
    pub fn verify(&self, address: usize) -> Result<Mapping, Mistake> {
        let found = self.all().get(self.all().partition_point(|other| other.end <= address));
        match found.filter(|mapping| mapping.start <= address) {
            Some(&mapping) if mapping.payload == address && mapping.is_intact() => Ok(mapping),
            Some(&mapping) if mapping.payload == address => {
                mapping.stamped();
                Err(Mistake::Corrupted)
            }
            Some(_) => Err(Mistake::InteriorPointer),
            None if self.freed.contains(&address) => Err(Mistake::DoubleFree),
            None => Err(Mistake::ForeignPointer),
        }
    }
}

pub fn lock() -> Guard<'static, Mappings> {
    let mut mappings = MAPPINGS.lock();
    mappings.acquisitions += 1;
    mappings
}

/// Whether a new block of `size` bytes should be a mapping, whichever call asks for it.
#[inline(always)]
pub fn suits(size: usize) -> bool {
    let longest_freed = || if IS_SHORT.load(Relaxed) { 0 } else { LONGEST_FREED.load(Relaxed) };
    match settings::MAP_FROM.get() {
        Some(least) => size >= least,
        None => size >= MAP_FROM && placement::is_mapped(size, longest_freed(), kept::idle_limit),
    }
}

/// Memory has run short, so from now on long blocks are mappings, which leave no holes.
pub fn prefer() {
    IS_SHORT.store(true, Relaxed);
}

/// A zeroed block. `M_MMAP_MAX` does not apply to a `last_resort`.
#[cold]
pub fn allocate(size: usize, align: usize, last_resort: bool) -> Option<NonNull<u8>> {
    let align = align.max(GRANULE);
    let len = size.max(1).checked_add(align)?.checked_next_multiple_of(memory::page_size())?;
    let most = settings::MAX_MAPPINGS.get().filter(|_| !last_resort).unwrap_or(usize::MAX);
    let mut mappings = lock();
    if mappings.count + mappings.promised >= most.min(MAX_MAPPINGS) || len > isize::MAX as usize {
        return None;
    }
    mappings.promised += 1;
    drop(mappings);
    let Some(start) = backing::map(len) else {
        lock().promised -= 1;
        return None;
    };
    if len >= os::huge_pages::size() {
        os::huge_pages::avoid(start..start + len);
    }
    let payload = (start + align) & !(align - 1);
    enter(start..start + len, payload, payload)
}

/// Lists a mapping that is fresh from the address `fresh` on.
fn enter(pages: Range<usize>, payload: usize, fresh: usize) -> Option<NonNull<u8>> {
    // The header comes first. Parts that advice has split off before any write never merge again.
    let mut mapping =
        Mapping { start: pages.start, payload, end: pages.end, is_advised: false }.stamped();
    let used = kept::usage().used + pages.len();
    mapping.is_advised = fresh < pages.end && huge_pages::advise_mapping(fresh..pages.end, used);
    let block = lock().insert(mapping);
    totals::raise_peak(totals::used_bytes());
    // Idle pages cannot serve a mapping, and should not add to the peak beside it.
    if fresh < pages.end && !WAS_BLANK.load(Relaxed) {
        pending::request_room(pages.end - fresh);
    }
    block
}

/// All of a mapping of `len`, or its end, is about to go.
fn release(pages: Range<usize>, len: usize) {
    if let Some(is_written) = huge_pages::judge_within(&pages) {
        WAS_BLANK.store(!is_written, Relaxed);
    }
    totals::RETURNED.fetch_add(pages.len(), Relaxed);
    if len <= kept::idle_limit() {
        LONGEST_FREED.fetch_max(len, Relaxed);
    }
    // Less is in use, so less may be idle.
    Work::Purge.request();
}

#[cold]
pub fn free(address: usize) -> Result<(), Mistake> {
    let mut mappings = lock();
    let mapping = mappings.verify(address)?;
    mappings.remove(mapping);
    drop(mappings);
    release(mapping.pages(), mapping.pages().len());
    // SAFETY: the mapping was the block's alone, and is no longer listed.
    unsafe { backing::unmap(mapping.pages()) };
    Ok(())
}

/// Resizes a mapping, perhaps moving it. On None the block is as it was.
#[cold]
pub fn resize(address: usize, size: usize) -> Option<NonNull<u8>> {
    let mut mappings = lock();
    let old = mappings.verify(address).ok()?;
    let (offset, old_len) = (old.payload - old.start, old.pages().len());
    let len = size.checked_add(offset)?.checked_next_multiple_of(memory::page_size())?;
    mappings.remove(old);
    mappings.promised += 1;
    drop(mappings);
    if len < old_len {
        release(old.start + len..old.end, old_len);
        os::huge_pages::split_at(old.start + len);
    } else {
        huge_pages::judge_within(&old.pages());
    }
    // The kernel moves only one whole mapping.
    if old.is_advised {
        os::huge_pages::refuse(old.pages());
    }
    // SAFETY: the mapping is ours, and is not listed meanwhile.
    let remap = || unsafe { memory::remap(old.pages(), len) };
    let Some(start) = backing::charged(len.saturating_sub(old_len), remap) else {
        lock().insert(old);
        return None;
    };
    backing::refund(old_len.saturating_sub(len));
    enter(start..start + len, start + offset, start + old_len)
}

pub fn is_stuck() -> bool {
    MAPPINGS.is_stuck()
}

pub fn hold_for_fork() {
    MAPPINGS.hold_for_fork();
}

pub fn release_after_fork() {
    MAPPINGS.release_after_fork();
}
