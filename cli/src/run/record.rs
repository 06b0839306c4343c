//! What the supervising command saw of a run from outside, which no process can tell of itself.

use std::collections::BTreeMap;

/// Sizes are in bytes, and times in seconds since 1970. Each list has the oldest first.
#[derive(Default)]
pub struct Record {
    /// By process id: those that left files.
    pub processes: BTreeMap<u32, Process>,
    /// How many more there were, which had ended and were too small to keep.
    pub left_out: usize,
    /// The highest RSS of any process, if it is above all of theirs and several might have had it.
    pub unexplained_peak_rss: Option<u64>,
    pub service: Vec<ServiceReading>,
}

/// One process, through every `exec`.
#[derive(Default)]
pub struct Process {
    pub ending: Ending,
    /// The highest RSS of its last program, or 0. It is exact for one that was killed, unless
    /// another was too.
    pub peak_rss: u64,
    pub readings: Vec<Reading>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub enum Ending {
    /// It outlived the program that was started.
    #[default]
    Running,
    /// With this status, if that is known.
    Exited(Option<i32>),
    /// By this signal.
    Killed(i32),
    /// It ended without a last report, so it was killed or crashed; the kernel did not say how.
    Vanished,
}

/// `rss` is the sum of the last four.
#[derive(Clone, Copy, Default)]
pub struct Reading {
    pub time: f64,
    pub rss: u64,
    /// With each page divided among the processes that share it.
    pub pss: u64,
    /// The pages that no other process has.
    pub private: u64,
    pub stacks: u64,
    /// Code and other mapped files.
    pub files: u64,
    /// Shared memory.
    pub shared: u64,
    /// All other mappings, with malloc's.
    pub anonymous: u64,
}

/// All the processes that ran at one moment.
#[derive(Clone, Copy, Default)]
pub struct ServiceReading {
    pub time: f64,
    pub pss: u64,
    pub private: u64,
    /// What the program's cgroup is charged, also for its other processes and for cached files.
    pub cgroup_charge: Option<u64>,
    pub cgroup_limit: Option<u64>,
}
