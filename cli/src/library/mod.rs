//! Finding allocator libraries and preloading them.

mod cache;
mod elf;
mod program;

use std::{
    env,
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
    path::{self, Path, PathBuf},
};

use anyhow::{Context, Result, ensure};

use elf::{Binary, CLibrary};
pub use program::Program;

const FILE_NAME: &str = "libmymalloc.so";
/// Empty when the build left it out.
const EMBEDDED: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/embedded.so"));

/// The path by which to preload mymalloc: beside this command, in the library folders of its
/// prefix, the embedded copy, or installed on the system, in that order.
pub fn find() -> Result<PathBuf> {
    let command = env::current_exe().context("cannot tell where this command lies")?;
    let beside = command.parent().context("this command lies in no folder")?;
    let nearby = library_folders(beside.parent().unwrap_or(beside));
    let path = match first_file([beside.to_owned()].into_iter().chain(nearby), FILE_NAME) {
        Some(path) => path,
        None if !EMBEDDED.is_empty() => cache::unpack(FILE_NAME, EMBEDDED)?,
        None => find_installed(FILE_NAME).with_context(|| {
            format!("{FILE_NAME} is neither in {} nor installed; run `make`", beside.display())
        })?,
    };
    preloadable(&path)
}

/// Looks in `LD_LIBRARY_PATH` and the system's library folders.
pub fn find_installed(file_name: &str) -> Option<PathBuf> {
    let search_path = env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
    let named = env::split_paths(&search_path).filter(|folder| !folder.as_os_str().is_empty());
    let system = ["/usr/local", "/usr", "/"].map(Path::new).into_iter().flat_map(library_folders);
    first_file(named.chain(system), file_name)
}

fn library_folders(prefix: &Path) -> [PathBuf; 3] {
    let multiarch = format!("lib/{}-linux-gnu", env::consts::ARCH);
    [&multiarch, "lib64", "lib"].map(|folder| prefix.join(folder))
}

fn first_file(folders: impl Iterator<Item = PathBuf>, name: &str) -> Option<PathBuf> {
    folders.map(|folder| folder.join(name)).find(|path| path.is_file())
}

/// Checks that `library` can serve malloc, and gives a path to it that `LD_PRELOAD` can hold.
/// The loader would only warn about a bad one, and run the program on libc's malloc.
pub fn preloadable(library: &Path) -> Result<PathBuf> {
    let name = library.display();
    let binary = Binary::read(library).with_context(|| format!("cannot preload {name}"))?;
    ensure!(binary.is_native, "{name} is built for another processor");
    ensure!(binary.is_library, "{name} is not a shared library");
    ensure!(binary.defines_malloc, "{name} does not define malloc");
    let library = path::absolute(library)?;
    if fits_preload_list(&library) { Ok(library) } else { cache::link_to(&library) }
}

pub fn is_mymalloc(library: &Path) -> bool {
    Binary::read(library).is_ok_and(|binary| binary.contains_mymalloc)
}

/// The loader splits the list at spaces and colons and expands `$` names, with no escape.
fn fits_preload_list(path: &Path) -> bool {
    !path.as_os_str().as_bytes().iter().any(|byte| b" :$".contains(byte))
}

/// The value of `LD_PRELOAD` that puts `library` before whatever is preloaded already.
pub fn preload_list(library: impl AsRef<OsStr>) -> OsString {
    let mut list = library.as_ref().to_owned();
    if let Some(existing) = env::var_os("LD_PRELOAD").filter(|value| !value.is_empty()) {
        list.push(":");
        list.push(existing);
    }
    list
}
