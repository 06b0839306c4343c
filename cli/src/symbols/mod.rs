//! Names the frames of a stack that was recorded as (module path, build id, file offset).
//!
//! Nothing here knows where the stack came from, and nothing is printed.

mod debuginfod;
mod locate;
mod names;
mod scripts;
mod separate;
mod site;

use std::{
    cell::OnceCell,
    collections::HashMap,
    fmt::{self, Display},
    fs::File,
    path::{Path, PathBuf},
    rc::Rc,
};

use anyhow::Result;
use blazesym::symbolize::{
    CodeInfo, Input, Sym, Symbolized, Symbolizer,
    source::{Elf, Source},
};
use tempfile::TempDir;

use crate::message::{plain, printable};
use debuginfod::{Artifact, Debuginfod};
use locate::Locator;
pub use locate::Search;
pub use names::Role;
pub use scripts::{GAP, Script};
use separate::Separate;
pub use site::Site;

const PERF_MAP_ADVICE: &str = "some frames are in generated code, which takes a perf map to name: run \
    node with --perf-basic-prof --interpreted-frames-native-stack, ruby with --yjit-perf, or java with \
    -XX:+UnlockDiagnosticVMOptions -XX:+PreserveFramePointer -XX:+DumpPerfMapAtExit";

/// A program or library as the process had it mapped.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Module {
    /// Empty for code that no file holds.
    pub path: String,
    /// In hexadecimal; empty if it has none.
    pub build_id: String,
}

impl Module {
    pub fn file_name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }
}

fn is_library(file_name: &str) -> bool {
    file_name.ends_with(".so") || file_name.contains(".so.")
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Frame {
    pub function: Option<Rc<str>>,
    /// `file:line`, or without debug information `module+offset`.
    pub position: Rc<str>,
    /// The module's file name.
    pub module: Rc<str>,
    pub role: Role,
}

impl Frame {
    pub fn is_in_library(&self) -> bool {
        is_library(&self.module)
    }

    /// A program that contains mymalloc has its frames at the top of each stack.
    pub fn is_mymallocs(&self) -> bool {
        self.role == Role::Allocator
            || self.function.as_deref().is_some_and(|it| it.contains("mymalloc::"))
    }

    /// The function without its arguments, or failing that the position.
    pub fn short_name(&self) -> String {
        self.function.as_deref().map_or_else(|| self.position.to_string(), names::shorten)
    }
}

impl Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}  {}", self.function.as_deref().unwrap_or("?"), self.position)
    }
}

/// A module's file, if the one that ran was found, and what has been looked up in it.
struct Opened {
    file: Option<(PathBuf, Source<'static>)>,
    /// It is sought when a frame first has no line.
    separate: OnceCell<Option<Separate>>,
    frames: HashMap<u64, Rc<[Frame]>>,
}

pub struct Symbols {
    locator: Locator,
    symbolizer: Symbolizer,
    modules: HashMap<Module, Opened>,
    /// Source files below it are shown relative to it.
    folder: Option<PathBuf>,
    /// With a folder for the symbolizer, of links to files that others refer to.
    debuginfod: Option<(Debuginfod, TempDir)>,
    generated: HashMap<(Option<u32>, u64), Script>,
    has_generated_code: bool,
    problems: Vec<String>,
}

impl Symbols {
    pub fn new(search: &Search) -> Result<Self> {
        let locator = Locator::new(search)?;
        let with_links = |servers| TempDir::with_prefix("mymalloc-").map(|links| (servers, links));
        let debuginfod = Debuginfod::from_environment().map(with_links).transpose()?;
        let links = debuginfod.iter().map(|it| it.1.path().to_owned());
        Ok(Self {
            symbolizer: Symbolizer::builder()
                .enable_demangling(false)
                .set_debug_dirs(Some(locator.debug_folders().into_iter().chain(links)))
                .build(),
            locator,
            modules: HashMap::new(),
            folder: std::env::current_dir().ok().filter(|here| here.parent().is_some()),
            debuginfod,
            generated: HashMap::new(),
            has_generated_code: false,
            problems: Vec::new(),
        })
    }

    /// Lets names come from the files that a process has mapped, should it still run.
    pub fn consult(&mut self, pid: u32) {
        self.locator.processes.insert(pid);
    }

    /// Gives a module the file that a process has mapped. `open` is called only if it has none yet.
    pub fn offer(&mut self, module: &Module, open: impl FnOnce() -> Option<File>) {
        if !self.locator.offered.contains_key(module) {
            self.locator.offered.extend(open().map(|file| (module.clone(), file)));
        }
    }

    pub fn sysroot(&self) -> Option<PathBuf> {
        self.locator.sysroot.clone()
    }

    /// The frames at an offset in a module's file, innermost first: more than one if calls were
    /// inlined. The offset must lie inside the call instruction, so a return address needs 1 off.
    pub fn frames(&mut self, module: &Module, offset: u64) -> Rc<[Frame]> {
        if let Some(frames) = self.modules.get(module).and_then(|it| it.frames.get(&offset)) {
            return frames.clone();
        }
        let opened = self.modules.entry(module.clone()).or_insert_with(|| {
            let fetch = |error| {
                let servers = self.debuginfod.as_mut();
                servers
                    .and_then(|it| it.0.fetch(&module.build_id, Artifact::Executable))
                    .ok_or(error)
            };
            let file = (!module.path.is_empty()).then(|| self.locator.find(module).or_else(fetch));
            let file = file.transpose().unwrap_or_else(|error| {
                let problem = format!("no symbols for {}: {}", module.path, plain(error));
                self.problems.push(printable(&problem));
                None
            });
            let file = file.map(|file| (file.clone(), Source::Elf(Elf::new(file))));
            Opened { file, separate: OnceCell::new(), frames: HashMap::new() }
        });
        let symbol = opened.file.as_ref().and_then(|(path, source)| {
            let own = look_up(&self.symbolizer, source, Input::FileOffset(offset));
            let has_line = own.as_ref().is_some_and(|it| it.code_info.is_some());
            let fetched =
                self.debuginfod.as_mut().filter(|_| !has_line).and_then(|(servers, links)| {
                    let fetch = || Separate::fetch(path, &module.build_id, servers, links.path());
                    let separate = opened.separate.get_or_init(fetch).as_ref()?;
                    let address = Input::VirtOffset(separate.address(offset)?);
                    look_up(&self.symbolizer, &separate.source, address)
                });
            fetched.or(own)
        });
        let frame = |function, code| frame(module, offset, function, code, self.folder.as_deref());
        let frames: Rc<[Frame]> = match &symbol {
            None => [frame(None, None)].into(),
            Some(symbol) => (symbol.inlined.iter().rev())
                .map(|call| frame(Some(&*call.name), call.code_info.as_ref()))
                .chain([frame(Some(&*symbol.name), symbol.code_info.as_deref())])
                .collect(),
        };
        opened.frames.insert(offset, frames.clone());
        frames
    }

    /// A frame that no file holds, of the process `pid`. The JVM names its code only as it ends, so a
    /// name that a profile brings for an `address` serves those that are named after it too.
    pub fn generated_frame(
        &mut self,
        pid: Option<u32>,
        address: u64,
        script: Option<&Script>,
    ) -> Frame {
        let script = match script {
            Some(script) if address == 0 => Some(script),
            Some(script) => {
                Some(&*self.generated.entry((pid, address)).insert_entry(script.clone()).into_mut())
            }
            None => self.generated.get(&(pid, address)),
        };
        self.has_generated_code |= script.is_none();
        let unnamed = || frame(&Module::default(), address, None, None, None);
        script.map_or_else(unnamed, |script| script.frame(self.folder.as_deref()))
    }

    /// Why frames have gone unnamed so far, a line for each cause.
    pub fn problems(&self) -> Vec<String> {
        let unused = self.locator.unused().map(|file| {
            format!("{} is not a file that ran: its build id matches none", file.display())
        });
        let servers = self.debuginfod.iter().flat_map(|it| &it.0.problems).map(|it| printable(it));
        let advice = self.has_generated_code.then(|| PERF_MAP_ADVICE.to_owned());
        self.problems.iter().cloned().chain(servers).chain(unused).chain(advice).collect()
    }
}

fn look_up<'a>(symbolizer: &'a Symbolizer, source: &Source, at: Input<u64>) -> Option<Sym<'a>> {
    symbolizer.symbolize_single(source, at).ok().and_then(Symbolized::into_sym)
}

fn frame(
    module: &Module,
    offset: u64,
    function: Option<&str>,
    code: Option<&CodeInfo>,
    folder: Option<&Path>,
) -> Frame {
    let function = function.map(names::demangle);
    let line = code.and_then(|code| Some((code.to_path(), code.line?)));
    let position = match &line {
        Some((file, line)) => {
            let relative = folder.and_then(|folder| file.strip_prefix(folder).ok());
            format!("{}:{line}", relative.unwrap_or(file).display())
        }
        None if module.path.is_empty() => "generated code".to_owned(),
        None => format!("{}+{offset:#x}", module.file_name()),
    };
    let source = line.as_ref().map(|(file, _)| file.to_string_lossy()).unwrap_or_default();
    Frame {
        role: Role::of(module.file_name(), function.as_deref(), &source),
        function: function.map(|name| printable(&name).into()),
        position: printable(&position).into(),
        module: printable(module.file_name()).into(),
    }
}
