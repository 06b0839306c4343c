//! Names the C++ class of an object from its vtable pointer, by the Itanium ABI.
//!
//! ```text
//! object            vtable                                   type_info
//! | pointer | ...   | offset to top | type_info | first      | vtable pointer | mangled name |
//!      `----------------------------------------^ function
//! ```

use std::collections::HashMap;

use goblin::elf::Elf;

use super::{modules::Module, target::Target};

const LONGEST_NAME: u64 = 4096;
/// A name is read in pieces, none of which crosses a page.
const PIECE: u64 = 64;
/// A heap may hold any number of pointers into modules that are no vtables.
const MOST_REMEMBERED: usize = 1 << 20;

pub struct Classes<'a> {
    target: &'a dyn Target,
    modules: &'a [Module],
    /// The index in `names` for each pointer that has been looked at.
    known: HashMap<u64, Option<usize>>,
    /// The mangled classes of each module's vtables, by the address that objects hold.
    symbols: HashMap<u64, HashMap<u64, String>>,
    pub names: Vec<String>,
}

impl<'a> Classes<'a> {
    pub fn new(target: &'a dyn Target, modules: &'a [Module]) -> Self {
        Self { target, modules, known: HashMap::new(), symbols: HashMap::new(), names: Vec::new() }
    }

    /// The index in `names` of the class of an object whose first word is `pointer`.
    pub fn of(&mut self, pointer: u64) -> Option<usize> {
        let module = self.module(pointer).filter(|_| pointer.is_multiple_of(8))?;
        if let Some(&known) = self.known.get(&pointer) {
            return known;
        }
        let index = self.mangled_name(module, pointer).map(|name| {
            self.names.push(demangle(&name));
            self.names.len() - 1
        });
        if index.is_some() || self.known.len() < MOST_REMEMBERED {
            self.known.insert(pointer, index);
        }
        index
    }

    fn module(&self, address: u64) -> Option<&'a Module> {
        let above = self.modules.partition_point(|it| it.range.start <= address);
        self.modules.get(above.checked_sub(1)?).filter(|it| it.range.contains(&address))
    }

    fn word(&self, address: u64) -> Option<u64> {
        let mut bytes = [0; 8];
        self.module(address)?.read(self.target, address, &mut bytes)?;
        Some(u64::from_ne_bytes(bytes))
    }

    fn mangled_name(&mut self, module: &Module, vtable: u64) -> Option<String> {
        // Only a base within a larger object has an offset.
        self.word(vtable.checked_sub(16)?).filter(|&offset| offset == 0)?;
        match self.word(vtable - 8)? {
            // Built with -fno-rtti.
            0 => {
                let read = || vtable_symbols(self.target, module).unwrap_or_default();
                self.symbols.entry(module.range.start).or_insert_with(read).get(&vtable).cloned()
            }
            info => {
                // A type_info is itself of a class of the runtime's, which no other data would lead to.
                let kind = self.type_name(self.word(self.word(info)?.checked_sub(8)?)?)?;
                let is_class =
                    kind.starts_with("N10__cxxabiv1") && kind.ends_with("class_type_infoE");
                self.type_name(info).filter(|_| is_class)
            }
        }
    }

    fn type_name(&self, info: u64) -> Option<String> {
        let start = self.word(info.checked_add(8)?)?;
        let (module, mut name) = (self.module(start)?, Vec::new());
        while (name.len() as u64) < LONGEST_NAME {
            let address = start + name.len() as u64;
            let piece = &mut [0; PIECE as usize][(address % PIECE) as usize..];
            module.read(self.target, address, piece)?;
            name.extend(piece.iter().take_while(|&&byte| byte != 0));
            if piece.contains(&0) {
                // GCC marks the name of a class that is local to its file.
                return Some(str::from_utf8(&name).ok()?.trim_start_matches('*').to_owned());
            }
        }
        None
    }
}

fn vtable_symbols(target: &dyn Target, module: &Module) -> Option<HashMap<u64, String>> {
    let elf = Elf::parse(module.file(target)?).ok()?;
    let all = elf.syms.iter().map(|it| (it, &elf.strtab));
    let all = all.chain(elf.dynsyms.iter().map(|it| (it, &elf.dynstrtab)));
    let vtables = all.filter_map(|(symbol, names)| {
        let class = names.get_at(symbol.st_name)?.strip_prefix("_ZTV")?;
        Some((module.bias.wrapping_add(symbol.st_value).wrapping_add(16), class.to_owned()))
    });
    Some(vtables.collect())
}

fn demangle(class: &str) -> String {
    let symbol = cpp_demangle::Symbol::new(class).ok();
    symbol.and_then(|it| it.demangle().ok()).unwrap_or_else(|| class.to_owned())
}
