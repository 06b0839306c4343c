//! Reads the words that a target has written, at rising addresses, with few calls.

use std::ops::Range;

use crate::live::target::{self, PAGE, Target};

const WORD: u64 = 8;
const AT_ONCE: u64 = 64 << 10;

pub struct Reader<'a> {
    target: &'a dyn Target,
    /// Disjoint and rising.
    written: &'a [Range<u64>],
    held: Range<u64>,
    bytes: Vec<u8>,
    /// Of pages that were written and cannot be read.
    pub unread_bytes: u64,
}

impl<'a> Reader<'a> {
    pub fn new(target: &'a dyn Target, written: &'a [Range<u64>]) -> Self {
        Self { target, written, held: 0..0, bytes: vec![0; AT_ONCE as usize], unread_bytes: 0 }
    }

    /// Shows `visit` the address and the value of each aligned word in `range`.
    #[inline(always)]
    pub fn each_word(&mut self, range: Range<u64>, mut visit: impl FnMut(u64, u64)) {
        let (mut at, end) = (range.start.next_multiple_of(WORD), range.end / WORD * WORD);
        while at < end {
            if !self.held.contains(&at) {
                at = self.load(at..end);
                continue;
            }
            let part = at - self.held.start..end.min(self.held.end) - self.held.start;
            for word in target::words(&self.bytes[part.start as usize..part.end as usize]) {
                visit(at, word);
                at += WORD;
            }
        }
    }

    /// The words of a block, which under `strict` may start at any address.
    #[inline(always)]
    pub fn each_field(&mut self, block: Range<u64>, mut visit: impl FnMut(u64)) {
        let skew = block.start % WORD;
        if skew == 0 {
            return self.each_word(
                block,
                #[inline(always)]
                |_, word| visit(word),
            );
        }
        self.skewed_fields(block, skew).into_iter().for_each(visit);
    }

    #[cold]
    fn skewed_fields(&mut self, block: Range<u64>, skew: u64) -> Vec<u64> {
        let mut fields = Vec::new();
        self.each_pair(block.start - skew..block.end.next_multiple_of(WORD), |at, bytes| {
            if at + skew + WORD <= block.end {
                fields.extend(target::words(&bytes[skew as usize..]));
            }
        });
        fields
    }

    /// Those that are not aligned.
    pub fn each_unaligned(&mut self, range: Range<u64>, mut visit: impl FnMut(u64, u64)) {
        self.each_pair(range, |at, bytes| {
            for skew in 1..WORD {
                target::words(&bytes[skew as usize..]).for_each(|word| visit(at + skew, word));
            }
        });
    }

    /// The address and the bytes of each two aligned words in a row.
    fn each_pair(&mut self, range: Range<u64>, mut visit: impl FnMut(u64, &[u8])) {
        let mut last = (0, 0_u64);
        self.each_word(range, |at, word| {
            if last.0 + WORD == at {
                visit(last.0, [last.1.to_ne_bytes(), word.to_ne_bytes()].as_flattened());
            }
            last = (at, word);
        });
    }

    /// Returns where to go on.
    #[cold]
    fn load(&mut self, wanted: Range<u64>) -> u64 {
        let at = wanted.start;
        let next = self.written.get(self.written.partition_point(|it| it.end < at + WORD));
        let Some(written) = next.filter(|it| it.start <= at) else {
            return next.map_or(wanted.end, |it| it.start.next_multiple_of(WORD));
        };
        let page_end = (at + 1).next_multiple_of(PAGE);
        for end in [at + AT_ONCE, page_end].map(|end| end.min(written.end / WORD * WORD)) {
            if self.target.read(at, &mut self.bytes[..(end - at) as usize]).is_ok() {
                self.held = at..end;
                return at;
            }
        }
        (self.held, self.unread_bytes) = (0..0, self.unread_bytes + page_end - at);
        page_end
    }
}
