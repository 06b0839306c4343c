//! What the live blocks are, for want of the stacks that allocated them. None of their bytes are kept.

use std::{cmp::Reverse, collections::BTreeMap, ops::Range};

use serde::Serialize;

use super::{
    classes::Classes,
    heap::Heap,
    modules::Module,
    target::{PAGE, Span, Target, Window, field, length},
};

/// A longer block is judged piece by piece.
const PIECE: u64 = PAGE;
/// So much of a piece decides whether it is text, which comes in runs of at least so many bytes.
const SAMPLE: usize = 128;
const SHORTEST_RUN: usize = 8;
const READ_AHEAD: u64 = 64 << 10;
/// Only so many sizes and classes are listed.
const MOST_ROWS: usize = 100;

/// Each live byte is of exactly one of the five kinds.
#[derive(Default, Serialize)]
pub struct Contents {
    pub object_bytes: u64,
    pub text_bytes: u64,
    pub zero_bytes: u64,
    pub other_bytes: u64,
    /// In swap, or not in the core file.
    pub unread_bytes: u64,
    /// Most bytes first, like the classes.
    pub sizes: Vec<Size>,
    pub classes: Vec<Class>,
}

#[derive(Serialize)]
pub struct Size {
    pub size: u64,
    #[serde(flatten)]
    pub tally: Tally,
}

#[derive(Serialize)]
pub struct Class {
    pub name: String,
    #[serde(flatten)]
    pub tally: Tally,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Tally {
    pub blocks: u64,
    pub bytes: u64,
}

impl Tally {
    fn add(&mut self, blocks: u64, bytes: u64) {
        (self.blocks, self.bytes) = (self.blocks + blocks, self.bytes + bytes);
    }
}

impl Contents {
    /// `spans` are those of the heap's pages.
    pub fn gather(target: &dyn Target, modules: &[Module], heap: &Heap, spans: &[Span]) -> Self {
        let mut reader = Reader { window: Window::new(target), spans };
        let (mut this, mut classes) = (Self::default(), Classes::new(target, modules));
        let (mut by_size, mut by_vtable) = (BTreeMap::<u64, Tally>::new(), Vec::<Tally>::new());
        heap.program_blocks(target).for_each(|block| {
            let size = length(&block);
            by_size.entry(size).or_default().add(1, size);
            let mut rest = block.clone();
            while !rest.is_empty() {
                let (bytes, piece) = reader.next(rest.clone());
                if let Piece::Data(data) = piece
                    && rest.start == block.start
                    && let Some(index) =
                        field(data, 0).and_then(|it| classes.of(u64::from_ne_bytes(it)))
                {
                    by_vtable.resize(classes.names.len(), Tally::default());
                    by_vtable[index].add(1, size);
                    this.object_bytes += size;
                    break;
                }
                *this.total_for(piece) += bytes;
                rest.start += bytes;
            }
        });
        // Several modules may each have a vtable for one class.
        let mut by_name = BTreeMap::<String, Tally>::new();
        for (name, tally) in classes.names.into_iter().zip(by_vtable) {
            by_name.entry(name).or_default().add(tally.blocks, tally.bytes);
        }
        this.sizes = largest(by_size).map(|(size, tally)| Size { size, tally }).collect();
        this.classes = largest(by_name).map(|(name, tally)| Class { name, tally }).collect();
        this
    }

    /// Those that there are, by name.
    pub fn kinds(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let kinds = [
            ("C++ objects", self.object_bytes),
            ("text", self.text_bytes),
            ("all zeros", self.zero_bytes),
            ("other data", self.other_bytes),
            ("not read", self.unread_bytes),
        ];
        kinds.into_iter().filter(|it| it.1 != 0)
    }

    pub fn bytes(&self) -> u64 {
        self.kinds().map(|it| it.1).sum()
    }

    fn total_for(&mut self, piece: Piece) -> &mut u64 {
        match piece {
            Piece::Unread => &mut self.unread_bytes,
            Piece::Untouched => &mut self.zero_bytes,
            Piece::Data(data) if [0; PIECE as usize].starts_with(data) => &mut self.zero_bytes,
            Piece::Data(data) if is_text(data) => &mut self.text_bytes,
            Piece::Data(_) => &mut self.other_bytes,
        }
    }
}

fn largest<K>(tallies: BTreeMap<K, Tally>) -> impl Iterator<Item = (K, Tally)> {
    let mut rows = Vec::from_iter(tallies);
    rows.sort_by_key(|(_, tally)| Reverse(tally.bytes));
    rows.into_iter().take(MOST_ROWS)
}

#[derive(Clone, Copy)]
enum Piece<'a> {
    Data(&'a [u8]),
    Untouched,
    Unread,
}

struct Reader<'a> {
    window: Window<'a>,
    spans: &'a [Span],
}

impl Reader<'_> {
    /// The piece with which `range` starts, and its length.
    fn next(&mut self, Range { start, end }: Range<u64>) -> (u64, Piece<'_>) {
        match self.spans.get(self.spans.partition_point(|it| it.range.end <= start)) {
            None => (end - start, Piece::Unread),
            Some(span) if span.range.start > start => {
                (end.min(span.range.start) - start, Piece::Unread)
            }
            Some(span) if span.is_untouched => (end.min(span.range.end) - start, Piece::Untouched),
            Some(span) => {
                let end = end.min(span.range.end).min(start + PIECE);
                let data = self.window.read(start..end, span.range.end.min(start + READ_AHEAD));
                (end - start, data.map_or(Piece::Unread, Piece::Data))
            }
        }
    }
}

/// Whether most of the bytes that are not zero lie in runs of printable UTF-8. A string may follow a
/// header, and be followed by whatever the block held before.
fn is_text(data: &[u8]) -> bool {
    let sample = &data[..data.len().min(SAMPLE)];
    let is_break = |byte: &u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
    let runs = sample.split(is_break).filter(|run| run.len() >= SHORTEST_RUN);
    let lengths = runs.flat_map(<[u8]>::utf8_chunks).map(|chunk| chunk.valid().len());
    let text: usize = lengths.filter(|&length| length >= SHORTEST_RUN).sum();
    text != 0 && 2 * text > sample.iter().filter(|&&byte| byte != 0).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_told_from_pointers_numbers_and_noise() {
        assert!(is_text(b"\x1c\x20\x01SELECT * FROM orders\r\n\0\0\0\x91\x7f"));
        assert!(is_text("größer als 東京".as_bytes()));
        assert!(!is_text(&0x5566_7a41_4240_u64.to_le_bytes().repeat(8)));
        assert!(!is_text(&[0xab; 64]));
        let noise: Vec<_> =
            (1..128_u32).map(|it| (it.wrapping_mul(0x9e37_79b9) >> 24) as u8).collect();
        assert!(!is_text(&noise));
    }
}
