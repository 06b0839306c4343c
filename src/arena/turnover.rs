//! Which sizes come back to an arena. Only those are worth rounding up to their class, so that a
//! cache can keep them: a heap that is being filled gets blocks of the sizes asked for.

use crate::class::{CLASSES, Class};

/// A class remembers two blocks, or so many bytes of them.
const MOST_BYTES: usize = 64 << 10;

/// For each class, how many blocks have come back and not been asked for again.
pub struct Turnover([u8; CLASSES]);

impl Turnover {
    pub const NONE: Self = Self([0; _]);

    #[inline]
    pub fn note_freed(&mut self, usable: usize) {
        if let Some(class) = Class::of(usable) {
            let count = &mut self.0[class.index()];
            *count += u8::from(
                *count < 2 || (*count < u8::MAX && usize::from(*count) * usable < MOST_BYTES),
            );
        }
    }

    pub fn count(&self, class: Class) -> usize {
        self.0[class.index()].into()
    }

    pub fn note_taken(&mut self, class: Class, blocks: usize) {
        self.0[class.index()] = self.count(class).saturating_sub(blocks) as u8;
    }
}
