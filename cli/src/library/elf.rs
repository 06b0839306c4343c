//! What an ELF file says about preloading.

use std::{fs::File, path::Path};

use anyhow::{Context, Result, ensure};
use goblin::elf::{
    Elf, dynamic::DF_1_PIE, header::ET_DYN, section_header::SHN_UNDEF, sym::STB_WEAK,
};
use memmap2::Mmap;

/// The calls by which a program takes memory from jemalloc or gperftools, whatever its `malloc` is.
const EXTENSIONS: [&str; 2] = ["mallocx", "tc_malloc"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CLibrary {
    Glibc,
    Musl,
}

impl CLibrary {
    pub fn name(self) -> &'static str {
        match self {
            Self::Glibc => "glibc",
            Self::Musl => "musl",
        }
    }

    /// musl's loader takes glibc's name for itself, so a program is judged by its loader.
    fn of(elf: &Elf) -> Option<Self> {
        elf.interpreter.iter().chain(&elf.libraries).find_map(|name| match *name {
            "libc.so.6" => Some(Self::Glibc),
            "libc.so" => Some(Self::Musl),
            _ => {
                (name.contains("ld-musl-") || name.starts_with("libc.musl-")).then_some(Self::Musl)
            }
        })
    }
}

pub struct Binary {
    /// The one that it is dynamically linked to.
    pub c_library: Option<CLibrary>,
    /// Built for the same processor as this command.
    pub is_native: bool,
    pub is_library: bool,
    pub has_loader: bool,
    pub defines_malloc: bool,
    /// Linked with the archive or the crate, which leave a note.
    pub contains_mymalloc: bool,
    pub needed_libraries: Vec<String>,
    /// Of [`EXTENSIONS`].
    pub needed_calls: Vec<&'static str>,
    pub defined_calls: Vec<&'static str>,
}

impl Binary {
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = map(path)?;
        let elf = Elf::parse(&bytes).ok().context("it is not a whole ELF file")?;
        let own = Elf::parse_header(&map(Path::new("/proc/self/exe"))?)?;
        let flags = elf.dynamic.as_ref().map_or(0, |dynamic| dynamic.info.flags_1);
        let calls = |is_defined: bool| {
            let symbols = elf.dynsyms.iter().filter(|it| match it.st_shndx == SHN_UNDEF as usize {
                true => !is_defined && it.st_bind() != STB_WEAK,
                false => is_defined,
            });
            let names = symbols.filter_map(|symbol| elf.dynstrtab.get_at(symbol.st_name));
            names.filter_map(|name| EXTENSIONS.into_iter().find(|&it| it == name)).collect()
        };
        Ok(Self {
            needed_calls: calls(false),
            defined_calls: calls(true),
            c_library: CLibrary::of(&elf),
            is_native: elf.header.e_machine == own.e_machine,
            is_library: elf.header.e_type == ET_DYN && flags & DF_1_PIE == 0,
            has_loader: elf.interpreter.is_some(),
            defines_malloc: elf.dynsyms.iter().any(|symbol| {
                symbol.st_shndx != SHN_UNDEF as usize
                    && elf.dynstrtab.get_at(symbol.st_name) == Some("malloc")
            }),
            contains_mymalloc: (elf.iter_note_sections(&bytes, Some(".note.mymalloc")))
                .is_some_and(|mut notes| notes.next().is_some()),
            needed_libraries: elf.libraries.iter().map(ToString::to_string).collect(),
        })
    }
}

fn map(path: &Path) -> Result<Mmap> {
    ensure!(path.metadata()?.is_file(), "it is not a file");
    let file = File::open(path)?;
    // SAFETY: the mapping is read briefly, and binaries are not rewritten while being launched.
    Ok(unsafe { Mmap::map(&file) }?)
}
