//! Our figures in jemalloc's terms. As there, they stand still between two writes to `epoch`.

use super::blocks;
use crate::os::elf::Name;
use crate::os::{loaded, memory};
use crate::output::Sink;
use crate::process;
use core::ffi::{CStr, c_char, c_void};
use core::fmt::{self, Write};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU64, AtomicUsize};

#[derive(Clone, Copy)]
pub enum Total {
    Allocated,
    Active,
    Metadata,
    Resident,
    Mapped,
    Retained,
}

const NAMES: [&str; 6] = ["allocated", "active", "metadata", "resident", "mapped", "retained"];

static TOTALS: [AtomicUsize; NAMES.len()] = [const { AtomicUsize::new(0) }; _];
static EPOCH: AtomicU64 = AtomicU64::new(0);

/// False while the program's blocks are another allocator's. A `malloc` ahead of ours may only wrap it.
pub fn describe_the_program() -> bool {
    blocks::are_ours() || process::peak_bytes() != 0
}

/// Asks the kernel nothing, since Redis does this ten times a second. So, as in jemalloc, a page
/// that was handed out counts as resident even if it was never touched.
pub fn refresh() {
    let census = process::census();
    let pages = |bytes: usize| bytes.next_multiple_of(memory::page_size());
    let active = pages(census.heap.used_bytes + census.mapped_bytes);
    // A guarded block is counted by its size, and takes up to a page more.
    let slack = process::MAPPED_ABOVE.get().1 * memory::page_size();
    let held =
        active + slack + pages(census.heap.free_bytes - census.clean_bytes + census.side_bytes);
    let totals =
        [census.live_bytes, active, census.metadata_bytes(), held, held, census.clean_bytes];
    TOTALS.iter().zip(totals).for_each(|(slot, bytes)| slot.store(bytes, Relaxed));
    EPOCH.fetch_add(1, Release);
}

pub fn epoch() -> u64 {
    if EPOCH.load(Acquire) == 0 {
        refresh();
    }
    EPOCH.load(Acquire)
}

pub fn get(total: Total) -> usize {
    epoch();
    TOTALS[total as usize].load(Relaxed)
}

type Callback = unsafe extern "C" fn(*mut c_void, *const c_char);

struct Printer(Callback, *mut c_void);

impl Write for Printer {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        const PIECE: usize = 31;
        for piece in text.as_bytes().chunks(PIECE) {
            let mut string = [0u8; PIECE + 1];
            string.iter_mut().zip(piece).for_each(|(to, from)| *to = *from);
            // SAFETY: the callback is the caller's, and the string ends in NUL.
            unsafe { self.0(self.1, string.as_ptr().cast()) };
        }
        Ok(())
    }
}

fn print(out: &mut dyn Write, is_json: bool) -> fmt::Result {
    out.write_str(if is_json { r#"{"jemalloc":{"stats":{"# } else { "mymalloc statistics\n" })?;
    for (index, (name, bytes)) in NAMES.iter().zip(&TOTALS).enumerate() {
        let (bytes, comma) = (bytes.load(Relaxed), if index == 0 { "" } else { "," });
        match is_json {
            true => write!(out, r#"{comma}"{name}":{bytes}"#)?,
            false => writeln!(out, "{name}: {bytes}")?,
        }
    }
    if is_json { out.write_str("}}}\n") } else { Ok(()) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn malloc_stats_print(
    callback: Option<Callback>,
    argument: *mut c_void,
    options: *const c_char,
) {
    type Print = unsafe extern "C" fn(Option<Callback>, *mut c_void, *const c_char);
    if !describe_the_program() {
        if let Some(next) = loaded::next_definition(const { Name::new("malloc_stats_print") }) {
            // SAFETY: it is the function that this one stands in for.
            unsafe { core::mem::transmute::<usize, Print>(next)(callback, argument, options) };
        }
        return;
    }
    refresh();
    // SAFETY: the options are null or a string.
    let is_json =
        !options.is_null() && unsafe { CStr::from_ptr(options) }.to_bytes().contains(&b'J');
    // The function has no way to report a failed write.
    if let Some(callback) = callback {
        let _ = print(&mut Printer(callback, argument), is_json);
    } else {
        let mut out = Sink::stderr();
        let _ = print(&mut out, is_json);
        let _ = out.finish();
    }
}
