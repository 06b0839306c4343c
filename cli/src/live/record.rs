//! The record that the checker keeps before each block, as in `src/check/padded.rs`.

use std::ops::Range;

use anyhow::Result;

use super::{
    layout::Layout,
    target::{self, Target},
};

/// The values of the option `check` from which every block has a record.
const FULL: u8 = 2;
const FREED: u64 = 1 << 40;
pub const BYTES: u64 = 16;

pub fn are_kept(target: &dyn Target, layout: &Layout) -> Result<bool> {
    let Some(facts) = &layout.leak_facts else { return Ok(false) };
    Ok(target.byte(facts.leaks.0)? != 0 || target.byte(layout.check.0)? >= FULL)
}

/// The program's bytes in the block over `outer`, and their origin or 0. None if it is in quarantine.
/// One whose record is damaged is taken whole.
#[inline(always)]
pub fn unwrap(outer: Range<u64>, [origin, shape]: [u64; 2]) -> Option<(Range<u64>, u64)> {
    let (offset, slack) = (1_u64 << (shape >> 32 & 63), shape & u64::from(u32::MAX));
    let is_whole = shape & !(2 * FREED - 1) == seal(outer.start, origin, shape)
        && offset + slack <= target::length(&outer);
    match is_whole {
        true if shape & FREED != 0 => None,
        true => Some((outer.start + offset..outer.end - slack, origin)),
        false => Some((outer, 0)),
    }
}

/// Where the program's bytes start, if a record lies at `outer`.
pub fn bytes_after(target: &dyn Target, outer: u64) -> Option<u64> {
    let words = [target.word(outer).ok()?, target.word(outer.checked_add(8)?).ok()?];
    unwrap(outer..target::ADDRESS_LIMIT, words).map(|(bytes, _)| bytes.start)
}

fn seal(start: u64, origin: u64, shape: u64) -> u64 {
    let mix =
        |sum: u64, word: u64| (sum.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mix(mix(start, origin), shape & (FREED - 1)) | 1 << 63) & !(2 * FREED - 1)
}
