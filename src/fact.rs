//! What a layer tells the command about its data, so that it can be read from outside the process.
//! `abi/description.rs` gathers these, and `cli/src/live/layout.rs` says what each means.

#[derive(Clone, Copy)]
pub struct Fact {
    pub name: &'static str,
    /// A pointer, because only the loader can turn an address into a number.
    pub value: *const (),
}

impl Fact {
    pub const fn number(name: &'static str, value: usize) -> Self {
        Self { name, value: core::ptr::without_provenance(value) }
    }

    /// The address `offset` bytes into a static.
    pub const fn place<T>(name: &'static str, base: *const T, offset: usize) -> Self {
        Self { name, value: base.wrapping_byte_add(offset).cast() }
    }
}
