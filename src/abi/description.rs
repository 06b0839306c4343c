//! Tells the command where the allocator's data lies, in a process or in its core file. A note in the
//! file leads here, so no symbols are needed.
//!
//! The note has the name `mymalloc` and the type 2, and holds the signed 32-bit distance from its data to
//! a [`Description`]. `cli/src/live/layout.rs` says what each fact means. The command refuses another
//! version, or a description that lacks a fact. Without the profiler's facts it refuses only `--for`.

use crate::fact::Fact;
use crate::inspect::{pages, profile};
use crate::{arena, backing, check, options, os, process, slab};

/// Rises when a fact changes its meaning, or the data a part of its shape that no fact tells.
const VERSION: usize = 1;

const PARTS: &[&[Fact]] = &[
    arena::FACTS,
    arena::HEAP_FACTS,
    arena::huge_pages::FACTS,
    arena::mappings::FACTS,
    backing::FACTS,
    check::leaks::FACTS,
    check::LISTING_FACTS,
    check::STACK_FACTS,
    options::FACTS,
    os::FACTS,
    pages::FACTS,
    process::CENSUS_FACTS,
    process::DETOUR_FACTS,
    process::MISUSE_FACTS,
    process::OBSERVER_FACTS,
    process::REQUEST_FACTS,
    process::THREAD_FACTS,
    profile::FACTS,
    profile::FRAME_FACTS,
    profile::MODULE_FACTS,
    profile::ROW_FACTS,
    profile::SAMPLE_FACTS,
    profile::SITE_FACTS,
    profile::STACK_FACTS,
    slab::DESCRIPTOR_FACTS,
    slab::POOL_FACTS,
];

/// The one at `index`, counting through all parts.
const fn fact(mut index: usize) -> Option<Fact> {
    let mut parts = PARTS;
    while let [part, rest @ ..] = parts {
        if index < part.len() {
            return Some(part[index]);
        }
        (index, parts) = (index - part.len(), rest);
    }
    None
}

/// How many facts there are, and the bytes of their names with a space after each.
const SIZES: (usize, usize) = {
    let (mut count, mut bytes) = (0, 0);
    while let Some(fact) = fact(count) {
        (count, bytes) = (count + 1, bytes + fact.name.len() + 1);
    }
    (count, bytes)
};

/// The names lie among the values, as a core file leaves out what is only ever read.
#[repr(C)]
struct Description {
    version: usize,
    count: usize,
    name_bytes: usize,
    values: [*const (); SIZES.0],
    /// Each is followed by a space.
    names: [u8; SIZES.1],
}

// SAFETY: it never changes, and nothing in the process follows its pointers.
unsafe impl Sync for Description {}

#[used]
static DESCRIPTION: Description = {
    let (mut values, mut names) = ([core::ptr::null(); _], [b' '; _]);
    let (mut count, mut name_bytes) = (0, 0);
    while let Some(Fact { name, value }) = fact(count) {
        values[count] = value;
        let place = names.split_at_mut(name_bytes).1.split_at_mut(name.len()).0;
        place.copy_from_slice(name.as_bytes());
        (count, name_bytes) = (count + 1, name_bytes + name.len() + 1);
    }
    Description { version: VERSION, count, name_bytes, values, names }
};

// The note holds a distance, because the loader does not write to notes.
core::arch::global_asm!(
    ".hidden {0}",
    ".pushsection .note.mymalloc, \"a\", %note",
    ".balign 4",
    ".long 9, 4, 2",
    ".asciz \"mymalloc\"",
    ".balign 4",
    ".long {0} - .",
    ".popsection",
    sym DESCRIPTION,
);
