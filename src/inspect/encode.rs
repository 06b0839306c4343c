//! The encoding that snapshots and profiles share.

use super::pages::{List, Pages, append};
use crate::output::Sink;

/// Takes bytes. One that can fail keeps the error for later.
pub trait Encode {
    fn bytes(&mut self, bytes: &[u8]);

    fn byte(&mut self, byte: u8) {
        self.bytes(&[byte]);
    }

    /// Unsigned LEB128.
    fn number(&mut self, mut value: usize) {
        while value >= 0x80 {
            self.byte(value as u8 | 0x80);
            value >>= 7;
        }
        self.byte(value as u8);
    }

    fn numbers(&mut self, values: &[usize]) {
        values.iter().for_each(|&value| self.number(value));
    }

    /// Bytes after their length.
    fn text(&mut self, text: &[u8]) {
        self.number(text.len());
        self.bytes(text);
    }
}

/// Counts bytes without keeping them.
pub struct Length(pub usize);

impl Encode for Length {
    fn bytes(&mut self, bytes: &[u8]) {
        self.0 += bytes.len();
    }

    fn number(&mut self, value: usize) {
        self.0 += (value | 1).ilog2() as usize / 7 + 1;
    }
}

impl Encode for Sink {
    fn bytes(&mut self, bytes: &[u8]) {
        self.write_bytes(bytes);
    }

    #[inline]
    fn byte(&mut self, byte: u8) {
        self.write_byte(byte);
    }
}

/// Keeps bytes outside the heap.
pub struct Gathered(Option<List<u8>>);

impl Gathered {
    /// `None` if `fill` gives that, or memory runs out.
    pub fn from(fill: impl FnOnce(&mut Self) -> Option<()>) -> Option<List<u8>> {
        let mut list = List::new_in(Pages);
        let mut gathered = Self(list.try_reserve(16 << 10).ok().map(|()| list));
        fill(&mut gathered).and(gathered.0)
    }
}

impl Encode for Gathered {
    fn bytes(&mut self, bytes: &[u8]) {
        self.0.take_if(|list| append(list, bytes).is_none());
    }
}

impl core::fmt::Write for Gathered {
    fn write_str(&mut self, text: &str) -> core::fmt::Result {
        self.bytes(text.as_bytes());
        Ok(())
    }
}
