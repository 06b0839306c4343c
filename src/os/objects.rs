//! The file that an address of code was loaded from, as the loader has it in memory. That takes no
//! descriptor and no permission, and stays true when the file on disk is replaced.

use super::elf::{Name, Object};
use super::{loaded, memory};
use core::ffi::{CStr, c_char, c_int, c_void};
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use libc::{Elf64_Ehdr, Elf64_Phdr};

/// A note that holds a build id has this type and this name, after its two lengths.
const BUILD_ID_NOTE: [[u8; 4]; 2] = [3u32.to_ne_bytes(), *b"GNU\0"];

/// One segment of code. The texts last as long as it stays loaded.
pub struct Code<'a> {
    /// Whole pages.
    pub addresses: Range<usize>,
    pub file_offset: usize,
    /// As it was given to the loader: perhaps relative, and for the program perhaps empty.
    pub name: &'a [u8],
    pub build_id: &'a [u8],
    /// `None` in a static program.
    pub object: Option<Object>,
}

impl<'a> Code<'a> {
    /// `None` for generated code. Before glibc 2.35 this takes the loader's lock, as unwinders do.
    ///
    /// # Safety
    /// Whatever is at `address` must stay loaded while the result is in use.
    pub unsafe fn at(address: usize) -> Option<Self> {
        // SAFETY: passed on to the caller.
        let Some(find) = find_object() else { return unsafe { Self::search(address) } };
        let mut found = Found::default();
        // SAFETY: there is room for glibc's whole structure.
        (unsafe { find(address, &mut found) } == 0).then_some(())?;
        // SAFETY: the loader has filled it in, and the caller keeps the object loaded.
        unsafe { found.code_at(address).or_else(|| Self::search(address)) }
    }

    /// # Safety
    /// As for [`Self::at`].
    unsafe fn search(address: usize) -> Option<Self> {
        unsafe extern "C" fn visit(
            info: *mut libc::dl_phdr_info,
            _: usize,
            wish: *mut c_void,
        ) -> c_int {
            // SAFETY: the loader passes an object with its headers, and the pair from below.
            unsafe {
                let (info, (address, code)) = (&*info, &mut *wish.cast::<(usize, Option<Code>)>());
                let segments = core::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into());
                *code = Code::among(segments, info.dlpi_addr as usize, info.dlpi_name, *address);
                code.is_some().into()
            }
        }
        let mut wish = (address, None::<Self>);
        // SAFETY: the pair outlives the call.
        unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut wish).cast()) };
        wish.1
    }

    /// # Safety
    /// The segments must be loaded at `bias`, and `name` a string or null, while the result is in use.
    unsafe fn among(
        segments: &[Elf64_Phdr],
        bias: usize,
        name: *const c_char,
        address: usize,
    ) -> Option<Self> {
        let place = |segment: &Elf64_Phdr| {
            let start = bias.wrapping_add(segment.p_vaddr as usize);
            start..start.wrapping_add(segment.p_memsz as usize)
        };
        let loads = || segments.iter().filter(|it| it.p_type == libc::PT_LOAD);
        let code = loads().find(|it| place(it).contains(&address))?;
        let is_loaded = |notes: &Range<usize>| {
            loads().map(place).any(|it| it.start <= notes.start && notes.end <= it.end)
        };
        let notes = segments.iter().filter(|it| it.p_type == libc::PT_NOTE).map(place);
        let build_id = notes.filter(is_loaded).find_map(|notes| {
            // SAFETY: they lie in a segment that is loaded.
            build_id(unsafe { core::slice::from_raw_parts(notes.start as *const u8, notes.len()) })
        });
        let (Range { start, end }, page) = (place(code), memory::page_size());
        Some(Self {
            addresses: start - start % page..end.next_multiple_of(page),
            file_offset: (code.p_offset as usize).saturating_sub(start % page),
            // SAFETY: passed on to the caller.
            name: if name.is_null() { b"" } else { unsafe { CStr::from_ptr(name) }.to_bytes() },
            build_id: build_id.unwrap_or_default(),
            // SAFETY: passed on to the caller.
            object: unsafe { Object::new(bias, segments) },
        })
    }
}

fn build_id(notes: &[u8]) -> Option<&[u8]> {
    let (words, _) = notes.as_chunks::<4>();
    let at = words.windows(3).position(|note| note[1..] == BUILD_ID_NOTE)?;
    words[at + 3..].as_flattened().get(..u32::from_ne_bytes(words[at]) as usize)
}

/// glibc's `struct dl_find_object`.
#[repr(C)]
#[derive(Default)]
struct Found {
    flags: usize,
    start: usize,
    end: usize,
    object: Option<&'static Object>,
    unread: [usize; 10],
}

impl Found {
    /// `None` unless the mapping starts with the file's headers.
    ///
    /// # Safety
    /// The object must stay loaded while the result is in use.
    unsafe fn code_at<'a>(&self, address: usize) -> Option<Code<'a>> {
        let (object, page) = (self.object?, memory::page_size());
        self.start.is_multiple_of(page).then_some(())?;
        // SAFETY: the first page is mapped.
        let header = unsafe { &*(self.start as *const Elf64_Ehdr) };
        let (offset, count) = (header.e_phoff as usize, usize::from(header.e_phnum));
        let fits = offset.saturating_add(count * size_of::<Elf64_Phdr>()) <= page;
        (header.e_ident.starts_with(b"\x7fELF") && fits && offset % 8 == 0).then_some(())?;
        // SAFETY: the headers lie in that page, and describe what the loader has mapped.
        unsafe {
            let segments = core::slice::from_raw_parts((self.start + offset) as *const _, count);
            Code::among(segments, object.bias, object.path, address)
        }
    }
}

type Find = unsafe extern "C" fn(usize, &mut Found) -> c_int;

/// glibc's `_dl_find_object`, which takes no lock.
fn find_object() -> Option<Find> {
    const UNKNOWN: usize = 1;
    static FIND: AtomicUsize = AtomicUsize::new(UNKNOWN);
    if FIND.load(Relaxed) == UNKNOWN {
        let address = loaded::hidden_definition(const { Name::new("_dl_find_object") });
        FIND.store(address.unwrap_or(0), Relaxed);
    }
    // SAFETY: it is 0, or the function of that name.
    unsafe { core::mem::transmute::<usize, Option<Find>>(FIND.load(Relaxed)) }
}
