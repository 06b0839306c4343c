//! Finds the file that a module was mapped from. Any other would give plausible but wrong lines.

use std::{
    collections::{BTreeSet, HashMap},
    fs::{self, File},
    os::fd::AsRawFd,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use blazesym::helper::read_elf_build_id;
use goblin::elf::Elf;

use super::{Module, is_library};

const DEBUG_FOLDER: &str = "usr/lib/debug";

/// Where to look besides the paths that were recorded.
#[derive(clap::Args, Clone, Default)]
pub struct Search {
    /// A copy of the program or of a library, to take names from; repeatable
    #[arg(long = "binary", value_name = "FILE")]
    pub binaries: Vec<PathBuf>,
    /// A folder that holds the files of the machine or container where the program ran
    #[arg(long, value_name = "FOLDER")]
    pub sysroot: Option<PathBuf>,
    /// Files that ran, for those that have since been replaced or removed.
    #[arg(skip)]
    pub kept: Vec<PathBuf>,
}

struct Binary {
    path: PathBuf,
    build_id: String,
    /// A separate debug file has none, and serves only through the program's link to it.
    has_code: bool,
    is_used: bool,
}

pub struct Locator {
    binaries: Vec<Binary>,
    pub sysroot: Option<PathBuf>,
    kept: Vec<PathBuf>,
    pub offered: HashMap<Module, File>,
    /// If they still run, they have such files too.
    pub processes: BTreeSet<u32>,
}

impl Locator {
    pub fn new(search: &Search) -> Result<Self> {
        if let Some(root) = &search.sysroot {
            ensure!(root.is_dir(), "--sysroot {} is not a folder", root.display());
        }
        let open = |path: &PathBuf| {
            Binary::open(path).with_context(|| format!("cannot read {}", path.display()))
        };
        let binaries = search.binaries.iter().map(open).collect::<Result<_>>()?;
        let Search { sysroot, kept, .. } = search.clone();
        Ok(Self { binaries, sysroot, kept, offered: HashMap::new(), processes: BTreeSet::new() })
    }

    pub fn debug_folders(&self) -> Vec<PathBuf> {
        let roots = self.sysroot.as_deref().into_iter().chain([Path::new("/")]);
        let given = self.binaries.iter().filter_map(|it| it.path.parent()).map(Path::to_owned);
        given.chain(roots.map(|root| root.join(DEBUG_FOLDER))).collect()
    }

    pub fn find(&mut self, module: &Module) -> Result<PathBuf> {
        let mut given = None;
        for binary in self.binaries.iter_mut().filter(|binary| binary.is(module)) {
            binary.is_used = true;
            given = given.or(binary.has_code.then(|| binary.path.clone()));
        }
        let offered =
            self.offered.get(module).map(|it| format!("/proc/self/fd/{}", it.as_raw_fd()));
        if let Some(path) = given.or_else(|| verified(offered?.into(), module).ok()) {
            return Ok(path);
        }
        self.find_by_path(module).or_else(|error| self.find_replaced(module).ok_or(error))
    }

    fn find_replaced(&self, module: &Module) -> Option<PathBuf> {
        let mapped = self.processes.iter().flat_map(|pid| {
            let links = fs::read_dir(format!("/proc/{pid}/map_files")).into_iter().flatten();
            links.flatten().map(|link| link.path()).chain([format!("/proc/{pid}/exe").into()])
        });
        let has_its_name = |link: &PathBuf| {
            link.read_link().is_ok_and(|it| it.to_string_lossy().contains(module.file_name()))
        };
        let mut candidates = self.kept.iter().cloned().chain(mapped).filter(has_its_name);
        (!module.build_id.is_empty()).then_some(())?;
        candidates.find_map(|path| verified(path, module).ok())
    }

    fn find_by_path(&self, module: &Module) -> Result<PathBuf> {
        let recorded = PathBuf::from(&module.path);
        let Some(root) = &self.sysroot else { return verified(recorded, module) };
        let inside = root.join(module.path.trim_start_matches('/'));
        verified(inside, module).or_else(|error| match module.build_id.is_empty() {
            true => Err(error),
            false => verified(recorded, module).map_err(|_| error),
        })
    }

    /// The `--binary` files that no module has matched.
    pub fn unused(&self) -> impl Iterator<Item = &Path> {
        self.binaries.iter().filter(|binary| !binary.is_used).map(|binary| &*binary.path)
    }
}

impl Binary {
    fn open(path: &Path) -> Result<Self> {
        ensure!(path.metadata()?.is_file(), "it is not a file");
        let bytes = fs::read(path)?;
        let elf = Elf::parse(&bytes).ok().context("it is not an executable or a library")?;
        let mut segments = elf.program_headers.iter();
        let has_code = segments.any(|it| it.is_executable() && it.p_filesz == it.p_memsz);
        Ok(Self { path: path.to_owned(), build_id: build_id(path)?, has_code, is_used: false })
    }

    /// Without a build id to go by, a library is known by its name, and a program is trusted.
    fn is(&self, module: &Module) -> bool {
        let name = self.path.file_name().unwrap_or_default().to_string_lossy();
        match module.build_id.is_empty() {
            false => self.build_id == module.build_id,
            true if is_library(module.file_name()) => name == module.file_name(),
            true => !is_library(&name),
        }
    }
}

fn verified(path: PathBuf, module: &Module) -> Result<PathBuf> {
    const ADVICE: &str = "--binary or --sysroot can name the one that ran";
    ensure!(path.is_file(), "there is no such file here; {ADVICE}");
    let found = build_id(&path)?;
    ensure!(
        module.build_id.is_empty() || module.build_id == found,
        "the file has changed since the program ran; {ADVICE}"
    );
    Ok(path)
}

pub fn build_id(path: &Path) -> Result<String> {
    let bytes = read_elf_build_id(path)?.unwrap_or_default();
    Ok(bytes.iter().map(|byte| format!("{byte:02x}")).collect())
}
