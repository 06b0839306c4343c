//! The options that shape the heap, for those who read it from outside the process.

use super::{Check, HugePages, OPTIONS, OnError, Options};
use crate::fact::Fact;
use crate::heap::Policy;
use core::mem::offset_of;

// Each is a byte, which the command takes for an index into its list of words.
const _: () = assert!(Policy::BestFit as u8 == 1 && OnError::Warn as u8 == 1);
const _: () =
    assert!(Check::Sampled as u8 == 1 && Check::Full as u8 == 2 && Check::Strict as u8 == 3);
const _: () = assert!(HugePages::Never as u8 == 1 && HugePages::Always as u8 == 2);

pub const FACTS: &[Fact] = &[
    Fact::place("policy", OPTIONS.0.get(), offset_of!(Options, policy)),
    Fact::place("slabs", OPTIONS.0.get(), offset_of!(Options, slabs)),
    Fact::place("on_error", OPTIONS.0.get(), offset_of!(Options, on_error)),
    Fact::place("check", OPTIONS.0.get(), offset_of!(Options, check)),
    Fact::place("leaks", OPTIONS.0.get(), offset_of!(Options, leaks)),
    Fact::place("huge_pages", OPTIONS.0.get(), offset_of!(Options, huge_pages)),
    Fact::place("background_purge", OPTIONS.0.get(), offset_of!(Options, background_purge)),
];
