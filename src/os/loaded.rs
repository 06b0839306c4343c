//! Where this copy of the allocator stands among the objects that the loader has loaded.
//!
//! The loader's list starts with the program and what it loaded at start-up, in the order in which
//! symbols are looked up. Those are never unloaded, and libc is one of them, so the list can be read
//! as far as libc with no lock.

use super::elf::{Name, Object};
use super::{memory, preserving_errno};
use core::ffi::{c_char, c_int, c_void};
use core::mem::MaybeUninit;
use core::ptr;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// The start of the loader's `struct r_debug`.
#[repr(C)]
struct Rendezvous {
    version: c_int,
    first: *const Object,
}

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
    static _r_debug: Rendezvous;
    static __ehdr_start: u8;
    safe static mymalloc_dynamic_section: usize;
}

const MALLOC: Name = Name::new("malloc");
const ONLY_IN_LIBC: Name = Name::new("gnu_get_libc_version");

/// # Safety
/// The caller must stop at libc, or keep objects from being unloaded.
unsafe fn objects() -> impl Iterator<Item = &'static Object> {
    // SAFETY: the loader sets the head before any code of ours runs; the rest is the caller's.
    unsafe { core::iter::successors(_r_debug.first.as_ref(), |object| object.next()) }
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
#[cfg(feature = "replace-operator-new")]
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

/// Whether libc's own calls of `malloc` come to this copy. It needs no constructor to have run.
#[inline]
pub fn is_process_malloc() -> bool {
    const UNKNOWN: u8 = 2;
    static VERDICT: AtomicU8 = AtomicU8::new(UNKNOWN);

    #[cold]
    fn judge() -> bool {
        // SAFETY: libc defines malloc. Only a static program has no object that does.
        let first = unsafe { objects() }.find(|object| object.find(MALLOC).is_some());
        let verdict = first.map_or_else(is_in_the_program, is_own);
        VERDICT.store(verdict.into(), Relaxed);
        verdict
    }

    cfg!(feature = "replace-malloc")
        && match VERDICT.load(Relaxed) {
            UNKNOWN => judge(),
            verdict => verdict != 0,
        }
}

/// Takes the loader's lock.
fn object_at(address: *const c_void) -> Option<&'static Object> {
    const RTLD_DL_LINKMAP: c_int = 2;
    let (mut info, mut object) = (MaybeUninit::uninit(), ptr::null_mut());
    // SAFETY: both places are writable. The addresses asked about are libc's or ours, and stay.
    unsafe {
        libc::dladdr1(address, info.as_mut_ptr(), &mut object, RTLD_DL_LINKMAP);
        object.cast::<Object>().as_ref()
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
        if let Some(address) = symbols.find(name) {
            return Some((object, address));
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
    let behind = search_behind_own(ONLY_IN_LIBC).map(|(libc, _)| libc);
    // `dlmopen` gives an object a libc of its own, which is on another list.
    behind.or_else(|| object_at(libc::__errno_location as _))
}

/// Where a wrapper of libc's function `name` passes its calls. None in a static program.
pub fn wrapped(name: Name) -> Option<usize> {
    hidden_definition(name).or_else(|| libc()?.find(name))
}

/// Whether any object that is loaded now passes `test`. Takes the loader's lock.
pub fn any_object(mut test: fn(&Object) -> bool) -> bool {
    unsafe extern "C" fn locked(_: *mut libc::dl_phdr_info, _: usize, test: *mut c_void) -> c_int {
        // SAFETY: the loader unloads nothing during this call, and passes `test` through.
        if unsafe { objects().any(*test.cast::<fn(&Object) -> bool>()) } { 1 } else { -1 }
    }
    // SAFETY: `test` outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(locked), (&raw mut test).cast()) == 1 }
}

/// Makes `dlclose` leave this copy loaded. False if the loader refuses.
pub fn stay_loaded() -> bool {
    type Open = unsafe extern "C" fn(*const c_char, c_int) -> *mut c_void;
    if is_in_the_program() || own_ahead_of_libc().is_some() {
        return true;
    }
    // Naming `dlopen` would draw a warning from the linker into every static program.
    let open = wrapped(const { Name::new("dlopen") });
    open.zip(object_at(stay_loaded as _)).is_some_and(|(open, own)| {
        let flags = libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE;
        // SAFETY: this is libc's `dlopen`, given the path of an object that is loaded.
        preserving_errno(|| unsafe {
            !core::mem::transmute::<usize, Open>(open)(own.path, flags).is_null()
        })
    })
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
