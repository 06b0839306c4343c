//! Walking a stack by remembered rules, at a few dozen instructions a frame. Unusual frames are left
//! to libgcc.

use super::call_frames::{Rule, has_no_table, rule_at, unsigned};
use crate::inspect::pages::{List, Pages};
use crate::os::{c_library, loaded, memory};
use core::hint::select_unpredictable;
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::OnceLock;

const WORD: usize = size_of::<usize>();
const INDEX_BITS: u32 = 14;
const RULE_BITS: u32 = 30;
const LOWEST_CODE: usize = 1 << 12;
/// In code that has no unwind tables.
const LONGEST_FRAME: usize = 256 << 10;

/// The low bits of an address give it a place in each half. The others are kept above its rule.
type Rules = [[AtomicU64; 1 << INDEX_BITS]; 2];

/// Their address, from the first walk on.
static RULES: AtomicUsize = AtomicUsize::new(0);
/// The halves take turns to lose a rule.
static REPLACED: AtomicUsize = AtomicUsize::new(0);
/// The code of the objects that are never unloaded. Another library could come to lie at any other
/// address, so its rule is remembered only while the loader is followed.
static PERMANENT: OnceLock<List<Range<usize>>> = OnceLock::new();
/// The loader's code, if it is followed. Empty if it unloads nothing.
static LOADER: OnceLock<Range<usize>> = OnceLock::new();
/// How many rules of other code have been remembered, and how many had been when all were forgotten.
static TRANSIENT: AtomicUsize = AtomicUsize::new(0);
static FORGOTTEN: AtomicUsize = AtomicUsize::new(0);

/// 0 if the loader was run as a program.
fn loader_base() -> usize {
    // SAFETY: reads the auxiliary vector.
    unsafe { libc::getauxval(libc::AT_BASE) as usize }
}

/// The constructor of `libmymalloc.so` mostly runs before anything can be opened, and
/// otherwise what was opened comes after the loader. For other builds only the program is certain to stay.
pub fn note_permanent_objects(is_in_constructor: bool) {
    let may_go = c_library::UNLOADS && !(is_in_constructor && loaded::is_initialised_first());
    let is_last = |bias| {
        !cfg!(feature = "replace-operator-new") || (may_go && [0, bias].contains(&loader_base()))
    };
    PERMANENT.get_or_init(|| {
        let mut list = List::new_in(Pages);
        loaded::any_segments(&mut |bias, segments| {
            let is_code =
                |it: &&libc::Elf64_Phdr| it.p_type == libc::PT_LOAD && it.p_flags & libc::PF_X != 0;
            for code in segments.iter().filter(is_code) {
                let start = bias.wrapping_add(code.p_vaddr as usize);
                let _ =
                    list.try_reserve(1).map(|()| list.push(start..start + code.p_memsz as usize));
            }
            is_last(bias)
        });
        list
    });
}

pub fn is_permanent(address: usize) -> bool {
    PERMANENT.get().into_iter().flatten().any(|code| code.contains(&address))
}

/// Lets the rules of opened libraries be remembered too. From now on, the stack of every allocation
/// must be walked: the loader allocates before it maps a library, and all rules are then forgotten.
pub fn follow_the_loader() {
    let base = loader_base();
    let is_seen =
        base != 0 && cfg!(feature = "replace-operator-new") && loaded::is_process_malloc();
    let all = PERMANENT.get().filter(|_| is_seen).into_iter().flatten();
    if let Some(code) = all.filter(|code| code.start >= base).min_by_key(|code| code.start) {
        LOADER.get_or_init(|| if c_library::UNLOADS { code.clone() } else { 0..0 });
    }
}

/// A [`Rule`] in 30 bits, with its distances in words. Each step of a walk waits for the one before,
/// so it is used as it is.
///
/// ```text
/// | plain | from the frame pointer, or unusual | frame pointer: 7 | return address: 7 | size: 14 |
/// ```
#[derive(Clone, Copy)]
struct Packed(u64);

impl Packed {
    const PLAIN: u64 = 1 << 29;
    const FROM_FRAME_POINTER: u64 = 1 << 28;
    const UNUSUAL: u64 = 1 << 28;
    const NO_TABLE: u64 = 1;

    fn new(rule: Rule) -> Self {
        let words = |bytes: usize, bits: u32| {
            Some((bytes / WORD) as u64).filter(|&it| bytes.is_multiple_of(WORD) && it < 1 << bits)
        };
        let pack = || match rule {
            Rule::Outermost => Some(0),
            Rule::Unusual => None,
            Rule::Plain { uses_frame_pointer, size, return_address, frame_pointer } => {
                let packed = Self::PLAIN
                    | if uses_frame_pointer { Self::FROM_FRAME_POINTER } else { 0 }
                    | words(frame_pointer, 7)? << 21
                    | words(return_address, 7)? << 14
                    | words(size, 14)?;
                (Self(packed).return_address() == return_address).then_some(packed)
            }
        };
        Self(pack().unwrap_or(Self::UNUSUAL))
    }

    #[inline(always)]
    fn has(self, flag: u64) -> bool {
        self.0 & flag != 0
    }

    #[inline(always)]
    fn bytes(self, shift: u32, bits: u32) -> usize {
        (self.0 >> shift & ((1 << bits) - 1)) as usize * WORD
    }

    #[inline(always)]
    fn size(self) -> usize {
        self.bytes(0, 14)
    }

    #[inline(always)]
    fn return_address(self) -> usize {
        if cfg!(target_arch = "x86_64") { WORD } else { self.bytes(14, 7) }
    }

    #[inline(always)]
    fn frame_pointer(self) -> usize {
        self.bytes(21, 7)
    }
}

/// None without memory for them.
#[inline(always)]
fn rules() -> Option<&'static Rules> {
    #[cold]
    fn map() -> Option<usize> {
        let new = memory::map_table(size_of::<Rules>())?;
        let Err(first) = RULES.compare_exchange(0, new, Relaxed, Relaxed) else { return Some(new) };
        // SAFETY: nobody has seen it. If it stays mapped, it is merely never used.
        let _ = unsafe { memory::unmap(new..new + size_of::<Rules>()) };
        Some(first)
    }
    let start = Some(RULES.load(Relaxed)).filter(|&start| start != 0).or_else(map)?;
    // SAFETY: the mapping began as zeroes, and stays.
    Some(unsafe { &*(start as *const Rules) })
}

#[inline(always)]
fn place(rules: &Rules, half: usize, address: usize) -> &AtomicU64 {
    &rules[half][address % (1 << INDEX_BITS)]
}

#[inline(always)]
fn recall(rules: &Rules, half: usize, address: usize) -> Option<Packed> {
    let bits = place(rules, half, address).load(Relaxed);
    (bits >> RULE_BITS == address as u64 >> INDEX_BITS).then_some(Packed(bits))
}

/// For the call that returns to `address`, and has led to the code at `callee`.
#[cold]
#[inline(never)]
fn learn(rules: &Rules, address: usize, callee: usize) -> Packed {
    if let Some(rule) = recall(rules, 1, address) {
        return rule;
    }
    let rule = match rule_at(address - 1) {
        Rule::Outermost if has_no_table(address - 1) => Packed(Packed::NO_TABLE),
        rule => Packed::new(rule),
    };
    let is_permanent = is_permanent(address);
    if LOADER.get().is_some_and(|code| code.contains(&address)) && loaded::is_our_code(callee) {
        // This call is not remembered, so that it comes here each time.
        forget_transient_rules(rules);
    } else if (is_permanent || LOADER.get().is_some()) && address >> 48 == 0 {
        let vacant = (0..2).find(|&half| place(rules, half, address).load(Relaxed) == 0);
        let bits = (address as u64 >> INDEX_BITS) << RULE_BITS | rule.0;
        let half = vacant.unwrap_or_else(|| REPLACED.fetch_add(1, Relaxed) % 2);
        place(rules, half, address).store(bits, Relaxed);
        TRANSIENT.fetch_add(usize::from(!is_permanent), Release);
    }
    rule
}

fn forget_transient_rules(rules: &Rules) {
    let count = TRANSIENT.load(Acquire);
    if count != FORGOTTEN.load(Acquire) {
        let used = rules.as_flattened().iter().filter(|place| place.load(Relaxed) != 0);
        used.for_each(|place| place.store(0, Relaxed));
        FORGOTTEN.store(count, Release);
    }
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

/// What came of a step outwards.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Moved,
    Outermost,
    NoTable,
    /// Only libgcc can go on.
    Unusual,
}

/// A frame of the calling thread.
pub struct Cursor {
    rules: &'static Rules,
    /// Where it goes on, and where the frame that it has called does.
    address: usize,
    callee: usize,
    pub stack: usize,
    frame: usize,
}

impl Cursor {
    /// At the running function, which must not return while this is in use.
    #[inline(always)]
    pub fn here() -> Option<Self> {
        let (rules, (address, stack, frame)) = (rules()?, registers()?);
        Some(Self { rules, address, callee: 0, stack, frame })
    }

    /// An address within the call instruction.
    #[inline(always)]
    pub fn call(&self) -> usize {
        self.address - 1
    }

    /// `read` gives a word of the stack.
    #[inline(always)]
    pub fn step(&mut self, mut read: impl FnMut(usize) -> usize) -> Step {
        let Self { rules, address, callee, stack, frame } = *self;
        let rule = recall(rules, 0, address).unwrap_or_else(|| learn(rules, address, callee));
        if !rule.has(Packed::PLAIN) {
            return match (rule.has(Packed::UNUSUAL), rule.has(Packed::NO_TABLE)) {
                (true, _) => Step::Unusual,
                (_, true) => Step::NoTable,
                _ => Step::Outermost,
            };
        }
        let base = select_unpredictable(rule.has(Packed::FROM_FRAME_POINTER), frame, stack);
        let stack = base.wrapping_add(rule.size());
        let mut saved = |below: usize| read(stack.wrapping_sub(below));
        let (callee, address) = (address, unsigned(saved(rule.return_address())));
        // No branch, which would often be mispredicted.
        let is_saved = rule.frame_pointer() != 0;
        let below = select_unpredictable(is_saved, rule.frame_pointer(), rule.return_address());
        let frame = select_unpredictable(is_saved, saved(below), frame);
        *self = Self { rules, address, callee, stack, frame };
        if address < LOWEST_CODE { Step::Outermost } else { Step::Moved }
    }

    /// For code with no table. False if that register cannot be a frame pointer.
    pub fn step_by_frame_pointer(&mut self, mut read: impl FnMut(usize) -> usize) -> bool {
        let Self { rules, address: callee, stack, frame, .. } = *self;
        if frame.wrapping_sub(stack) > LONGEST_FRAME || !frame.is_multiple_of(WORD) {
            return false;
        }
        let (address, stack) =
            (unsigned(read(frame.wrapping_add(WORD))), frame.wrapping_add(2 * WORD));
        *self = Self { rules, address, callee, stack, frame: read(frame) };
        address >= LOWEST_CODE && address >> 48 == 0
    }
}

/// # Safety
/// The unwind tables must say that a running function has saved a register at `place`.
#[inline(always)]
pub unsafe fn own_stack(place: usize) -> usize {
    // SAFETY: passed on to the caller.
    unsafe { *(place as *const usize) }
}

/// Writes an address within each call instruction, from the one that called the running function on,
/// and shows each to `visit`. Returns how many, or None to leave the stack to libgcc.
#[inline(always)]
pub fn walk(frames: &mut [usize], mut visit: impl FnMut(usize)) -> Option<usize> {
    let mut cursor = Cursor::here()?;
    for (depth, place) in frames.iter_mut().enumerate() {
        // SAFETY: each step so far has followed the unwind tables.
        match cursor.step(|place| unsafe { own_stack(place) }) {
            Step::Moved => *place = cursor.call(),
            step => return (step != Step::Unusual).then_some(depth),
        }
        visit(cursor.call());
    }
    Some(frames.len())
}
