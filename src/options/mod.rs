//! The `MYMALLOC_` variables and glibc's, read once, at the first call.

pub mod environment;
mod facts;
mod glibc;
pub mod machine;
mod values;

pub use facts::FACTS;
pub use glibc::Setting;

use crate::heap::Policy;
use crate::os::file::Fd;
use crate::os::lock::Lock;
use crate::output::{PathTemplate, Sink};
use core::cell::UnsafeCell;
use core::ffi::c_int;
use core::fmt::{self, Write};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Release};
use glibc::GlibcSettings;
use values::{NO, YES, brief, choice, duration, limit, share, signal, size, switch, unquoted};

const PREFIX: &[u8] = b"MYMALLOC_";

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Stats {
    Off,
    Table,
    Json,
    Prometheus,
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

/// Which moment a snapshot or a profile shows.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum At {
    Exit,
    Peak,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Check {
    Basic,
    Sampled,
    Full,
    Strict,
}

pub struct Options {
    pub policy: Policy,
    pub slabs: bool,
    pub stats: Stats,
    pub on_error: OnError,
    pub check: Check,
    pub check_rate: usize,
    pub check_align: usize,
    pub supervised: bool,
    pub check_quarantine: Option<usize>,
    pub leaks: bool,
    pub limit: Option<usize>,
    pub huge_pages: HugePages,
    pub background_purge: bool,
    pub snapshot_at: At,
    pub profile_at: At,
    pub snapshot_signal: Option<c_int>,
    pub profile_interval: usize,
    pub report_every_ms: Option<u64>,
    /// Where reports go unless `output` is set.
    pub stream: Fd,
    pub glibc: GlibcSettings,
    pub check_log: PathTemplate,
    pub leaks_file: PathTemplate,
    pub output: PathTemplate,
    pub snapshot: PathTemplate,
    pub profile: PathTemplate,
    pub report_dir: PathTemplate,
}

struct Variable {
    name: &'static str,
    accepts: &'static str,
    set: fn(&mut Options, &[u8]) -> Option<()>,
}

const A_FILE: &str = "0, 1 or a file name of under 4,096 bytes";
const A_SIZE: &str = "a size such as 512K, 64M or 1.5G";
const POLICIES: &[(&[&str], Policy)] = &[
    (&["firstfit", "first", "ff"], Policy::FirstFit),
    (&["bestfit", "best", "bf"], Policy::BestFit),
];
const STATS: &[(&[&str], Stats)] = &[
    (NO, Stats::Off),
    (YES, Stats::Table),
    (&["table"], Stats::Table),
    (&["json"], Stats::Json),
    (&["prometheus", "prom"], Stats::Prometheus),
];
const ON_ERROR: &[(&[&str], OnError)] = &[(&["abort"], OnError::Abort), (&["warn"], OnError::Warn)];
const CHECKS: &[(&[&str], Check)] = &[
    (&["basic"], Check::Basic),
    (NO, Check::Basic),
    (&["sampled"], Check::Sampled),
    (&["full"], Check::Full),
    (YES, Check::Full),
    (&["strict"], Check::Strict),
];
const HUGE_PAGES: &[(&[&str], HugePages)] = &[
    (&["auto", "madvise"], HugePages::Auto),
    (NO, HugePages::Never),
    (YES, HugePages::Always),
    (&["always"], HugePages::Always),
];
const AT: &[(&[&str], At)] = &[(&["exit", "end"], At::Exit), (&["peak"], At::Peak)];
const STREAMS: &[(&[&str], Fd)] = &[(&["stderr"], Fd::STDERR), (&["stdout"], Fd::STDOUT)];

fn stream(text: &[u8]) -> Option<Fd> {
    if text == b"-" { Some(Fd::STDERR) } else { choice(text, STREAMS) }
}

/// Nobody means a switch as a file's name, unless it is one letter. `./off` is a file.
fn switch_for_path(text: &[u8]) -> Option<bool> {
    switch(text).filter(|_| !matches!(text, [b'A'..=b'z']))
}

fn set_path(path: &mut PathTemplate, text: &[u8], if_on: &str) -> Option<()> {
    match switch_for_path(text) {
        Some(false) => path.clear(),
        Some(true) => path.set(if_on.as_bytes())?,
        None if stream(text).is_some() => return None,
        None => path.set(text)?,
    }
    Some(())
}

fn set_output(options: &mut Options, text: &[u8]) -> Option<()> {
    match stream(text).or(switch_for_path(text).map(|_| Fd::STDERR)) {
        Some(stream) => {
            options.output.clear();
            options.stream = stream;
        }
        None => options.output.set(text)?,
    }
    Some(())
}

/// `mymalloc run --leaks` gives the path of the file in which it meets the processes.
fn set_leaks(options: &mut Options, text: &[u8]) -> Option<()> {
    let is_met = || text.starts_with(b"/").then(|| options.leaks_file.set(text))?.map(|()| true);
    switch(text).or_else(is_met).map(|value| options.leaks = value)
}

/// `None` inside if the value turns the option off.
fn unless_off<T>(text: &[u8], read: fn(&[u8]) -> Option<T>) -> Option<Option<T>> {
    if switch(text) == Some(false) { Some(None) } else { read(text).map(Some) }
}

#[rustfmt::skip]
const VARIABLES: &[Variable] = &[
    Variable { name: "POLICY", accepts: "first-fit or best-fit",
        set: |options, text| choice(text, POLICIES).map(|value| options.policy = value) },
    Variable { name: "SLABS", accepts: "0 or 1",
        set: |options, text| switch(text).map(|value| options.slabs = value) },
    Variable { name: "STATS", accepts: "0, 1, json or prometheus",
        set: |options, text| choice(text, STATS).map(|value| options.stats = value) },
    Variable { name: "OUTPUT", accepts: "stderr, stdout or a file name of under 4,096 bytes",
        set: set_output },
    Variable { name: "ON_ERROR", accepts: "abort or warn",
        set: |options, text| choice(text, ON_ERROR).map(|value| options.on_error = value) },
    Variable { name: "CHECK", accepts: "basic, sampled, full or strict",
        set: |options, text| choice(text, CHECKS).map(|value| options.check = value) },
    Variable { name: "CHECK_RATE", accepts: "a number of allocations such as 1000",
        set: |options, text| size(text).map(|value| options.check_rate = value) },
    Variable { name: "CHECK_ALIGN", accepts: "1, 2, 4, 8 or 16",
        set: |options, text| size(text).filter(|&value| value.is_power_of_two() && value <= 16)
            .map(|value| options.check_align = value) },
    Variable { name: "SUPERVISED", accepts: "0 or 1",
        set: |options, text| switch(text).map(|value| options.supervised = value) },
    Variable { name: "CHECK_QUARANTINE", accepts: A_SIZE,
        set: |options, text| size(text).map(|value| options.check_quarantine = Some(value)) },
    Variable { name: "CHECK_LOG", accepts: "a file name of under 4,096 bytes",
        set: |options, text| set_path(&mut options.check_log, text, "mymalloc.log") },
    Variable { name: "LEAKS", accepts: "0 or 1", set: set_leaks },
    Variable { name: "LIMIT", accepts: "none, a size such as 512K, 64M or 1.5G, or up to 100%",
        set: |options, text| limit(text).or_else(|| share(text, machine::memory).map(Some))
            .map(|value| options.limit = value) },
    Variable { name: "HUGE_PAGES", accepts: "auto, never or always",
        set: |options, text| choice(text, HUGE_PAGES).map(|value| options.huge_pages = value) },
    Variable { name: "BACKGROUND_PURGE", accepts: "0 or 1",
        set: |options, text| switch(text).map(|value| options.background_purge = value) },
    Variable { name: "SNAPSHOT", accepts: A_FILE,
        set: |options, text| set_path(&mut options.snapshot, text, "mymalloc.%p.heap") },
    Variable { name: "SNAPSHOT_AT", accepts: "exit or peak",
        set: |options, text| choice(text, AT).map(|value| options.snapshot_at = value) },
    Variable { name: "SNAPSHOT_SIGNAL", accepts: "a signal such as USR2, HUP or RTMIN+1, or its number",
        set: |options, text| unless_off(text, signal).map(|value| options.snapshot_signal = value) },
    Variable { name: "PROFILE", accepts: A_FILE,
        set: |options, text| set_path(&mut options.profile, text, "mymalloc.%p.prof") },
    Variable { name: "PROFILE_AT", accepts: "exit or peak",
        set: |options, text| choice(text, AT).map(|value| options.profile_at = value) },
    Variable { name: "PROFILE_INTERVAL", accepts: A_SIZE,
        set: |options, text| size(text).map(|value| options.profile_interval = value) },
    Variable { name: "REPORT_EVERY", accepts: "a duration such as 500ms, 10s or 5m",
        set: |options, text| unless_off(text, duration)
            .map(|value| options.report_every_ms = value.filter(|&ms| ms != 0)) },
    Variable { name: "REPORT_DIR", accepts: "a folder's name of under 4,096 bytes",
        set: |options, text| set_path(&mut options.report_dir, text, ".") },
];

impl Options {
    pub const DEFAULT: Self = Self {
        policy: Policy::FirstFit,
        slabs: true,
        stats: Stats::Off,
        on_error: OnError::Abort,
        check: Check::Basic,
        check_rate: 10_000,
        check_align: 1,
        supervised: false,
        check_quarantine: None,
        leaks: false,
        limit: None,
        huge_pages: HugePages::Auto,
        background_purge: false,
        snapshot_at: At::Exit,
        profile_at: At::Exit,
        snapshot_signal: None,
        profile_interval: 512 << 10,
        report_every_ms: None,
        stream: Fd::STDERR,
        glibc: GlibcSettings::NONE,
        check_log: PathTemplate::UNSET,
        leaks_file: PathTemplate::UNSET,
        output: PathTemplate::UNSET,
        snapshot: PathTemplate::UNSET,
        profile: PathTemplate::UNSET,
        report_dir: PathTemplate::UNSET,
    };

    /// Whether allocations are sampled.
    pub fn profiles(&self) -> bool {
        self.profile.is_set() || self.report_dir.is_set()
    }

    /// How often anything is written while the program runs. The folder does not wait to be told.
    pub fn interval_ms(&self) -> Option<u64> {
        self.report_every_ms.or(self.report_dir.is_set().then_some(5000))
    }

    /// Whether `output` holds the newest statistics and nothing else, in place of a log.
    pub fn replaces_output(&self) -> bool {
        let is_periodic = self.stats != Stats::Off && self.report_every_ms.is_some();
        self.output.is_set() && (self.stats == Stats::Prometheus || is_periodic)
    }

    /// Whether `output` is kept up to date for a collector.
    pub fn exports_metrics(&self) -> bool {
        self.stats == Stats::Prometheus && self.output.is_set() && self.report_every_ms.is_some()
    }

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
            (parts.next().unwrap_or_default(), unquoted(parts.next().unwrap_or_default()));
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
    fn switches_and_streams_are_not_file_names() {
        for value in ["0", "off", "None", "'no'", "\"\""] {
            let (options, complaints) = applied(&format!("MYMALLOC_PROFILE={value}"));
            assert!(!options.profiles() && complaints.is_empty(), "{value}");
        }
        for (value, name) in [("1", "/mymalloc.%p.prof"), ("./off", "/./off"), ("f", "/f")] {
            let options = applied(&format!("MYMALLOC_PROFILE={value}")).0;
            assert!(options.profile.as_bytes().ends_with(name.as_bytes()), "{value}");
        }
        assert!(applied("MYMALLOC_SNAPSHOT=-").1.contains("a file name"));
        for (value, stream) in [("stderr", 2), ("-", 2), ("on", 2), ("0", 2), ("STDOUT", 1)] {
            let options = applied(&format!("MYMALLOC_OUTPUT={value}")).0;
            assert_eq!((options.output.is_set(), options.stream), (false, Fd(stream)), "{value}");
        }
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
