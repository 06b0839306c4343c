//! Debug information that comes from debuginfod, in a file apart from the code.

use std::{
    fs::{self, File},
    os::unix::fs::symlink,
    path::Path,
};

use blazesym::symbolize::source::{self, Source};
use goblin::elf::{Elf, ProgramHeader, program_header::PT_LOAD};
use memmap2::Mmap;

use super::debuginfod::{Artifact, Debuginfod};

pub struct Separate {
    pub source: Source<'static>,
    /// Those of the file with the code. Stripping changes the other's offsets.
    segments: Vec<ProgramHeader>,
}

fn with_elf<T>(path: &Path, read: impl FnOnce(&Elf, &[u8]) -> Option<T>) -> Option<T> {
    // SAFETY: only a file that is cut meanwhile could fault, as it would in the symbolizer.
    let bytes = unsafe { Mmap::map(&File::open(path).ok()?) }.ok()?;
    read(&Elf::parse(&bytes).ok()?, &bytes)
}

fn section<'a>(elf: &Elf, bytes: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let mut headers = elf.section_headers.iter();
    bytes.get(headers.find(|it| elf.shdr_strtab.get_at(it.sh_name) == Some(name))?.file_range()?)
}

impl Separate {
    /// `None` if `code` has its own. `links` is a folder in which the symbolizer looks by build id.
    pub fn fetch(code: &Path, id: &str, servers: &mut Debuginfod, links: &Path) -> Option<Self> {
        let segments = with_elf(code, |elf, bytes| {
            section(elf, bytes, ".debug_info").is_none().then(|| elf.program_headers.clone())
        })?;
        let path = servers.fetch(id, Artifact::DebugInfo)?;
        fetch_shared_part(&path, servers, links);
        Some(Self { source: Source::Elf(source::Elf::new(path)), segments })
    }

    /// The address in the file's own terms.
    pub fn address(&self, offset: u64) -> Option<u64> {
        self.segments.iter().filter(|it| it.p_type == PT_LOAD).find_map(|it| {
            let within = offset.checked_sub(it.p_offset).filter(|&within| within < it.p_filesz)?;
            it.p_vaddr.checked_add(within)
        })
    }
}

/// Distributions move what a package's files have in common to a further one, names included.
fn fetch_shared_part(debug: &Path, servers: &mut Debuginfod, links: &Path) -> Option<()> {
    let id: String = with_elf(debug, |elf, bytes| {
        let id = section(elf, bytes, ".gnu_debugaltlink")?.splitn(2, |&byte| byte == 0).nth(1)?;
        Some(id.iter().map(|byte| format!("{byte:02x}")).collect())
    })?;
    let path = std::path::absolute(servers.fetch(&id, Artifact::DebugInfo)?).ok()?;
    let (first, rest) = id.split_at_checked(2)?;
    let folder = links.join(".build-id").join(first);
    fs::create_dir_all(&folder)
        .and_then(|()| symlink(path, folder.join(format!("{rest}.debug"))))
        .ok()
}
