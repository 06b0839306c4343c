//! The `MYMALLOC_` variables and glibc's, read once, at the first call.

pub mod environment;
mod glibc;
mod values;

pub use glibc::Setting;

use crate::heap::Policy;
use crate::os::lock::Lock;
use crate::output::{PathTemplate, Sink};
use core::cell::UnsafeCell;
use core::ffi::c_int;
use core::fmt::{self, Write};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Release};
use glibc::GlibcSettings;
use values::{NO, YES, brief, choice, signal, size, switch};

const PREFIX: &[u8] = b"MYMALLOC_";

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Stats {
    Off,
    Table,
    Json,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum OnError {
    Abort,
    Warn,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum HugePages {
    Auto,
    Never,
    Always,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum SnapshotAt {
    Exit,
    Peak,
}

pub struct Options {
    pub policy: Policy,
    pub slabs: bool,
    pub stats: Stats,
    pub on_error: OnError,
    pub limit: Option<usize>,
    pub huge_pages: HugePages,
    pub background_purge: bool,
    pub snapshot_at: SnapshotAt,
    pub snapshot_signal: Option<c_int>,
    pub profile_interval: usize,
    pub glibc: GlibcSettings,
    pub output: PathTemplate,
    pub snapshot: PathTemplate,
    pub profile: PathTemplate,
}

struct Variable {
    name: &'static str,
    accepts: &'static str,
    set: fn(&mut Options, &[u8]) -> Option<()>,
}

const A_PATH: &str = "a file name of under 4,096 bytes";
const A_SIZE: &str = "a size such as 512K, 64M or 1.5G";
const POLICIES: &[(&[&str], Policy)] = &[
    (&["firstfit", "first", "ff"], Policy::FirstFit),
    (&["bestfit", "best", "bf"], Policy::BestFit),
];
const STATS: &[(&[&str], Stats)] =
    &[(NO, Stats::Off), (YES, Stats::Table), (&["table"], Stats::Table), (&["json"], Stats::Json)];
const ON_ERROR: &[(&[&str], OnError)] = &[(&["abort"], OnError::Abort), (&["warn"], OnError::Warn)];
const HUGE_PAGES: &[(&[&str], HugePages)] =
    &[(&["auto"], HugePages::Auto), (NO, HugePages::Never), (YES, HugePages::Always)];
const SNAPSHOT_AT: &[(&[&str], SnapshotAt)] =
    &[(&["exit"], SnapshotAt::Exit), (&["peak"], SnapshotAt::Peak)];

#[rustfmt::skip]
const VARIABLES: &[Variable] = &[
    Variable { name: "POLICY", accepts: "first-fit or best-fit",
        set: |options, text| choice(text, POLICIES).map(|value| options.policy = value) },
    Variable { name: "SLABS", accepts: "0 or 1",
        set: |options, text| switch(text).map(|value| options.slabs = value) },
    Variable { name: "STATS", accepts: "0, 1 or json",
        set: |options, text| choice(text, STATS).map(|value| options.stats = value) },
    Variable { name: "OUTPUT", accepts: A_PATH, set: |options, text| options.output.set(text) },
    Variable { name: "ON_ERROR", accepts: "abort or warn",
        set: |options, text| choice(text, ON_ERROR).map(|value| options.on_error = value) },
    Variable { name: "LIMIT", accepts: A_SIZE,
        set: |options, text| size(text).map(|value| options.limit = Some(value)) },
    Variable { name: "HUGE_PAGES", accepts: "auto, 0 or 1",
        set: |options, text| choice(text, HUGE_PAGES).map(|value| options.huge_pages = value) },
    Variable { name: "BACKGROUND_PURGE", accepts: "0 or 1",
        set: |options, text| switch(text).map(|value| options.background_purge = value) },
    Variable { name: "SNAPSHOT", accepts: A_PATH, set: |options, text| options.snapshot.set(text) },
    Variable { name: "SNAPSHOT_AT", accepts: "exit or peak",
        set: |options, text| choice(text, SNAPSHOT_AT).map(|value| options.snapshot_at = value) },
    Variable { name: "SNAPSHOT_SIGNAL", accepts: "a signal such as USR1, USR2 or HUP, or its number",
        set: |options, text| signal(text).map(|value| options.snapshot_signal = Some(value)) },
    Variable { name: "PROFILE", accepts: A_PATH, set: |options, text| options.profile.set(text) },
    Variable { name: "PROFILE_INTERVAL", accepts: A_SIZE,
        set: |options, text| size(text).map(|value| options.profile_interval = value) },
];

impl Options {
    pub const DEFAULT: Self = Self {
        policy: Policy::FirstFit,
        slabs: true,
        stats: Stats::Off,
        on_error: OnError::Abort,
        limit: None,
        huge_pages: HugePages::Auto,
        background_purge: false,
        snapshot_at: SnapshotAt::Exit,
        snapshot_signal: None,
        profile_interval: 512 << 10,
        glibc: GlibcSettings::NONE,
        output: PathTemplate::UNSET,
        snapshot: PathTemplate::UNSET,
        profile: PathTemplate::UNSET,
    };

    /// A pad must leave room under `MYMALLOC_LIMIT` for everything else. `mallopt` takes an int.
    pub fn largest_top_pad(&self) -> usize {
        self.limit.map_or(usize::MAX, |limit| limit / 8).min(c_int::MAX as usize)
    }

    /// Applies one `NAME=value`. If it is ours but wrong, it gets a line in `complaints` instead.
    #[inline(never)]
    pub fn apply(&mut self, entry: &[u8], complaints: &mut dyn Write) -> fmt::Result {
        let Some(rest) = entry.strip_prefix(PREFIX) else {
            return self.glibc.apply(entry, complaints);
        };
        let mut parts = rest.splitn(2, |&byte| byte == b'=');
        let (name, value) =
            (parts.next().unwrap_or_default(), parts.next().unwrap_or_default().trim_ascii());
        if value.is_empty() {
            return Ok(());
        }
        let Some(variable) = VARIABLES.iter().find(|variable| variable.name.as_bytes() == name)
        else {
            write!(
                complaints,
                "mymalloc: ignoring MYMALLOC_{}: the known variables are",
                brief(name)
            )?;
            VARIABLES
                .iter()
                .try_for_each(|known| write!(complaints, " MYMALLOC_{}", known.name))?;
            return writeln!(complaints);
        };
        if (variable.set)(self, value).is_none() {
            let Variable { name, accepts, .. } = variable;
            let shown = brief(value);
            writeln!(complaints, "mymalloc: ignoring MYMALLOC_{name}={shown}: expected {accepts}")?;
        }
        Ok(())
    }
}

struct Shared(UnsafeCell<Options>);

// SAFETY: written only before `READY` is set, under `READING`, and read only after.
unsafe impl Sync for Shared {}

static OPTIONS: Shared = Shared(UnsafeCell::new(Options::DEFAULT));
static READY: AtomicBool = AtomicBool::new(false);
static READING: Lock<()> = Lock::new(());

/// The options in force.
#[inline]
pub fn options() -> &'static Options {
    if !READY.load(Acquire) {
        read_environment();
    }
    // SAFETY: nothing writes them once they are ready.
    unsafe { &*OPTIONS.0.get() }
}

#[cold]
#[inline(never)]
fn read_environment() {
    let _reading = READING.lock();
    if !READY.load(Acquire) && !crate::os::task::is_privileged() {
        // SAFETY: the lock keeps other writers out, and there are no readers yet.
        let options = unsafe { &mut *OPTIONS.0.get() };
        let mut complaints = Sink::stderr();
        environment::for_each(|entry| {
            // Spares other entries the call, and the process its code.
            if let [b'M', b'Y', b'M', ..] | [b'M', b'A', b'L', ..] | [b'G', b'L', b'I', ..] = entry
            {
                crate::hint::cold_path();
                options.apply(entry, &mut complaints).unwrap_or(());
            }
        });
        // With standard error closed there is nobody to complain to.
        let _ = complaints.finish();
    }
    READY.store(true, Release);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn applied(entry: &str) -> (Box<Options>, String) {
        let (mut options, mut complaints) = (Box::new(Options::DEFAULT), String::new());
        options.apply(entry.as_bytes(), &mut complaints).unwrap();
        (options, complaints)
    }

    #[test]
    fn policies_are_read_as_typed() {
        for text in ["best-fit", " Best_Fit ", "BESTFIT", "best", "bf", "best fit"] {
            let (options, complaints) = applied(&format!("MYMALLOC_POLICY={text}"));
            assert_eq!((options.policy, complaints.as_str()), (Policy::BestFit, ""));
        }
    }

    #[test]
    fn a_bad_value_gets_one_line_and_the_default() {
        let (options, complaints) = applied("MYMALLOC_SLABS=may\nbe");
        assert!(options.slabs);
        assert_eq!(complaints, "mymalloc: ignoring MYMALLOC_SLABS=may be: expected 0 or 1\n");
    }

    #[test]
    fn an_unknown_name_is_named() {
        let complaints = applied("MYMALLOC_POLICI=best").1;
        assert!(complaints.contains("MYMALLOC_POLICI") && complaints.contains("MYMALLOC_POLICY"));
        assert_eq!(complaints.lines().count(), 1);
    }

    #[test]
    fn empty_means_unset() {
        let (options, complaints) = applied("MYMALLOC_OUTPUT=  ");
        assert!(!options.output.is_set() && complaints.is_empty());
    }

    #[test]
    fn a_relative_path_is_anchored() {
        let expected = std::env::current_dir().unwrap().join("out.%p");
        assert_eq!(
            applied("MYMALLOC_OUTPUT=out.%p").0.output.as_bytes(),
            expected.as_os_str().as_encoded_bytes()
        );
    }
}
