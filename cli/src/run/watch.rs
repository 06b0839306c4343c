//! Reads /proc while the program runs, at no more than a fiftieth of one processor's time.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    process::ExitStatus,
    time::{Duration, Instant, SystemTime},
};

use super::{
    binaries::Binaries,
    ending::{self, Handle},
    folder::{Files, LastReport},
    record::{Ending, Process, Reading, Record, ServiceReading},
};
use crate::live::{
    cgroup::Cgroup,
    footprint::{Footprint, Ours},
    procfs::{self, Stat},
};

const SHORTEST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// The pause is at least this many times as long as the work.
const REST: u32 = 50;
const MOST_READINGS: usize = 256;
/// Descriptors are limited. How further processes ended is taken from their files.
const MOST_HANDLES: usize = 256;
/// A process still grows a little while it writes its last reports.
const SLACK: u64 = 4 << 20;

pub struct Watch {
    main: u32,
    began: Instant,
    processes: BTreeMap<u32, Seen>,
    service: Vec<ServiceReading>,
    pub binaries: Binaries,
}

#[derive(Default)]
struct Seen {
    /// Tells it from a later process with its id.
    start_ticks: u64,
    /// Until it has told the ending.
    handle: Option<Handle>,
    ending: Option<Ending>,
    peak_rss: u64,
    readings: Vec<Reading>,
}

impl Watch {
    pub fn new(main: u32) -> Self {
        let (processes, service, binaries) = Default::default();
        Self { main, began: Instant::now(), processes, service, binaries }
    }

    /// Takes a reading of the program's descendants and of the `writers` of files, which may be
    /// orphans. Gives the time until the next is due.
    pub fn read(&mut self, writers: impl FnOnce() -> BTreeSet<u32>) -> Duration {
        let (before, time) = (processor_time(), now());
        self.note_endings();
        let mut all = writers();
        all.extend(procfs::with_descendants(self.main));
        self.processes.retain(|pid, _| all.contains(pid));
        let readings: Vec<_> = all.into_iter().filter_map(|pid| self.read_one(pid, time)).collect();
        if !readings.is_empty() {
            let cgroup = cgroup_of(self.main);
            let total = ServiceReading {
                time,
                pss: readings.iter().map(|it| it.pss).sum(),
                private: readings.iter().map(|it| it.private).sum(),
                cgroup_charge: cgroup.as_ref().map(|it| it.charged_bytes),
                cgroup_limit: cgroup.and_then(|it| it.limit_bytes),
            };
            add(&mut self.service, total, |it| it.time);
        }
        let pause = (self.began.elapsed() / 64).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        pause.max(processor_time().saturating_sub(before) * REST)
    }

    fn read_one(&mut self, pid: u32, time: f64) -> Option<Reading> {
        let (start_ticks, folder) = (Stat::of(pid)?.start_ticks, procfs::folder(pid));
        if self.processes.get(&pid).is_none_or(|seen| seen.start_ticks != start_ticks) {
            let handles = self.processes.values().filter(|it| it.handle.is_some()).count();
            let handle = (handles < MOST_HANDLES).then(|| Handle::open(pid)).flatten();
            self.processes.insert(pid, Seen { start_ticks, handle, ..Seen::default() });
        }
        // Anyone may read the peak, but the rest takes a debugger's permission.
        let mappings = procfs::mappings(&fs::read(folder.join("smaps")).unwrap_or_default());
        // It comes second, and so is missing if the process ended in the middle of those.
        let peak_kib = procfs::value(&procfs::text(folder.join("status")).ok()?, "VmHWM:")?;
        let seen = self.processes.get_mut(&pid)?;
        seen.peak_rss = peak_kib << 10;
        for (mapping, _) in mappings.iter().filter(|it| it.0.offset == 0 && !it.0.is_writable) {
            self.binaries.keep(pid, &mapping.name, &mapping.range);
        }
        let nothing = Ours::new(Vec::new(), &[]);
        let parts = Footprint::new(&mappings, &[], &nothing, &nothing);
        let reading = Reading {
            time,
            rss: Some(parts.total.rss_bytes).filter(|&rss| rss != 0)?,
            pss: parts.total.proportional_bytes,
            private: parts.total.private_bytes,
            stacks: parts.stacks.rss_bytes,
            files: parts.files.rss_bytes,
            shared: parts.shared.rss_bytes,
            anonymous: parts.anonymous.rss_bytes,
        };
        add(&mut seen.readings, reading, |it| it.time);
        Some(reading)
    }

    fn note_endings(&mut self) {
        for seen in self.processes.values_mut() {
            if let Some(status) = seen.handle.as_ref().and_then(Handle::status) {
                (seen.ending, seen.handle) = (Some(ending::of(status)), None);
            }
        }
    }

    /// `peak_rss` is the highest among the program and the processes that it waited for, which
    /// excludes the `survivors`.
    pub fn finish(
        &mut self,
        status: ExitStatus,
        peak_rss: Option<u64>,
        survivors: &BTreeSet<u32>,
        files: &Files,
    ) -> Record {
        self.note_endings();
        self.processes.entry(self.main).or_default().ending = Some(ending::of(status));
        let reports = files.last_reports();
        let mut record =
            Record { left_out: files.left_out, service: self.service.clone(), ..Record::default() };
        for (&pid, report) in &reports {
            let seen = self.processes.remove(&pid).unwrap_or_default();
            let ending = seen.ending.unwrap_or_else(|| ending::guess(pid, report));
            record
                .processes
                .insert(pid, Process { ending, peak_rss: seen.peak_rss, readings: seen.readings });
        }
        let of_strangers = self.processes.values().map(|seen| seen.peak_rss).max().unwrap_or(0);
        if let Some(peak_rss) = peak_rss.filter(|&it| it > of_strangers + SLACK) {
            attribute(peak_rss, &mut record, &reports, survivors);
        }
        record
    }
}

/// Gives a peak that no report explains to the one process that ended without a last report.
fn attribute(
    peak_rss: u64,
    record: &mut Record,
    reports: &BTreeMap<u32, LastReport>,
    survivors: &BTreeSet<u32>,
) {
    let known = |pid: &u32| reports[pid].peak_rss.max(record.processes[pid].peak_rss);
    let waited_for = reports.keys().filter(|pid| !survivors.contains(pid));
    let (silent, others): (Vec<_>, Vec<_>) = waited_for.partition(|pid| !reports[pid].is_last);
    let explains = |pid: &&u32| known(pid) + SLACK >= peak_rss;
    let has_former = reports.values().any(|it| it.former_peak_rss + SLACK >= peak_rss);
    match silent[..] {
        _ if has_former || others.iter().any(explains) => {}
        [only] => _ = record.processes.entry(*only).and_modify(|it| it.peak_rss = peak_rss),
        _ if silent.iter().any(explains) => {}
        _ => record.unexplained_peak_rss = Some(peak_rss),
    }
}

/// Past their number, drops the reading that leaves the smallest gap.
fn add<T>(readings: &mut Vec<T>, reading: T, time: fn(&T) -> f64) {
    readings.push(reading);
    if readings.len() > MOST_READINGS {
        let gaps = (1..).zip(readings.windows(3).map(|it| time(&it[2]) - time(&it[0])));
        let index = gaps.min_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |it| it.0);
        readings.remove(index);
    }
}

fn cgroup_of(pid: u32) -> Option<Cgroup> {
    let membership = procfs::text(procfs::folder(pid).join("cgroup")).ok()?;
    Cgroup::find(&membership, &procfs::text("/proc/self/mountinfo").ok()?)
}

fn now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

fn processor_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a live value.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec.cast_unsigned(), time.tv_nsec as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each process is the MiB that it reported, and whether that was at its end. The third lives on.
    fn attributed(peak: u64, processes: &[(u64, bool)]) -> (Vec<u64>, Option<u64>) {
        let report = |&(peak, is_last): &(u64, bool)| LastReport {
            peak_rss: peak << 20,
            is_last,
            ..LastReport::default()
        };
        let reports: BTreeMap<_, _> = (1..).zip(processes.iter().map(report)).collect();
        let processes = reports.keys().map(|&pid| (pid, Process::default())).collect();
        let mut record = Record { processes, ..Record::default() };
        attribute(peak << 20, &mut record, &reports, &[3].into());
        let peaks = record.processes.values().map(|it| it.peak_rss >> 20).collect();
        (peaks, record.unexplained_peak_rss.map(|it| it >> 20))
    }

    #[test]
    fn a_peak_goes_only_to_the_one_process_that_can_have_had_it() {
        assert_eq!(attributed(450, &[(9, true), (50, false), (9, false)]), (vec![0, 450, 0], None));
        assert_eq!(attributed(450, &[(449, true), (50, false)]), (vec![0, 0], None));
        assert_eq!(attributed(450, &[(9, false), (50, false)]), (vec![0, 0], Some(450)));
    }

    #[test]
    fn readings_span_a_run_of_any_length_evenly() {
        let mut readings = Vec::new();
        (0..5000).for_each(|second| add(&mut readings, f64::from(second), |&it| it));
        assert_eq!((readings.len(), readings[0], readings[255]), (MOST_READINGS, 0.0, 4999.0));
        assert!(readings.windows(2).all(|it| it[1] - it[0] < 3.0 * 5000.0 / 256.0), "{readings:?}");
    }
}
