//! The two ends of a stack of any depth, in bounded room.

/// So many of the innermost frames are always kept.
const INNER: usize = 64;
/// Then come the outermost. If some are left out, the first of these stands for them.
const OUTER: usize = 16;
pub const MOST_FRAMES: usize = INNER + OUTER;

/// It is filled from the innermost frame on.
pub struct Ends<T> {
    /// The outer part is a ring.
    frames: [T; MOST_FRAMES],
    count: usize,
    gap: T,
}

impl<T: Copy> Ends<T> {
    #[inline(always)]
    pub fn new(gap: T) -> Self {
        Self { frames: [gap; _], count: 0, gap }
    }

    /// How many have been pushed.
    pub fn count(&self) -> usize {
        self.count
    }

    #[inline(always)]
    pub fn push(&mut self, frame: T) {
        let place = if self.count < INNER { self.count } else { INNER + self.count % OUTER };
        self.frames[place] = frame;
        self.count += 1;
    }

    /// Those that are kept so far, in no order.
    pub fn kept(&mut self) -> &mut [T] {
        &mut self.frames[..self.count.min(MOST_FRAMES)]
    }

    /// Forgets all that came after the first `count`, and the outer part, which is not the outermost.
    pub fn cut(&mut self, count: usize) {
        self.count = count.min(INNER);
        if count > INNER {
            self.push(self.gap);
        }
    }

    pub fn finish(&mut self) -> &[T] {
        if self.count > MOST_FRAMES {
            self.frames[INNER..].rotate_left(self.count % OUTER);
            (self.frames[INNER], self.count) = (self.gap, MOST_FRAMES);
        }
        self.kept()
    }
}

const _: () = assert!(INNER.is_multiple_of(OUTER));

#[cfg(test)]
mod tests {
    use super::*;

    const GAP: usize = usize::MAX;

    fn filled(depth: usize) -> Ends<usize> {
        let mut ends = Ends::new(GAP);
        (0..depth).for_each(|frame| ends.push(frame));
        ends
    }

    #[test]
    fn a_deep_stack_keeps_both_ends_in_order() {
        for depth in 0..=MOST_FRAMES {
            assert_eq!(filled(depth).finish(), Vec::from_iter(0..depth));
        }
        for depth in MOST_FRAMES + 1..200 {
            let expected = (0..INNER).chain([GAP]).chain(depth - (OUTER - 1)..depth);
            assert_eq!(filled(depth).finish(), Vec::from_iter(expected));
        }
    }

    #[test]
    fn a_stack_that_is_cut_has_no_outer_end() {
        for (count, kept, gap) in [(3, 3, None), (INNER, INNER, None), (90, INNER, Some(GAP))] {
            let mut ends = filled(100);
            ends.cut(count);
            assert_eq!(ends.finish(), Vec::from_iter((0..kept).chain(gap)));
        }
    }
}
