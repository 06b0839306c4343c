//! Names the frames of a stack that was recorded as (module path, build id, file offset).
//!
//! Nothing here knows where the stack came from, and nothing is printed.

mod locate;
mod names;
mod site;

use std::{
    collections::HashMap,
    fmt::{self, Display},
    fs::File,
    path::{Path, PathBuf},
    rc::Rc,
};

use anyhow::Result;
use blazesym::symbolize::{
    CodeInfo, Input, Symbolized, Symbolizer,
    source::{Elf, Source},
};

use crate::message::{plain, printable};
use locate::Locator;
pub use locate::Search;
pub use names::Role;
pub use site::Site;

/// A program or library as the process had it mapped.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Module {
    /// Empty for code that no file holds.
    pub path: String,
    /// In hexadecimal; empty if it has none.
    pub build_id: String,
}

impl Module {
    fn file_name(&self) -> &str {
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
    source: Option<Source<'static>>,
    frames: HashMap<u64, Rc<[Frame]>>,
}

pub struct Symbols {
    locator: Locator,
    symbolizer: Symbolizer,
    modules: HashMap<Module, Opened>,
    /// Source files below it are shown relative to it.
    folder: Option<PathBuf>,
    problems: Vec<String>,
}

impl Symbols {
    pub fn new(search: &Search) -> Result<Self> {
        let locator = Locator::new(search)?;
        Ok(Self {
            symbolizer: Symbolizer::builder()
                .enable_demangling(false)
                .set_debug_dirs(Some(locator.debug_folders()))
                .build(),
            locator,
            modules: HashMap::new(),
            folder: std::env::current_dir().ok().filter(|here| here.parent().is_some()),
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
            let file = (!module.path.is_empty()).then(|| self.locator.find(module));
            let file = file.transpose().unwrap_or_else(|error| {
                let problem = format!("no symbols for {}: {}", module.path, plain(error));
                self.problems.push(printable(&problem));
                None
            });
            Opened { source: file.map(|file| Source::Elf(Elf::new(file))), frames: HashMap::new() }
        });
        let symbol = opened.source.as_ref().and_then(|source| {
            let found = self.symbolizer.symbolize_single(source, Input::FileOffset(offset));
            found.ok().and_then(Symbolized::into_sym)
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

    /// Why frames have gone unnamed so far, a line for each cause.
    pub fn problems(&self) -> Vec<String> {
        let unused = self.locator.unused().map(|file| {
            format!("{} is not a file that ran: its build id matches none", file.display())
        });
        self.problems.iter().cloned().chain(unused).collect()
    }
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
