//! Statistics, trimming and profiles for Rust programs.

use crate::global::MyMalloc;
use crate::inspect::{self, Moment};
use crate::options::{self, options};
use crate::process;
use core::{error, fmt};
use std::io;

/// The figures of the process's heap at one moment, from [`MyMalloc::stats`].
///
/// | `tikv_jemalloc_ctl::stats` | here |
/// |---|---|
/// | `allocated` | `live_bytes` |
/// | `active` | `live_bytes + cached_bytes` |
/// | `metadata` | `metadata_bytes` |
/// | `mapped` | `heap_bytes + mapped_bytes` |
/// | `resident` | [`MyMalloc::resident_bytes`] |
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// What the program holds, by usable size.
    pub live_bytes: usize,
    /// How many blocks that is.
    pub live_blocks: usize,
    /// Free objects in slabs and in threads' caches.
    pub cached_bytes: usize,
    /// Holes in the heap, resident or not.
    pub free_bytes: usize,
    /// All blocks of the heap, used and free.
    pub heap_bytes: usize,
    /// Large blocks in mappings of their own.
    pub mapped_bytes: usize,
    /// Headers, padding, and the tables outside the heap.
    pub metadata_bytes: usize,
    /// The most that was in used blocks, slabs and mappings at once.
    pub peak_bytes: usize,
    /// All that has been given back to the system so far.
    pub returned_bytes: usize,
    /// Running threads that have a cache.
    pub threads: usize,
    /// How many mistakes have been found in the program.
    pub mistakes: usize,
}

/// The forms that `MYMALLOC_STATS` has too.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub enum StatsFormat {
    /// A short table for people.
    Table,
    /// One line of JSON, which `mymalloc report` reads.
    Json,
    /// Prometheus's text format.
    Prometheus,
}

/// Why sampling could not be started or stopped.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub enum ProfileError {
    /// Allocations are being sampled already.
    AlreadyStarted,
    /// Allocations are not being sampled.
    NotStarted,
}

impl fmt::Display for ProfileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::AlreadyStarted => "the profile has been started already",
            Self::NotStarted => "no profile has been started",
        })
    }
}

impl error::Error for ProfileError {}

/// Each of these acts on the whole process, and may be called from any thread.
impl MyMalloc {
    /// Reads the figures as they are now. The cost does not grow with the number of blocks.
    ///
    /// ```
    /// #[global_allocator]
    /// static ALLOCATOR: mymalloc::MyMalloc = mymalloc::MyMalloc;
    ///
    /// let buffer = std::hint::black_box(vec![1_u8; 1 << 20]);
    /// let before = ALLOCATOR.stats().live_bytes;
    /// drop(buffer);
    /// assert!(ALLOCATOR.stats().live_bytes <= before - (1 << 20));
    /// ```
    pub fn stats(&self) -> Stats {
        let census = process::census();
        Stats {
            live_bytes: census.live_bytes,
            live_blocks: census.live_blocks,
            cached_bytes: census.cached_bytes,
            free_bytes: census.heap.free_bytes,
            heap_bytes: census.heap_bytes(),
            mapped_bytes: census.mapped_bytes,
            metadata_bytes: census.metadata_bytes(),
            peak_bytes: census.peak_bytes,
            returned_bytes: census.returned_bytes,
            threads: census.threads.running,
            mistakes: census.mistakes,
        }
    }

    /// The part of the heap and the mappings that is in memory. It asks the kernel about each page.
    pub fn resident_bytes(&self) -> usize {
        process::resident_bytes()
    }

    /// Writes all the figures. `out` may allocate.
    ///
    /// # Errors
    /// Those of `out`.
    pub fn write_stats(&self, format: StatsFormat, mut out: impl io::Write) -> io::Result<()> {
        let style = match format {
            StatsFormat::Table => options::Stats::Table,
            StatsFormat::Json => options::Stats::Json,
            StatsFormat::Prometheus => options::Stats::Prometheus,
        };
        let mut text = String::new();
        inspect::describe(&mut text, style).map_err(io::Error::other)?;
        out.write_all(text.as_bytes())
    }

    /// Returns all free memory to the system, as `malloc_trim(0)` does. True if there was any.
    ///
    /// ```
    /// #[global_allocator]
    /// static ALLOCATOR: mymalloc::MyMalloc = mymalloc::MyMalloc;
    ///
    /// drop(std::hint::black_box(vec![1_u8; 8 << 20]));
    /// assert!(ALLOCATOR.trim());
    /// assert!(ALLOCATOR.resident_bytes() < 4 << 20);
    /// ```
    pub fn trim(&self) -> bool {
        process::trim(0)
    }

    /// Forgets any earlier profile, and samples one allocation in every `interval` bytes from now on.
    /// 0 means `MYMALLOC_PROFILE_INTERVAL`. Other threads follow within a few hundred allocations.
    ///
    /// ```
    /// #[global_allocator]
    /// static ALLOCATOR: mymalloc::MyMalloc = mymalloc::MyMalloc;
    ///
    /// ALLOCATOR.start_profile(0)?;
    /// let kept = vec![1_u8; 8 << 20];
    /// ALLOCATOR.stop_profile()?;
    ///
    /// let mut profile = Vec::new();
    /// ALLOCATOR.write_profile(&mut profile)?;
    /// assert!(profile[4..].starts_with(b"mymalloc profile"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`ProfileError::AlreadyStarted`], also if `MYMALLOC_PROFILE` or `MYMALLOC_REPORT_DIR` is set.
    pub fn start_profile(&self, interval: usize) -> Result<(), ProfileError> {
        let interval = if interval == 0 { options().profile_interval } else { interval };
        inspect::profile::start(interval).then_some(()).ok_or(ProfileError::AlreadyStarted)
    }

    /// Ends sampling. The profile stays as it is at this moment.
    ///
    /// # Errors
    /// [`ProfileError::NotStarted`].
    pub fn stop_profile(&self) -> Result<(), ProfileError> {
        inspect::profile::stop().then_some(()).ok_or(ProfileError::NotStarted)
    }

    /// Whether the program is taking a profile.
    pub fn is_profiling(&self) -> bool {
        inspect::profile::is_on()
    }

    /// Writes the profile so far, for `mymalloc top`, `mymalloc report` and `mymalloc pprof`. No lock is
    /// held while `out` is called, so it may allocate or block.
    ///
    /// # Errors
    /// Those of `out`, or one that holds [`ProfileError::NotStarted`].
    pub fn write_profile(&self, mut out: impl io::Write) -> io::Result<()> {
        if !inspect::profile::was_started() {
            return Err(io::Error::other(ProfileError::NotStarted));
        }
        // It is put together outside the heap, which would otherwise show it.
        let bytes =
            inspect::Gathered::from(|it| inspect::profile::encode(it, Moment::Request, None));
        out.write_all(&bytes.ok_or(io::ErrorKind::OutOfMemory)?)
    }
}
