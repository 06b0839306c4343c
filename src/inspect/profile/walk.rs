//! Walking a stack by remembered rules, at a few dozen instructions a frame.

use super::call_frames::{Rule, rule_at};
use crate::inspect::pages::{List, Pages};
use core::ffi::{c_int, c_void};
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::OnceLock;

const WORD: usize = size_of::<usize>();
const INDEX_BITS: u32 = 14;
const RULE_BITS: u32 = 32;
const UNUSUAL: u64 = 1;
/// Above these, arm64 may have signed a return address.
const ADDRESS_MASK: usize = if cfg!(target_arch = "aarch64") { (1 << 48) - 1 } else { !0 };

/// Each has a rule below a hash of its address.
static RULES: [AtomicU64; 1 << INDEX_BITS] = [const { AtomicU64::new(0) }; _];
/// The objects that are never unloaded. Only their rules are remembered, as another library could
/// come to lie at any other address.
static PERMANENT: OnceLock<List<Range<usize>>> = OnceLock::new();

/// Call from our constructor. That of `libmymalloc.so` runs before anything can be opened; for other
/// builds only the program is certain to stay.
pub fn note_permanent_objects() {
    unsafe extern "C" fn note(
        object: *mut libc::dl_phdr_info,
        _: usize,
        list: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes an object with its headers, and the list from below.
        let (base, headers, list) = unsafe {
            let headers =
                core::slice::from_raw_parts((*object).dlpi_phdr, (*object).dlpi_phnum.into());
            ((*object).dlpi_addr, headers, &mut *list.cast::<List<Range<usize>>>())
        };
        for code in
            headers.iter().filter(|it| it.p_type == libc::PT_LOAD && it.p_flags & libc::PF_X != 0)
        {
            let start = base.wrapping_add(code.p_vaddr) as usize;
            let _ = list.try_reserve(1).map(|()| list.push(start..start + code.p_memsz as usize));
        }
        c_int::from(!cfg!(feature = "replace-operator-new"))
    }
    PERMANENT.get_or_init(|| {
        let mut list = List::new_in(Pages);
        // SAFETY: the callback takes this list.
        unsafe { libc::dl_iterate_phdr(Some(note), (&raw mut list).cast()) };
        list
    });
}

fn pack(rule: Rule) -> Option<u64> {
    let words = |bytes: usize, bits: u32| {
        (bytes.is_multiple_of(WORD) && bytes / WORD < 1 << bits).then_some((bytes / WORD) as u64)
    };
    match rule {
        Rule::Outermost => Some(0),
        Rule::Unusual => Some(UNUSUAL),
        Rule::Plain { uses_frame_pointer, size, return_address, frame_pointer } => Some(
            2 | u64::from(uses_frame_pointer)
                | words(return_address, 7)? << 2
                | words(frame_pointer, 7)? << 9
                | words(size, 16)? << 16,
        ),
    }
}

#[inline(always)]
fn unpack(bits: u64) -> Rule {
    let bytes = |shift: u32, len: u32| (bits >> shift & ((1 << len) - 1)) as usize * WORD;
    match bits & 3 {
        0 => Rule::Outermost,
        UNUSUAL => Rule::Unusual,
        kind => Rule::Plain {
            uses_frame_pointer: kind == 3,
            return_address: bytes(2, 7),
            frame_pointer: bytes(9, 7),
            size: bytes(16, 16),
        },
    }
}

#[inline(always)]
fn rule_before(address: usize) -> Rule {
    let hash = (address as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let place = &RULES[(hash >> (64 - INDEX_BITS)) as usize];
    let tag = (hash >> INDEX_BITS) << RULE_BITS;
    let bits = place.load(Relaxed) ^ tag;
    unpack(if bits >> RULE_BITS == 0 { bits } else { learn(address, place, tag) })
}

#[cold]
#[inline(never)]
fn learn(address: usize, place: &AtomicU64, tag: u64) -> u64 {
    let bits = pack(rule_at(address - 1)).unwrap_or(UNUSUAL);
    if PERMANENT.get().is_some_and(|all| all.iter().any(|code| code.contains(&address))) {
        place.store(tag | bits, Relaxed);
    }
    bits
}

/// The address after an instruction of the caller's, and its stack and frame pointers there.
#[inline(always)]
fn registers() -> Option<(usize, usize, usize)> {
    let (address, stack, frame): (usize, usize, usize);
    // SAFETY: only reads registers. The frame pointer comes first, as it may be an output.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        core::arch::asm!("mov {}, rbp", "mov {}, rsp", "lea {}, [rip]",
            out(reg) frame, out(reg) stack, out(reg) address, options(nomem, preserves_flags));
        #[cfg(target_arch = "aarch64")]
        core::arch::asm!("mov {}, x29", "mov {}, sp", "adr {}, . + 4",
            out(reg) frame, out(reg) stack, out(reg) address, options(nomem, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let (address, stack, frame) = (0, 0, 0);
    (address != 0).then_some((address, stack, frame))
}

/// Writes an address within each call instruction, from the caller's own call on, and returns how
/// many. None if a frame is unusual.
#[inline(never)]
pub fn walk(frames: &mut [usize]) -> Option<usize> {
    let (mut address, mut stack, mut frame) = registers()?;
    for (depth, place) in frames.iter_mut().enumerate() {
        match rule_before(address) {
            Rule::Outermost => return Some(depth),
            Rule::Unusual => return None,
            Rule::Plain { uses_frame_pointer, size, return_address, frame_pointer } => {
                stack = if uses_frame_pointer { frame } else { stack }.wrapping_add(size);
                // SAFETY: the tables say that the running function has saved a register there.
                let saved = |below: usize| unsafe { *(stack.wrapping_sub(below) as *const usize) };
                address = saved(return_address) & ADDRESS_MASK;
                frame = if frame_pointer == 0 { frame } else { saved(frame_pointer) };
            }
        }
        if address < 1 << 12 {
            return Some(depth);
        }
        *place = address - 1;
    }
    Some(frames.len())
}
