//! Whether a preloaded allocator will reach a program.

use std::{
    collections::HashSet,
    ffi::{CString, OsStr},
    fs::File,
    io::Read,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
    ptr,
};

use anyhow::{Result, bail};

use super::{Binary, CLibrary, find_installed};

/// The kernel's limits on a `#!` line and on scripts that interpret scripts.
const SHEBANG_BYTES: u64 = 256;
const SHEBANG_DEPTH: usize = 4;

/// The executable that a command starts: for a script, its interpreter.
pub struct Program {
    path: PathBuf,
    /// `None` when it cannot be read as ELF, which does not mean that it cannot run.
    binary: Option<Binary>,
}

impl Program {
    pub fn find(command: &OsStr) -> Option<Self> {
        let mut path = which::which(command).ok()?;
        for _ in 0..SHEBANG_DEPTH {
            let Some(interpreter) = interpreter_of(&path) else { break };
            path = interpreter;
        }
        Some(Self { binary: Binary::read(&path).ok(), path })
    }

    /// A sentence on why preloading has no effect on this program, if it has none.
    pub fn preload_obstacle(&self) -> Option<String> {
        let reason = privilege_gained(&self.path).or_else(|| match self.binary.as_ref()? {
            Binary { is_native: false, .. } => Some("is built for another processor"),
            Binary { has_loader: false, is_library: false, .. } => Some("is statically linked"),
            Binary { defines_malloc: true, .. } => Some("defines its own malloc"),
            _ => None,
        })?;
        Some(format!("{} {reason}, so preloading cannot change its allocator", self.path.display()))
    }

    /// For a file that cannot be read, the one that this command was built for.
    pub fn c_library(&self) -> CLibrary {
        let own = if cfg!(target_env = "musl") { CLibrary::Musl } else { CLibrary::Glibc };
        self.binary.as_ref().and_then(|binary| binary.c_library).unwrap_or(own)
    }

    /// With a library that was built for another C library, the program would not start.
    pub fn check_fit(&self, library: &Path) -> Result<()> {
        let wanted = self.binary.as_ref().and_then(|binary| binary.c_library);
        match Binary::read(library).ok().and_then(|binary| binary.c_library).zip(wanted) {
            Some((given, wanted)) if given != wanted => bail!(
                "{} is built for {}, but {} for {}",
                library.display(),
                given.name(),
                self.path.display(),
                wanted.name()
            ),
            _ => Ok(()),
        }
    }

    /// Whether it has a copy of mymalloc that reads the variables, preloaded or not.
    pub fn contains_mymalloc(&self) -> bool {
        self.binary.as_ref().is_some_and(|binary| binary.contains_mymalloc)
            && privilege_gained(&self.path).is_none()
    }

    /// A call such as `mallocx` that the program or one of its installed libraries needs, and that
    /// `allocator` lacks.
    pub fn call_missing_from(&self, allocator: Option<&Path>) -> Option<&'static str> {
        let binary = self.binary.as_ref()?;
        let (mut calls, mut names) = (binary.needed_calls.clone(), binary.needed_libraries.clone());
        let mut seen = HashSet::new();
        while let Some(name) = names.pop() {
            let path = find_installed(&name).filter(|_| seen.insert(name));
            if let Some(library) = path.and_then(|path| Binary::read(&path).ok()) {
                calls.extend(library.needed_calls);
                names.extend(library.needed_libraries);
            }
        }
        let allocator = allocator.and_then(|path| Binary::read(path).ok());
        let defined = allocator.map(|it| it.defined_calls).unwrap_or_default();
        calls.into_iter().find(|call| !defined.contains(call))
    }

    /// Whether it is linked to an allocator library, as Debian's redis-server is to jemalloc.
    pub fn links_an_allocator(&self) -> bool {
        let mut libraries = self.binary.iter().flat_map(|binary| &binary.needed_libraries);
        libraries.any(|name| name.contains("malloc"))
    }
}

fn interpreter_of(script: &Path) -> Option<PathBuf> {
    let mut start = Vec::new();
    File::open(script).ok()?.take(SHEBANG_BYTES).read_to_end(&mut start).ok()?;
    let line = start.strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
    let word = line.split(u8::is_ascii_whitespace).find(|word| !word.is_empty())?;
    Some(OsStr::from_bytes(word).into())
}

/// The loader ignores `LD_PRELOAD` when starting a program changes who the process is.
fn privilege_gained(path: &Path) -> Option<&'static str> {
    let file = path.metadata().ok()?;
    // SAFETY: these calls take nothing and cannot fail.
    let (user, group) = unsafe { (libc::getuid(), libc::getgid()) };
    if file.mode() & libc::S_ISUID != 0 && file.uid() != user {
        Some("is setuid")
    } else if file.mode() & libc::S_ISGID != 0 && file.gid() != group {
        Some("is setgid")
    } else {
        (user != 0 && has_capabilities(path)).then_some("has file capabilities")
    }
}

fn has_capabilities(path: &Path) -> bool {
    CString::new(path.as_os_str().as_bytes()).is_ok_and(|path| {
        // SAFETY: both strings end in NUL, and with a size of zero nothing is written.
        unsafe {
            libc::getxattr(path.as_ptr(), c"security.capability".as_ptr(), ptr::null_mut(), 0) > 0
        }
    })
}
