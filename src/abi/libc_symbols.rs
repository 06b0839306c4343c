//! Points the allocation functions in libc's own symbol table at ours.
//!
//! `RTLD_DEEPBIND`, and `dlsym` on a library's handle, search libc without passing us, and would
//! hand our blocks to libc's `free`. Rewriting the entries copies about 14 pages of libc, so it
//! waits for a sign that such a search is coming.

use crate::os::elf::{Name, Object};
use crate::os::lock::Lock;
use crate::os::{self, Errno, loaded, memory};
use core::ffi::c_int;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use libc::{Elf64_Ehdr, Elf64_Phdr};

macro_rules! names {
    ($($text:literal)*) => { &[$(Name::new($text)),*] };
}

/// Every allocation function of libc's that we export. A libc that lacks one is left without it.
pub static NAMES: &[Name] = names! {
    "malloc" "free" "calloc" "realloc" "reallocarray" "cfree" "free_sized"
    "free_aligned_sized" "memalign" "aligned_alloc" "posix_memalign" "valloc" "pvalloc"
    "malloc_usable_size" "malloc_trim" "malloc_stats" "malloc_info" "mallopt" "mallinfo"
    "mallinfo2" "__libc_malloc" "__libc_free" "__libc_calloc" "__libc_realloc"
    "__libc_reallocarray" "__libc_memalign" "__libc_valloc" "__libc_pvalloc" "__libc_mallopt"
    "__libc_mallinfo"
};

static TRIED: Lock<bool> = Lock::new(false);

/// Whether the program's calls come to us. A `malloc` ahead of ours may wrap a few functions, which it
/// finds through libc's handle, and leave the others to us.
fn serves_the_program() -> bool {
    const BASIC: &[Name] = names!("calloc" "realloc" "posix_memalign" "malloc_usable_size");
    os::is_process_malloc()
        || (BASIC.iter().any(|&name| loaded::defines_first(name))
            && !loaded::program_has_another_copy())
}

/// Rewrites all the entries or none, once, if we serve the program. Only that once can fail.
#[cold]
pub fn redirect() -> Result<(), Errno> {
    let own = serves_the_program().then(loaded::own_ahead_of_libc).flatten();
    let Some((own, libc)) = own.and_then(|own| Some((own, loaded::libc()?))) else { return Ok(()) };
    let mut tried = TRIED.lock();
    if core::mem::replace(&mut *tried, true) { Ok(()) } else { rewrite(libc, own) }
}

fn rewrite(libc: &Object, own: &Object) -> Result<(), Errno> {
    const UNKNOWN_LAYOUT: Errno = Errno(libc::ENOEXEC);
    let (theirs, ours) = libc.symbols().zip(own.symbols()).ok_or(UNKNOWN_LAYOUT)?;
    let entries =
        || NAMES.iter().flat_map(|&name| theirs.definitions(name).map(move |at| (name, at)));
    let addresses = || entries().map(|(_, at)| at as usize);
    let (first, last) = addresses().min().zip(addresses().max()).ok_or(UNKNOWN_LAYOUT)?;
    let (span, page) = (first..last + size_of::<libc::Elf64_Sym>(), memory::page_size());
    let protection = protection_of(libc, &span).ok_or(UNKNOWN_LAYOUT)?;
    let pages = span.start & !(page - 1)..span.end.next_multiple_of(page);

    // SAFETY: the pages lose no right, so other threads can go on using them.
    unsafe { os::protect(pages.clone(), protection | libc::PROT_WRITE) }?;
    for (name, entry) in entries() {
        if let Some(address) = ours.find(name) {
            // SAFETY: the entry is aligned and now writable. A search sees the old or the new value.
            let value = unsafe { AtomicU64::from_ptr(&raw mut (*entry).st_value) };
            value.store(address.wrapping_sub(libc.bias) as u64, Relaxed);
        }
    }
    // SAFETY: they are as the loader left them. If they stay writable, the entries still work.
    let _ = unsafe { os::protect(pages, protection) };
    Ok(())
}

/// The rights that the loader gave to the segment of libc that holds `span`.
fn protection_of(libc: &Object, span: &Range<usize>) -> Option<c_int> {
    // SAFETY: libc is linked at address 0, where its first segment maps its headers.
    let segments = unsafe {
        let header = (libc.bias as *const Elf64_Ehdr).as_ref()?;
        let first = (libc.bias + header.e_phoff as usize) as *const Elf64_Phdr;
        core::slice::from_raw_parts(first, header.e_phnum.into())
    };
    let segment = segments.iter().find(|segment| {
        let start = libc.bias + segment.p_vaddr as usize;
        segment.p_type == libc::PT_LOAD
            && start <= span.start
            && span.end <= start + segment.p_memsz as usize
    })?;
    let rights = [
        (libc::PF_R, libc::PROT_READ),
        (libc::PF_W, libc::PROT_WRITE),
        (libc::PF_X, libc::PROT_EXEC),
    ];
    Some(rights.iter().filter(|right| segment.p_flags & right.0 != 0).map(|right| right.1).sum())
}

/// For builds that do not wrap the loader's functions, where the only sign is that the program
/// could call them. Most such programs never search libc, so a failure gets no line.
pub fn redirect_if_libraries_can_be_opened() {
    const OPENERS: &[Name] = names!("dlopen" "dlmopen");
    let opens =
        |object: &Object| object.symbols().is_some_and(|symbols| symbols.imports_any(OPENERS));
    if os::is_process_malloc() && loaded::any_object(opens) {
        let _ = redirect();
    }
}

pub fn hold_for_fork() {
    TRIED.hold_for_fork();
}

pub fn release_after_fork() {
    TRIED.release_after_fork();
}
