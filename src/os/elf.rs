//! The dynamic symbols of a loaded object, read in place. Nothing here locks, allocates or calls
//! libc, so it works inside the first `malloc` and leaves `dlerror` alone.

use core::ffi::c_char;
use core::ops::Range;
use core::sync::atomic::{AtomicPtr, Ordering::Acquire};
use libc::Elf64_Sym;

const DT_HASH: usize = 4;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_STRSZ: usize = 10;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const DT_VERSYM: usize = 0x6fff_fff0;
const VERSYM_HIDDEN: u16 = 0x8000;
const DT_FLAGS_1: usize = 0x6fff_fffb;
const DF_1_INITFIRST: usize = 0x20;
const SHN_UNDEF: u16 = 0;
#[cfg(feature = "replace-operator-new")]
const STB_WEAK: u8 = 2;

/// A symbol's name, with its GNU hash. It holds no pointer for the loader to relocate at start-up.
#[derive(Clone, Copy)]
pub struct Name {
    /// Padded with NULs.
    text: [u8; 44],
    hash: u32,
}

impl Name {
    /// For constants: a name that is too long fails the build.
    pub const fn new(text: &str) -> Self {
        let (mut name, mut len) = (Self { text: [0; _], hash: 5381 }, 0);
        assert!(text.len() < name.text.len());
        while len < text.len() {
            name.text[len] = text.as_bytes()[len];
            name.hash = name.hash.wrapping_mul(33).wrapping_add(name.text[len] as u32);
            len += 1;
        }
        name
    }

    #[cfg(feature = "replace-operator-new")]
    pub fn text(&self) -> &core::ffi::CStr {
        core::ffi::CStr::from_bytes_until_nul(&self.text).unwrap_or_default()
    }

    /// # Safety
    /// `other` must be a C string.
    pub unsafe fn is(&self, other: *const c_char) -> bool {
        for (index, &byte) in self.text.iter().enumerate() {
            // SAFETY: the comparison stops at the first NUL of either.
            let theirs = unsafe { *other.cast::<u8>().add(index) };
            if theirs != byte || byte == 0 {
                return theirs == byte;
            }
        }
        false
    }
}

/// The public start of the loader's `struct link_map`. A reference means that it is still loaded.
#[repr(C)]
pub struct Object {
    /// What the loader added to the addresses in the file.
    pub bias: usize,
    pub path: *const c_char,
    pub dynamic: *const [usize; 2],
    next: AtomicPtr<Object>,
}

impl Object {
    /// One that is on no list. None if it has no dynamic section.
    ///
    /// # Safety
    /// The segments must stay loaded at `bias` while the result is in use.
    pub unsafe fn new(bias: usize, segments: &[libc::Elf64_Phdr]) -> Option<Self> {
        let dynamic = segments.iter().find(|it| it.p_type == libc::PT_DYNAMIC)?.p_vaddr as usize;
        let dynamic = bias.wrapping_add(dynamic) as *const _;
        Some(Self { bias, path: core::ptr::null(), dynamic, next: AtomicPtr::default() })
    }

    /// # Safety
    /// The next object must not be unloaded while the result is in use.
    pub unsafe fn next(&self) -> Option<&'static Object> {
        // SAFETY: passed on to the caller.
        unsafe { self.next.load(Acquire).as_ref() }
    }

    /// The tags and values of the dynamic section.
    fn entries(&self) -> impl Iterator<Item = [usize; 2]> {
        let mut next = self.dynamic;
        core::iter::from_fn(move || {
            // SAFETY: the section is an array of those that ends in tag 0, which is never passed.
            let entry = *unsafe { next.as_ref() }.filter(|entry| entry[0] != 0)?;
            next = next.wrapping_add(1);
            Some(entry)
        })
    }

    /// The address that an entry's value stands for. A loader may have added the bias in place.
    fn locate(&self, value: usize) -> Option<usize> {
        (value != 0).then(|| if value < self.bias { value + self.bias } else { value })
    }

    fn value(&self, tag: usize) -> Option<usize> {
        self.entries().find(|entry| entry[0] == tag).map(|entry| entry[1])
    }

    pub fn asks_to_be_initialised_first(&self) -> bool {
        self.value(DT_FLAGS_1).is_some_and(|flags| flags & DF_1_INITFIRST != 0)
    }

    /// The names of its dynamic symbols, and of the libraries that it needs.
    pub fn strings(&self) -> Option<&[u8]> {
        let (start, len) = (self.locate(self.value(DT_STRTAB)?)?, self.value(DT_STRSZ)?);
        // SAFETY: the table is mapped while the object is loaded.
        Some(unsafe { core::slice::from_raw_parts(start as *const u8, len) })
    }

    /// None for a static program.
    #[inline(never)]
    pub fn symbols(&self) -> Option<Symbols> {
        let (mut values, mut gnu_hash) = ([0; DT_SYMTAB + 1], 0);
        for [tag, value] in self.entries() {
            if let Some(slot) = values.get_mut(tag) {
                *slot = value;
                if tag == DT_SYMTAB && gnu_hash != 0 && values[DT_STRTAB] != 0 {
                    break;
                }
            } else if tag == DT_GNU_HASH {
                gnu_hash = value;
            }
        }
        let (table, strings, old_hash) = (values[DT_SYMTAB], values[DT_STRTAB], values[DT_HASH]);
        Some(Symbols {
            bias: self.bias,
            table: self.locate(table)? as *mut Elf64_Sym,
            strings: self.locate(strings)? as *const c_char,
            hash: self.locate(gnu_hash).or(self.locate(old_hash))? as *const u32,
            is_gnu: gnu_hash != 0,
        })
    }

    /// The address of the object's own definition of `name`. Of several versions, the default one.
    #[inline(never)]
    pub fn find(&self, name: Name) -> Option<usize> {
        let symbols = self.symbols()?;
        let is_hidden = |&symbol: &*mut Elf64_Sym| {
            let versions = self.value(DT_VERSYM).and_then(|table| self.locate(table));
            // SAFETY: that table has an entry for each symbol.
            versions.is_some_and(|table| unsafe {
                *(table as *const u16).offset(symbol.offset_from(symbols.table)) & VERSYM_HIDDEN
                    != 0
            })
        };
        let symbol = symbols.definitions(name).min_by_key(is_hidden)?;
        // SAFETY: the entry is in the table.
        Some(self.bias.wrapping_add(unsafe { (*symbol).st_value } as usize))
    }
}

/// The library that the kernel maps into every process.
pub fn vdso() -> Option<Object> {
    // SAFETY: the entry is null, or leads to an ELF header whose program headers are mapped.
    let (start, segments) = unsafe {
        let start = libc::getauxval(libc::AT_SYSINFO_EHDR) as usize;
        let header = (start as *const libc::Elf64_Ehdr).as_ref()?;
        let first = (start + header.e_phoff as usize) as *const libc::Elf64_Phdr;
        (start, core::slice::from_raw_parts(first, header.e_phnum.into()))
    };
    let first = segments.iter().find(|it| it.p_type == libc::PT_LOAD)?.p_vaddr as usize;
    // SAFETY: it is never unmapped.
    unsafe { Object::new(start.wrapping_sub(first), segments) }
}

pub struct Symbols {
    bias: usize,
    table: *mut Elf64_Sym,
    strings: *const c_char,
    /// The GNU form: four words of header, a Bloom filter, buckets, and a hash for each symbol
    /// from the first hashed one on, odd at the end of a bucket. Only the old form's count is used.
    hash: *const u32,
    is_gnu: bool,
}

impl Symbols {
    fn word(&self, index: usize) -> usize {
        // SAFETY: every index is worked out from the table's own header and buckets.
        unsafe { *self.hash.add(index) as usize }
    }

    /// The indexes of the symbols that no bucket leads to: imports, or all in the old form.
    fn unhashed(&self) -> Range<usize> {
        0..self.word(1)
    }

    /// The indexes of the symbols that `name` may be among, if it is defined.
    fn bucket(&self, name: Name) -> Range<usize> {
        if !self.is_gnu {
            return self.unhashed();
        }
        let (count, buckets) = (self.word(0), 4 + 2 * self.word(2));
        let first = (name.hash as usize).checked_rem(count).map_or(0, |at| self.word(buckets + at));
        if first == 0 {
            return 0..0;
        }
        let hash_of = |index: usize| self.word(buckets + count + index - self.unhashed().end);
        let mut last = first;
        while hash_of(last) & 1 == 0 {
            last += 1;
        }
        // Most searches end here, with no page of the symbols or their names touched.
        let matches = (first..=last).any(|index| hash_of(index) | 1 == name.hash as usize | 1);
        if matches { first..last + 1 } else { 0..0 }
    }

    /// The entry of each version of `name`. A program that is not position-independent gives an
    /// address to a function that it only imports; that is no definition.
    pub fn definitions(&self, name: Name) -> impl Iterator<Item = *mut Elf64_Sym> {
        let symbols = self.bucket(name).map(|index| self.table.wrapping_add(index));
        // SAFETY: the indexes are within the table, whose names are within the strings.
        symbols.filter(move |&at| unsafe {
            (*at).st_shndx != SHN_UNDEF && name.is(self.strings.add((*at).st_name as usize))
        })
    }

    #[inline(never)]
    pub fn find(&self, name: Name) -> Option<usize> {
        // SAFETY: the entry is in the table.
        let value = unsafe { (*self.definitions(name).next()?).st_value };
        Some(self.bias.wrapping_add(value as usize))
    }

    pub fn imports_any(&self, names: &[Name]) -> bool {
        self.has_import(names, |_| true)
    }

    /// The same without weak imports, which the object can do without.
    #[cfg(feature = "replace-operator-new")]
    pub fn requires_any(&self, names: &[Name]) -> bool {
        self.has_import(names, |binding| binding != STB_WEAK)
    }

    fn has_import(&self, names: &[Name], counts: fn(u8) -> bool) -> bool {
        let is_wanted = |index: usize| {
            // SAFETY: the indexes are within the table, whose names are within the strings.
            unsafe {
                let symbol = self.table.add(index);
                let text = self.strings.add((*symbol).st_name as usize);
                names.iter().any(|name| name.is(text))
                    && (*symbol).st_shndx == SHN_UNDEF
                    && counts((*symbol).st_info >> 4)
            }
        };
        self.unhashed().any(is_wanted) || names.iter().any(|&name| self.bucket(name).any(is_wanted))
    }
}

/// A pointer of the given type to a symbol, if the process has it. Stable Rust cannot name a weak
/// symbol. Each may be named in one place only.
macro_rules! weak_symbol {
    ($name:ident: $type:ty) => {{
        mod slot {
            core::arch::global_asm!(
                concat!(".weak ", stringify!($name)),
                concat!(".pushsection .data.rel.ro.mymalloc_", stringify!($name), ",\"aw\""),
                ".balign 8",
                concat!(".globl mymalloc_", stringify!($name)),
                concat!(".hidden mymalloc_", stringify!($name)),
                concat!("mymalloc_", stringify!($name), ": .dc.a ", stringify!($name)),
                ".popsection",
            );
        }
        unsafe extern "C" {
            #[link_name = concat!("mymalloc_", stringify!($name))]
            safe static SLOT: Option<$type>;
        }
        SLOT
    }};
}
pub(super) use weak_symbol;

/// Defines `$name` weakly, as a jump to `$body`, with one more directive.
macro_rules! weak_function {
    ($name:ident = $body:path, $directive:literal) => {
        crate::os::elf::weak_function!($name = $body, $directive, "x86_64", "jmp");
        crate::os::elf::weak_function!($name = $body, $directive, "aarch64", "b");
    };
    ($name:ident = $body:path, $directive:literal, $architecture:literal, $jump:literal) => {
        #[cfg(target_arch = $architecture)]
        core::arch::global_asm!(
            concat!(".pushsection .text.", stringify!($name), ",\"ax\",%progbits"),
            concat!(".weak ", stringify!($name)),
            concat!(".type ", stringify!($name), ",%function"),
            $directive,
            ".p2align 2",
            concat!(stringify!($name), ": ", $jump, " {}"),
            concat!(".size ", stringify!($name), ", . - ", stringify!($name)),
            ".popsection",
            sym $body,
        );
    };
}
pub(crate) use weak_function;
