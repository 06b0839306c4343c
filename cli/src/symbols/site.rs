//! Picks the frames of a stack that its memory is charged to.

use std::rc::Rc;

use super::{Frame, Role};

/// By the start of their file names. They lie between every script and the allocator.
const INTERPRETERS: [&str; 4] = ["libpython", "libjvm", "libnode", "libruby"];

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Site {
    /// Innermost first. Empty if the stack could not be unwound.
    pub frames: Vec<Frame>,
    /// A library that lies between the site and the allocator: one without names, or below a script.
    pub via: Option<Rc<str>>,
}

impl Site {
    /// The first `depth` frames from the first that a programmer would recognise.
    pub fn of(stack: &[&Frame], depth: usize) -> Self {
        let start = Self::start(stack);
        let is_passed = |frame: &&&Frame| {
            frame.role == Role::Program
                && frame.is_in_library()
                && frame.module != stack[start].module
                && !INTERPRETERS.iter().any(|it| frame.module.starts_with(it))
        };
        Self {
            frames: stack[start..].iter().take(depth).map(|&frame| frame.clone()).collect(),
            via: stack[..start].iter().rfind(is_passed).map(|frame| frame.module.clone()),
        }
    }

    /// The index of the site in a stack, which has its innermost frame first.
    pub fn start(stack: &[&Frame]) -> usize {
        let first = |role| stack.iter().position(|frame| frame.role == role);
        first(Role::Script)
            .or(first(Role::ScriptLibrary))
            .unwrap_or_else(|| Self::native_start(stack))
    }

    /// The same if scripts did not count.
    pub fn native_start(stack: &[&Frame]) -> usize {
        let own = || stack.iter().enumerate().filter(|(_, frame)| frame.role == Role::Program);
        let named = own().find(|(_, frame)| frame.function.is_some());
        // A stripped program's offsets tell its sites apart; the event loop that calls it does not.
        let in_program = own().find(|(_, it)| !it.is_in_library() && !it.module.is_empty());
        let site = match (named, in_program) {
            (Some(named), Some(own)) if own.0 < named.0 && named.1.is_in_library() => Some(own),
            _ => named.or(in_program).or(own().next()),
        };
        let beyond_allocator = || stack.iter().position(|frame| frame.role != Role::Allocator);
        site.map(|(index, _)| index).or_else(beyond_allocator).unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Frames are written `module:function`, innermost first.
    fn site(stack: &str) -> String {
        let frame = |text: &str| {
            let (module, function) = text.split_once(':').unwrap();
            let function = Some(function).filter(|&name| name != "?");
            let role = Role::of(module, function, "");
            Frame {
                function: function.map(Rc::from),
                position: text.into(),
                module: module.into(),
                role,
            }
        };
        let frames: Vec<_> = stack.split_whitespace().map(frame).collect();
        let Site { frames, via } = Site::of(&frames.iter().collect::<Vec<_>>(), 1);
        let parts = frames.into_iter().map(|frame| frame.position).chain(via);
        parts.collect::<Vec<_>>().join(" via ")
    }

    #[test]
    fn a_site_is_the_first_recognisable_frame() {
        assert_eq!(site("app:? app:zmalloc app:? app:dictAdd app:main"), "app:dictAdd");
        assert_eq!(site("libz.so.1:? libz.so.1:deflateInit app:main"), "libz.so.1:deflateInit");
        assert_eq!(site("numpy.so:? python:PyObject_Call"), "python:PyObject_Call via numpy.so");
        assert_eq!(site("app:? libuv.so.1:uv_run app:?"), "app:?");
        assert_eq!(site("app:malloc libc.so.6:fopen"), "libc.so.6:fopen");
        assert_eq!(site(""), "");
    }
}
