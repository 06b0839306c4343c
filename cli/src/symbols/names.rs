//! Tells the frames that a programmer would recognise from those that only pass a request on.

/// By the start of the library's file name.
const RUNTIME_LIBRARIES: [&str; 9] = [
    "ld-linux",
    "ld-musl",
    "libc.so",
    "libc-",
    "libpthread",
    "libstdc++",
    "libc++",
    "libstd-",
    "libmymalloc",
];
/// By a part of the source's path. Inlined frames may have no other mark.
const RUNTIME_SOURCES: [&str; 7] = [
    "/include/c++/",
    "/include/boost/",
    "/rustc/",
    "/rust/deps/",
    "/rustlib/src/rust/library/",
    "/hashbrown-",
    "/indexmap-",
];
/// Standard libraries and general containers, by the start of the function's qualified name.
const RUNTIME_FUNCTIONS: [&str; 21] = [
    "Builtins_",
    "__",
    "_IO_",
    "_dl_",
    "operator new",
    "mymalloc::",
    "std::",
    "core::",
    "alloc::",
    "allocator_api2::",
    "hashbrown::",
    "indexmap::",
    "smallvec::",
    "dashmap::",
    "bytes::",
    "boost::container::",
    "boost::unordered::",
    "absl::",
    "llvm::SmallVector",
    "llvm::DenseMap",
    "google::protobuf::Arena",
];
/// A statically linked program has these in its own file.
const C_LIBRARY: [&str; 8] =
    ["_start", "start_thread", "clone", "clone3", "strdup", "strndup", "getdelim", "vasprintf"];
const ALLOCATORS: [&str; 9] = [
    "malloc",
    "calloc",
    "realloc",
    "reallocarray",
    "posix_memalign",
    "aligned_alloc",
    "memalign",
    "valloc",
    "pvalloc",
];
/// A name with one of these in a word is a wrapper's: `xmalloc`, `PyMem_RawCalloc`, `g_strdup`.
const WRAPPER_WORDS: [&str; 7] =
    ["malloc", "calloc", "realloc", "memalign", "strdup", "strndup", "memdup"];
/// Words that only look like those.
const OTHER_WORDS: [&str; 2] = ["prealloc", "mymalloc"];
/// "alloc" alone is no sign, since `session_alloc` says what the memory is for.
const WRAPPERS: [&str; 13] = [
    "xalloc",
    "zalloc",
    "xzalloc",
    "ngx_create_pool",
    "apr_palloc",
    "ngx_alloc",
    "ngx_palloc",
    "ngx_pnalloc",
    "l_alloc",
    "CRYPTO_zalloc",
    "g_slice_alloc",
    "PyType_GenericAlloc",
    "memory::allocate",
];
/// PostgreSQL's, by the start of the name.
const WRAPPER_FAMILIES: [&str; 4] = ["palloc", "repalloc", "AllocSet", "MemoryContextAlloc"];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub enum Role {
    /// `malloc` and its relatives.
    Allocator,
    /// The language's own libraries, and general containers.
    Runtime,
    /// A program's own name for `malloc`.
    Wrapper,
    Program,
    /// A function in the standard library of an interpreted or just-in-time compiled language.
    ScriptLibrary,
    /// Any other in such a language.
    Script,
}

impl Role {
    pub(super) fn of(module: &str, function: Option<&str>, source: &str) -> Self {
        let name = qualified_name(function.unwrap_or_default());
        let starts = |text: &str, all: &[&str]| all.iter().any(|it| text.starts_with(it));
        if ALLOCATORS.contains(&&*name) || starts(&name, &["mymalloc::", "__rust_", "__rustc::"]) {
            Self::Allocator
        } else if starts(module, &RUNTIME_LIBRARIES)
            || starts(&name, &RUNTIME_FUNCTIONS)
            || C_LIBRARY.contains(&&*name)
            || RUNTIME_SOURCES.iter().any(|part| source.contains(part))
        {
            Self::Runtime
        } else if is_wrapper(&name) {
            Self::Wrapper
        } else {
            Self::Program
        }
    }
}

fn is_wrapper(name: &str) -> bool {
    let mut words = String::new();
    let mut after_lower_case = false;
    for letter in name.rsplit("::").next().unwrap_or(name).chars() {
        if letter.is_uppercase() && after_lower_case {
            words.push('_');
        }
        after_lower_case = letter.is_lowercase();
        words.push(letter.to_ascii_lowercase());
    }
    let has = |word: &str, parts: &[&str]| parts.iter().any(|part| word.contains(part));
    WRAPPERS.contains(&name)
        || WRAPPER_FAMILIES.iter().any(|start| name.starts_with(start))
        || words.split('_').any(|word| has(word, &WRAPPER_WORDS) && !has(word, &OTHER_WORDS))
}

/// Only a name with a mangling prefix is read as C++. Else C's `f` would be the type `float`.
pub(super) fn demangle(symbol: &str) -> String {
    let cpp = || cpp_demangle::Symbol::new(symbol).ok()?.demangle().ok();
    let demangled = match rustc_demangle::try_demangle(symbol) {
        _ if !symbol.starts_with("_Z") && !symbol.starts_with("_R") => None,
        Ok(rust) => Some(format!("{rust:#}")),
        Err(_) => cpp(),
    };
    demangled.unwrap_or_else(|| symbol.to_owned())
}

/// The name that says whose function it is: without return type, arguments or compiler's suffix.
fn qualified_name(function: &str) -> String {
    let name = shorten(function);
    // Rust's `<Type as Trait>::method` is the type's, unless that is a parameter or built in.
    let Some(rest) = name.strip_prefix('<') else {
        return name.split('.').next().unwrap_or_default().to_owned();
    };
    let (subject, interface) = rest.split_once(" as ").unwrap_or((rest, "core::"));
    let subject = subject.trim_start_matches(['&', '*']).trim_start_matches("mut ");
    let is_path =
        subject.split('>').next().is_some_and(|it| it.contains("::") && !it.starts_with('['));
    (if is_path { subject } else { interface }).to_owned()
}

/// A demangled name without its return type and its lists of arguments and generic parameters.
pub(super) fn shorten(function: &str) -> String {
    let function = function.replace("(anonymous namespace)::", "");
    let mut short = String::new();
    let (mut rest, mut depth) = (function.as_str(), 0_usize);
    // The bracket of Rust's `<Type as Trait>` stays.
    let is_qualified = rest.starts_with('<');
    while let Some(letter) = rest.chars().next() {
        let token = &rest[..operator_length(rest).unwrap_or(letter.len_utf8())];
        rest = &rest[token.len()..];
        match token {
            "<" if is_qualified && short.is_empty() => short.push('<'),
            "<" | "(" => depth += 1,
            ">" | ")" if depth > 0 => depth -= 1,
            _ if depth > 0 => {}
            // What follows the arguments is `const` or the like, or the name of a lambda.
            " " if function[..function.len() - rest.len()].ends_with(") ") && !is_qualified => {
                rest = rest.find("::").map_or("", |scope| &rest[scope..]);
            }
            " " if !is_qualified && !short.ends_with("operator") && !rest.starts_with('<') => {
                short.clear();
            }
            _ => short.push_str(token),
        }
    }
    let short = short.replace("::::", "::");
    let short = short.trim_end_matches("::").trim();
    (if short.is_empty() { &function } else { short }).to_owned()
}

/// The length of the arrow or the C++ operator that `text` starts with, whose signs pair with none.
fn operator_length(text: &str) -> Option<usize> {
    if text.starts_with("->") {
        return Some(2);
    }
    let signs = text.strip_prefix("operator")?;
    let rest = signs.strip_prefix("()").unwrap_or(signs.trim_start_matches(['<', '>', '=', '-']));
    Some(text.len() - rest.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_mangled_names_are_demangled() {
        let symbols = ["f", "Pi", "_Z4loadi", "_ZN3app4load17h0123456789abcdefE"];
        assert_eq!(symbols.map(demangle), ["f", "Pi", "load(int)", "app::load"]);
    }

    #[test]
    fn names_lose_their_types() {
        for (full, short) in [
            ("main", "main"),
            ("void std::vector<int, A<int> >::grow<int&>(int&)", "std::vector::grow"),
            ("std::string (anonymous namespace)::title<int>(void (*)(int)) const", "title"),
            ("Log::operator<<(char const*)", "Log::operator<<"),
            ("Task::operator()() const", "Task::operator()"),
            ("operator new[](unsigned long)", "operator new[]"),
            ("run(int) const::{lambda()#1}::operator()() const", "run::{lambda#1}::operator()"),
            ("app::load::<fn() -> u8>", "app::load"),
            (
                "<app::Map<K> as core::clone::Clone>::clone",
                "<app::Map as core::clone::Clone>::clone",
            ),
        ] {
            assert_eq!(shorten(full), short);
        }
    }

    #[test]
    fn each_language_has_its_runtime_and_its_wrappers() {
        let expect = |role, names: &[&str]| {
            for name in names {
                assert_eq!(Role::of("app", Some(name), "app.c"), role, "{name}");
            }
        };
        expect(
            Role::Allocator,
            &["calloc", "<mymalloc::MyMalloc as core::alloc::GlobalAlloc>::alloc"],
        );
        expect(
            Role::Runtime,
            &[
                "void std::vector<Row>::_M_realloc_insert<Row const&>(Row const&)",
                "operator new(unsigned long)",
                "hashbrown::raw::RawTable<T,A>::reserve_rehash",
                "<alloc::vec::Vec<app::Row> as core::clone::Clone>::clone",
                "<T as alloc::string::ToString>::to_string",
                "<[app::Row]>::to_vec",
                "<hashbrown::map::HashMap<K, V>>::insert",
            ],
        );
        expect(
            Role::Wrapper,
            &["zmalloc", "ztrycalloc_usable", "sqlite3DbMallocRawNN", "xstrdup", "l_alloc.part.0"],
        );
        expect(Role::Wrapper, &["MemoryContextAllocZeroAligned", "AllocSetContextCreateInternal"]);
        expect(
            Role::Program,
            &[
                "std::vector<int> load<int>(std::string const&)",
                "<app::Row as core::clone::Clone>::clone",
                "<alloc_tests::Row>::new",
                "session_alloc",
                "itemAlloc",
                "preallocate_pool",
            ],
        );
    }
}
