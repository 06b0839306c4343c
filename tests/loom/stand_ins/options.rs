//! The default options.

pub struct Options {
    pub slabs: bool,
}

impl Options {
    pub fn profiles(&self) -> bool {
        false
    }
}

pub fn options() -> Options {
    Options { slabs: true }
}
