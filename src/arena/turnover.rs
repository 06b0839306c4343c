//! Which sizes come back to an arena. Only those are worth rounding up to their class, so that a
//! cache can keep them: a heap that is being filled gets blocks of the sizes asked for.

use crate::class::{CLASSES, Class, MAX_SLAB_SIZE, MAX_USABLE};
use crate::policy::placement::counts_as_turnover;

/// For each class, how many blocks have come back and not been asked for again.
pub struct Turnover {
    counts: [u8; CLASSES],
    /// Longer blocks are of no interest.
    longest: usize,
}

impl Turnover {
    pub fn new(has_caches: bool) -> Self {
        Self { counts: [0; _], longest: if has_caches { MAX_USABLE } else { 0 } }
    }

    #[inline]
    pub fn add(&mut self, usable: usize) {
        if usable <= self.longest
            && usable > MAX_SLAB_SIZE
            && let Some(class) = Class::of(usable)
        {
            let count = &mut self.counts[class.index()];
            *count += u8::from(counts_as_turnover(*count, usable));
        }
    }

    /// Whether there was one to take.
    #[inline]
    pub fn take(&mut self, class: Class) -> bool {
        let count = &mut self.counts[class.index()];
        core::mem::replace(count, count.saturating_sub(1)) != 0
    }
}
