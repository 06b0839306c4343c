//! Frames whose names are in the profile: those of Python, and of code that a perf map described.

use std::path::Path;

use super::{Frame, Role};
use crate::message::printable;

/// The function of the frame that stands for those which a deep stack leaves out.
pub const GAP: &str = "...";
/// What V8 puts before a function, and then the marks for its tiers.
const JAVASCRIPT: [&str; 6] =
    ["JS:", "LazyCompile:", "Function:", "InterpretedFunction:", "Script:", "Eval:"];
const TIERS: [char; 4] = ['~', '^', '+', '*'];
const JAVA_LIBRARY: [&str; 5] = ["java.", "javax.", "jdk.", "sun.", "com.sun."];

/// A function as a runtime named it.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Script {
    pub function: String,
    /// Empty for a line of a perf map, which may have these in its text.
    pub file: String,
    /// 0 if it is not known.
    pub line: u64,
}

impl Script {
    /// Source files below `folder` are shown relative to it.
    pub fn frame(&self, folder: Option<&Path>) -> Frame {
        let parsed = self.file.is_empty().then(|| from_perf_map(&self.function));
        let (Self { function, file, line }, role) = match parsed {
            None => (self.clone(), role_of(&self.file)),
            Some(Some(parsed)) => parsed,
            Some(None) => (self.clone(), Role::Runtime),
        };
        let relative = folder.and_then(|folder| Path::new(&file).strip_prefix(folder).ok());
        let file = relative.unwrap_or(Path::new(&file)).display().to_string();
        let position = match (file.is_empty(), line) {
            _ if function == GAP => "frames left out".to_owned(),
            (true, _) => "generated code".to_owned(),
            (false, 0) => file,
            (false, line) => format!("{file}:{line}"),
        };
        Frame {
            role: if function == GAP { Role::Wrapper } else { role },
            function: Some(printable(&function).into()),
            position: printable(&position).into(),
            module: "".into(),
        }
    }
}

/// By the path of a script. Installed packages may well be the user's own.
fn role_of(file: &str) -> Role {
    let is_installed =
        ["/site-packages/", "/dist-packages/", "/gems/"].iter().any(|it| file.contains(it));
    let is_library =
        ["/lib/python3", "/lib64/python3", "/lib/ruby/"].iter().any(|it| file.contains(it));
    let is_built_in = ["<frozen ", "<internal:", "node:"].iter().any(|it| file.starts_with(it));
    if is_built_in || (is_library && !is_installed) { Role::ScriptLibrary } else { Role::Script }
}

/// `None` for a runtime's stubs and builtins.
fn from_perf_map(text: &str) -> Option<(Script, Role)> {
    javascript(text)
        .or_else(|| ruby(text))
        .map(|it| (it.clone(), role_of(&it.file)))
        .or_else(|| java(text))
}

/// Such as `JS:*get size /srv/app.js:12:5`. The line is the function's first.
fn javascript(text: &str) -> Option<Script> {
    let rest = JAVASCRIPT.iter().find_map(|it| text.strip_prefix(it))?;
    let rest = rest.trim_start_matches(TIERS).trim_start_matches('\'');
    // Both a name and a path may have spaces.
    let start = [" /", " file:", " node:"].iter().filter_map(|it| rest.find(it)).min();
    let (function, place) = rest.split_at(start.or(rest.rfind(' '))?);
    let (file, line) = without_number(without_number(place.trim_start()).0);
    let function = if function.is_empty() { "<anonymous>" } else { function }.to_owned();
    Some(Script { function, file: file.trim_start_matches("file://").to_owned(), line })
}

/// Such as `[JIT] block in load@/srv/app.rb:12`.
fn ruby(text: &str) -> Option<Script> {
    let (function, place) = text.strip_prefix("[JIT] ")?.split_once('@')?;
    let (file, line) = without_number(place);
    Some(Script { function: function.to_owned(), file: file.to_owned(), line })
}

/// Such as `void app.Cache.put(int)`.
fn java(text: &str) -> Option<(Script, Role)> {
    let (_, method) = text.split_once(' ').filter(|_| text.ends_with(')'))?;
    method.split_once('(').filter(|(name, _)| name.contains('.') && !name.contains(' '))?;
    let is_library = JAVA_LIBRARY.iter().any(|it| method.starts_with(it));
    let script = Script { function: method.to_owned(), ..Script::default() };
    Some((script, if is_library { Role::ScriptLibrary } else { Role::Script }))
}

/// Takes `:NUMBER` off the end, if it is there.
fn without_number(text: &str) -> (&str, u64) {
    text.rsplit_once(':').and_then(|(rest, it)| Some((rest, it.parse().ok()?))).unwrap_or((text, 0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_runtimes_names_are_understood() {
        use Role::*;
        for (function, file, shown, role) in [
            ("A.add", "/srv/a.py", "A.add  a.py:7", Script),
            (
                "loads",
                "/usr/lib/python3.11/json/x.py",
                "loads  /usr/lib/python3.11/json/x.py:7",
                ScriptLibrary,
            ),
            (
                "f",
                "/lib/python3.15/site-packages/x.py",
                "f  /lib/python3.15/site-packages/x.py:7",
                Script,
            ),
            ("JS:*get size /srv/my app.js:12:5", "", "get size  my app.js:12", Script),
            ("Script:~ file:///srv/a.mjs:1:1", "", "<anonymous>  a.mjs:1", Script),
            ("JS:^alloc node:buffer:395:30", "", "alloc  node:buffer:395", ScriptLibrary),
            ("[JIT] block in f@/srv/a.rb:3", "", "block in f  a.rb:3", Script),
            (
                "void app.Cache.put(int, long)",
                "",
                "app.Cache.put(int, long)  generated code",
                Script,
            ),
            ("long jdk.Unsafe.get()", "", "jdk.Unsafe.get()  generated code", ScriptLibrary),
            ("StubRoutines (1)", "", "StubRoutines (1)  generated code", Runtime),
        ] {
            let line = if file.is_empty() { 0 } else { 7 };
            let script = super::Script { function: function.into(), file: file.into(), line };
            let frame = script.frame(Some(Path::new("/srv")));
            assert_eq!((&*frame.to_string(), frame.role), (shown, role));
        }
    }
}
