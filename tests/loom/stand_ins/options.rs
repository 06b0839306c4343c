//! The default options.

pub struct Options {
    pub slabs: bool,
    pub profile: Unset,
}

pub struct Unset;

impl Unset {
    pub fn is_set(&self) -> bool {
        false
    }
}

pub fn options() -> Options {
    Options { slabs: true, profile: Unset }
}
