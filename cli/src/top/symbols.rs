//! Turns places in modules into functions, files and lines.

use std::{
    collections::HashMap,
    fmt::{self, Display},
    path::Path,
};

use anyhow::{Result, ensure};
use blazesym::{
    helper::read_elf_build_id,
    symbolize::{
        CodeInfo, Input, Sym, Symbolized, Symbolizer,
        source::{Elf, Source},
    },
};

use super::profile::{Module, Place};

/// Code that allocates on behalf of its caller, by the start of its library's name, of its
/// source's path, or of its own name.
const RUNTIME_LIBRARIES: [&str; 6] =
    ["ld-linux", "libc.so", "libc-", "libstdc++", "libc++", "libmymalloc"];
const RUNTIME_SOURCES: [&str; 2] = ["/usr/include/c++/", "/rustc/"];
const RUNTIME_FUNCTIONS: [&str; 6] =
    ["mymalloc::", "<mymalloc::", "operator new", "std::", "alloc::", "__"];
/// Allocation functions, which a statically linked program has in its own file.
const ALLOCATORS: [&str; 11] = [
    "malloc",
    "calloc",
    "realloc",
    "reallocarray",
    "posix_memalign",
    "aligned_alloc",
    "strdup",
    "strndup",
    "memalign",
    "valloc",
    "pvalloc",
];

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Frame {
    function: Option<String>,
    /// `file:line`, or without debug information `module+offset`.
    position: String,
    pub is_runtime: bool,
}

impl Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}  {}", self.function.as_deref().unwrap_or("?"), self.position)
    }
}

pub struct Symbols<'a> {
    modules: &'a [Module],
    /// For each module, its file if that is still the one that ran.
    sources: Vec<Option<Source<'static>>>,
    symbolizer: Symbolizer,
    known: HashMap<Place, Vec<Frame>>,
}

impl<'a> Symbols<'a> {
    pub fn new(modules: &'a [Module]) -> Self {
        let source = |module: &Module| match verify(module) {
            Ok(()) => Some(Source::Elf(Elf::new(&module.path))),
            Err(error) => {
                eprintln!("mymalloc: no symbols for {}: {error}", module.path);
                None
            }
        };
        let sources = modules.iter().map(source).collect();
        Self { modules, sources, symbolizer: Symbolizer::new(), known: HashMap::new() }
    }

    /// The frames at a place, innermost first: more than one if calls were inlined.
    pub fn frames(&mut self, place: Place) -> Vec<Frame> {
        if !self.known.contains_key(&place) {
            self.known.insert(place, self.look_up(place));
        }
        self.known[&place].clone()
    }

    fn look_up(&self, place: Place) -> Vec<Frame> {
        let path = place.module.map_or("", |index| &self.modules[index].path);
        let module = Path::new(path).file_name().unwrap_or_default().to_string_lossy();
        let frame = |function: Option<&str>, code: Option<&CodeInfo>| {
            let position = match code.and_then(|code| Some((code.to_path(), code.line?))) {
                Some((file, line)) => format!("{}:{line}", relative(&file).display()),
                None => format!("{module}+{:#x}", place.offset),
            };
            let is_runtime = starts_with_any(&module, &RUNTIME_LIBRARIES)
                || starts_with_any(&position, &RUNTIME_SOURCES)
                || function.is_some_and(|name| {
                    ALLOCATORS.contains(&name) || starts_with_any(name, &RUNTIME_FUNCTIONS)
                });
            Frame { function: function.map(str::to_owned), position, is_runtime }
        };
        let Some(symbol) = self.symbol(place) else { return vec![frame(None, None)] };
        let inlined = symbol.inlined.iter().rev();
        inlined
            .map(|call| frame(Some(&call.name), call.code_info.as_ref()))
            .chain([frame(Some(&symbol.name), symbol.code_info.as_deref())])
            .collect()
    }

    fn symbol(&self, place: Place) -> Option<Sym<'_>> {
        let source = self.sources[place.module?].as_ref()?;
        let found = self.symbolizer.symbolize_single(source, Input::FileOffset(place.offset));
        found.ok().and_then(Symbolized::into_sym)
    }
}

/// A rebuilt file would give plausible but wrong lines.
fn verify(module: &Module) -> Result<()> {
    let build_id = read_elf_build_id(&module.path)?.unwrap_or_default();
    let hex: String = build_id.iter().map(|byte| format!("{byte:02x}")).collect();
    ensure!(
        module.build_id.is_empty() || module.build_id == hex,
        "the file has changed since the profile was written"
    );
    Ok(())
}

fn relative(file: &Path) -> &Path {
    let here = std::env::current_dir().ok().filter(|here| here.parent().is_some());
    here.and_then(|here| file.strip_prefix(here).ok()).unwrap_or(file)
}

fn starts_with_any(text: &str, prefixes: &[&str]) -> bool {
    prefixes.iter().any(|prefix| text.starts_with(prefix))
}
