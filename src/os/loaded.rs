//! Where this copy of the allocator stands among the objects that the loader has loaded.
//!
//! The loader's list starts with the program and what it loaded at start-up, in the order in which
//! symbols are looked up. Those are never unloaded, and libc is one of them, so the list can be read
//! as far as libc with no lock.

use super::c_library::{self, ONLY_IN_LIBC};
use super::elf::{Name, Object};
use super::{memory, preserving_errno};
use core::ffi::{c_int, c_void};
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

// Stable Rust cannot name a weak symbol, and a static program may have no dynamic section.
core::arch::global_asm!(
    ".weak _DYNAMIC",
    ".hidden _DYNAMIC",
    ".pushsection .data.rel.ro.mymalloc_dynamic_section, \"aw\"",
    ".balign 8",
    ".globl mymalloc_dynamic_section",
    ".hidden mymalloc_dynamic_section",
    "mymalloc_dynamic_section: .dc.a _DYNAMIC",
    ".popsection",
);

unsafe extern "C" {
    static __ehdr_start: u8;
    safe static mymalloc_dynamic_section: usize;
}

const MALLOC: Name = Name::new("malloc");

/// # Safety
/// The caller must stop at libc, or keep objects from being unloaded.
unsafe fn objects() -> impl Iterator<Item = &'static Object> {
    // SAFETY: passed on to the caller.
    core::iter::successors(c_library::first_object(), |object| unsafe { object.next() })
}

fn is_libc(object: &Object) -> bool {
    object.find(ONLY_IN_LIBC).is_some()
}

/// Whether this copy is linked into `object`.
pub fn is_own(object: &Object) -> bool {
    !object.dynamic.is_null() && object.dynamic as usize == mymalloc_dynamic_section
}

/// The objects whose definitions come before libc's, in that order.
fn ahead_of_libc() -> impl Iterator<Item = &'static Object> {
    // SAFETY: this stops at libc.
    unsafe { objects() }.take_while(|object| is_own(object) || !is_libc(object))
}

/// The object that holds this copy, if its definitions come before libc's.
pub fn own_ahead_of_libc() -> Option<&'static Object> {
    ahead_of_libc().find(|object| is_own(object))
}

/// Whether the process's definition of `name` is in the object that holds this copy.
pub fn defines_first(name: Name) -> bool {
    ahead_of_libc().find(|object| object.find(name).is_some()).is_some_and(is_own)
}

// Marks the file that holds this copy, which a stripped program's symbols would not.
#[used]
#[unsafe(link_section = ".note.mymalloc")]
static NOTE: [u32; 6] = {
    let name = [u32::from_ne_bytes(*b"myma"), u32::from_ne_bytes(*b"lloc")];
    [9, 0, 1, name[0], name[1], 0]
};

/// Whether a copy of mymalloc other than this one is linked into the program.
pub fn program_has_another_copy() -> bool {
    // SAFETY: the kernel passes the program's headers, and they stay mapped.
    let segments = unsafe {
        let first = libc::getauxval(libc::AT_PHDR) as *const libc::Elf64_Phdr;
        core::slice::from_raw_parts(first, libc::getauxval(libc::AT_PHNUM) as usize)
    };
    let Some(headers) = segments.iter().find(|it| it.p_type == libc::PT_PHDR) else { return false };
    let bias = (segments.as_ptr() as usize).wrapping_sub(headers.p_vaddr as usize);
    let is_loaded = |notes: &libc::Elf64_Phdr| {
        segments.iter().filter(|it| it.p_type == libc::PT_LOAD).any(|it| {
            it.p_vaddr <= notes.p_vaddr && notes.p_vaddr + notes.p_memsz <= it.p_vaddr + it.p_memsz
        })
    };
    let mut notes = segments.iter().filter(|it| it.p_type == libc::PT_NOTE && is_loaded(it));
    !is_in_the_program()
        && notes.any(|notes| {
            let start = bias.wrapping_add(notes.p_vaddr as usize) as *const u32;
            // SAFETY: the segment is loaded, and notes are whole, aligned words.
            let words = unsafe { core::slice::from_raw_parts(start, notes.p_memsz as usize / 4) };
            words.windows(NOTE.len()).any(|note| note == NOTE)
        })
}

pub fn is_in_the_program() -> bool {
    // SAFETY: reads the auxiliary vector, which always has this entry.
    let program_headers = unsafe { libc::getauxval(libc::AT_PHDR) } as usize;
    program_headers.wrapping_sub(&raw const __ehdr_start as usize) < memory::page_size()
}

/// The object with the process's first `malloc`. None in a static program.
pub fn owner_of_malloc() -> Option<&'static Object> {
    // SAFETY: this stops at libc, which defines it.
    unsafe { objects() }.find(|object| object.find(MALLOC).is_some())
}

/// Whether libc's own calls of `malloc` come to this copy. It needs no constructor to have run.
#[inline]
pub fn is_process_malloc() -> bool {
    const UNKNOWN: u8 = 2;
    static VERDICT: AtomicU8 = AtomicU8::new(UNKNOWN);

    #[cold]
    fn judge() -> bool {
        let verdict = owner_of_malloc().map_or_else(is_in_the_program, is_own);
        VERDICT.store(verdict.into(), Relaxed);
        verdict
    }

    cfg!(feature = "replace-malloc")
        && match VERDICT.load(Relaxed) {
            UNKNOWN => judge(),
            verdict => verdict != 0,
        }
}

/// The first object behind this copy's, as far as libc, that defines `name`, and the address there.
/// None unless this copy is ahead of libc.
fn search_behind_own(name: Name) -> Option<(&'static Object, usize)> {
    let mut object = own_ahead_of_libc()?;
    loop {
        // SAFETY: this stops at libc.
        object = unsafe { object.next() }?;
        let Some(symbols) = object.symbols() else { continue };
        if symbols.find(name).is_some() {
            return Some((object, object.find(name)?));
        }
        if symbols.find(ONLY_IN_LIBC).is_some() {
            return None;
        }
    }
}

/// The definition that this copy's hides, as far as libc.
pub fn hidden_definition(name: Name) -> Option<usize> {
    search_behind_own(name).map(|(_, address)| address)
}

/// The libc that this copy calls. Takes the loader's lock, unless this copy is ahead of libc.
pub fn libc() -> Option<&'static Object> {
    search_behind_own(ONLY_IN_LIBC).map(|(libc, _)| libc).or_else(c_library::object)
}

/// Where a wrapper of libc's function `name` passes its calls. None in a static program.
pub fn wrapped(name: Name) -> Option<usize> {
    hidden_definition(name)
        .or_else(|| libc()?.find(name).or_else(|| c_library::find_outside_libc(name)))
}

/// Is given what the loader added to an object's addresses, and its program headers.
type SegmentTest<'a> = &'a mut dyn FnMut(usize, &[libc::Elf64_Phdr]) -> bool;

/// Whether any object that is loaded now passes `test`. Takes the loader's lock.
pub fn any_segments(mut test: SegmentTest) -> bool {
    unsafe extern "C" fn visit(
        info: *mut libc::dl_phdr_info,
        _: usize,
        test: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes an object with its headers, and `test` from below.
        let (info, test) = unsafe { (&*info, &mut *test.cast::<SegmentTest>()) };
        // SAFETY: as above.
        let segments =
            unsafe { core::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()) };
        test(info.dlpi_addr as usize, segments).into()
    }
    // SAFETY: `test` outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut test).cast()) != 0 }
}

/// The same for a test of its symbols.
pub fn any_object(test: fn(&Object) -> bool) -> bool {
    any_segments(&mut |bias, segments| {
        // SAFETY: the loader keeps the object loaded during the call.
        unsafe { Object::new(bias, segments) }.is_some_and(|it| test(&it))
    })
}

/// The first definition of `name` in any object behind this copy's, even behind libc. Takes the
/// loader's lock. Unlike `dlsym`, it allocates nothing if there is none.
#[cfg(feature = "replace-operator-new")]
#[inline(never)]
pub fn next_definition(name: Name) -> Option<usize> {
    let (mut is_behind, mut found) = (false, None);
    any_segments(&mut |bias, segments| {
        // SAFETY: the loader keeps the object loaded during the call.
        let Some(object) = (unsafe { Object::new(bias, segments) }) else { return false };
        found = is_behind.then(|| object.find(name)).flatten();
        is_behind |= is_own(&object);
        found.is_some()
    });
    found
}

/// Whether `address` is the definition of `name` in an object with a `malloc` of its own.
#[cfg(feature = "replace-operator-new")]
pub fn is_an_allocators(name: Name, address: usize) -> bool {
    any_segments(&mut |bias, segments| {
        // SAFETY: the loader keeps the object loaded during the call.
        unsafe { Object::new(bias, segments) }
            .is_some_and(|it| it.find(name) == Some(address) && has_malloc(&it))
    })
}

#[cfg(feature = "replace-operator-new")]
fn has_malloc(object: &Object) -> bool {
    object.find(MALLOC).is_some()
}

/// The C++ runtime's definition of an operator, as far as libc. jemalloc and its like have operators
/// too, which would give out blocks of their own.
#[cfg(feature = "replace-operator-new")]
pub fn linked_operator(name: Name) -> Option<usize> {
    ahead_of_libc()
        .skip_while(|it| !is_own(it))
        .filter(|it| !has_malloc(it))
        .find_map(|it| it.find(name))
}

/// Whether this copy's constructor is sure to be the process's first. Only one library can be, and
/// before glibc 2.34 libpthread asks to. Takes the loader's lock.
pub fn is_initialised_first() -> bool {
    own_ahead_of_libc().is_some_and(Object::asks_to_be_initialised_first)
        && !any_object(|object| !is_own(object) && object.asks_to_be_initialised_first())
}

/// Makes `dlclose` leave this copy loaded. False if the loader refuses.
pub fn stay_loaded() -> bool {
    is_in_the_program() || own_ahead_of_libc().is_some() || preserving_errno(c_library::stay_loaded)
}

/// Whether `address` is code of `libmymalloc.so`. Other builds share a file with their program.
pub fn is_our_code(address: usize) -> bool {
    #[cfg(feature = "replace-operator-new")]
    let code = {
        unsafe extern "C" {
            static __ehdr_start: u8;
            static _etext: u8;
        }
        &raw const __ehdr_start as usize..&raw const _etext as usize
    };
    #[cfg(not(feature = "replace-operator-new"))]
    let code = 0..0;
    code.contains(&address)
}
