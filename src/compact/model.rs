//! An arena run in step with a plain list of blocks, for the property tests and the fuzzer.

use core::ptr::NonNull;

use super::{CompactError, RawArena};

const GUARD_LEN: usize = 8;
const GUARD: u8 = 0xa5;

#[derive(Clone, Copy)]
struct Span {
    start: usize,
    total: usize,
    /// The byte that fills the payload; `None` for a free block.
    fill: Option<u8>,
}

impl Span {
    /// Spelt out from the format's description, sharing nothing with the code under test.
    fn header(self) -> Vec<u8> {
        let first = (self.total % 64 * 4) as u8 + u8::from(self.fill.is_some());
        if self.total < 64 { vec![first] } else { vec![first + 2, (self.total / 64) as u8] }
    }

    fn payload(self) -> usize {
        self.start + self.header().len()
    }

    fn end(self) -> usize {
        self.start + self.total
    }
}

/// Panics as soon as the arena's answer, or any byte of its buffer, differs from the model's.
pub struct ModelledArena {
    arena: RawArena,
    /// The buffer, between two guards.
    memory: Vec<u8>,
    spans: Vec<Span>,
}

impl ModelledArena {
    pub fn new(len: usize) -> Self {
        let mut memory = vec![GUARD; len + 2 * GUARD_LEN];
        let buffer = NonNull::new(memory.as_mut_ptr().wrapping_add(GUARD_LEN)).unwrap();
        // SAFETY: the vector is never resized, and lives as long as the arena.
        let arena = unsafe { RawArena::new(buffer, len) }.unwrap();
        let this = Self { arena, memory, spans: vec![Span { start: 0, total: len, fill: None }] };
        this.compare();
        this
    }

    pub fn bytes(&self) -> &[u8] {
        &self.memory[GUARD_LEN..self.memory.len() - GUARD_LEN]
    }

    /// The payload offsets of the blocks in use.
    pub fn live(&self) -> Vec<usize> {
        self.spans.iter().filter(|span| span.fill.is_some()).map(|span| span.payload()).collect()
    }

    /// Allocates and fills a block, and returns its payload's offset.
    pub fn alloc(&mut self, size: usize, fill: u8) -> Option<usize> {
        let expected = self.model_alloc(size, fill);
        let payload = self.arena.alloc(size);
        assert_eq!(payload.map(|payload| self.offset_of(payload)), expected, "alloc({size})");
        if let Some(payload) = payload {
            // SAFETY: the model agrees that these bytes are in the buffer.
            unsafe { payload.write_bytes(fill, size) };
        }
        self.compare();
        expected
    }

    /// Frees any address, given as a wrapping offset from the buffer.
    pub fn free(&mut self, offset: usize) -> Result<(), CompactError> {
        let expected = self.model_free(offset);
        let before = expected.is_err().then(|| self.state());
        let address = self.address_of(offset);
        assert_eq!(self.arena.free(address), expected, "free({offset})");
        assert!(before.is_none_or(|before| before == self.state()), "a refusal changed the arena");
        self.compare();
        expected
    }

    /// Overwrites bytes at random, as a buggy program would, and keeps calling. The answers are
    /// then unspecified, but each call must return and stay inside the buffer.
    pub fn survive(mut self, damage: impl IntoIterator<Item = (usize, u8)>) {
        let len = self.bytes().len();
        let mut payloads = self.live();
        for (place, byte) in damage {
            let header = self.spans[place % self.spans.len()].start;
            // SAFETY: the offset is inside the buffer.
            unsafe { self.address_of((header + place % 2) % len).write(byte) };
            let size = usize::from(byte);
            if let Some(payload) = self.arena.alloc(size) {
                payloads.push(self.offset_of(payload));
                assert!(self.offset_of(payload) + size <= len);
            }
            let victim = payloads.get(place % (payloads.len() + 1)).unwrap_or(&place);
            let address = self.address_of(*victim);
            let _ = self.arena.free(address);
            self.check_guards();
        }
    }

    fn model_alloc(&mut self, size: usize, fill: u8) -> Option<usize> {
        let total = size.checked_add(if size <= 62 { 1 } else { 2 }).filter(|_| size > 0)?;
        let at = self.spans.iter().position(|span| span.fill.is_none() && span.total >= total)?;
        let free = self.spans[at];
        self.spans[at] = Span { start: free.start, total, fill: Some(fill) };
        if free.total > total {
            let rest = Span { start: free.start + total, total: free.total - total, fill: None };
            self.spans.insert(at + 1, rest);
        }
        Some(self.spans[at].payload())
    }

    fn model_free(&mut self, offset: usize) -> Result<(), CompactError> {
        match self.spans.iter_mut().find(|span| offset < span.end()) {
            None => return Err(CompactError::ForeignPointer),
            Some(Span { fill: None, .. }) => return Err(CompactError::DoubleFree),
            Some(span) if span.payload() != offset => return Err(CompactError::InteriorPointer),
            Some(span) => span.fill = None,
        }
        self.spans.dedup_by(|right, left| {
            let merge = left.fill.is_none() && right.fill.is_none();
            left.total += if merge { right.total } else { 0 };
            merge
        });
        Ok(())
    }

    fn compare(&self) {
        for span in &self.spans {
            let header = &self.bytes()[span.start..span.payload()];
            assert_eq!(header, span.header(), "header at {}", span.start);
            if let Some(fill) = span.fill {
                let payload = &self.bytes()[span.payload()..span.end()];
                assert!(payload == vec![fill; payload.len()], "payload at {}", span.payload());
            }
        }
        self.check_guards();
    }

    fn check_guards(&self) {
        assert_eq!(self.memory.first_chunk(), Some(&[GUARD; GUARD_LEN]));
        assert_eq!(self.memory.last_chunk(), Some(&[GUARD; GUARD_LEN]));
    }

    fn state(&self) -> (Vec<u8>, String) {
        (self.memory.clone(), format!("{:?}", self.arena))
    }

    fn offset_of(&self, payload: NonNull<u8>) -> usize {
        payload.addr().get() - self.bytes().as_ptr().addr()
    }

    fn address_of(&mut self, offset: usize) -> *mut u8 {
        self.memory.as_mut_ptr().wrapping_add(GUARD_LEN).wrapping_add(offset)
    }
}
