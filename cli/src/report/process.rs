//! Reads the files and sorts them by process. It goes by what they hold, never by their names.

use std::{
    collections::{HashMap, HashSet},
    fs, io,
    path::{Path, PathBuf},
};

use crate::{
    files::{
        self, Contents, Origin,
        profile::{Ending, Profile},
        snapshot::{AT_EXIT, NEAR_PEAK, Snapshot},
        statistics::{Reading, Statistics},
    },
    live::{change::Change, contents},
    message::plain,
};

/// What one process left. Each list has the oldest first.
#[derive(Default)]
pub struct Process {
    /// With the time of its newest file, and the start of its first program.
    pub origin: Origin,
    pub statistics: Vec<Statistics>,
    /// Of its last program.
    pub profiles: Vec<Profile>,
    /// The programs that it ran before, with the time at which `exec` replaced each.
    pub replaced: Vec<Origin>,
    /// The last profile of one of those, if that was the largest.
    pub peak_profile: Option<Profile>,
    /// One for each moment.
    pub snapshots: Vec<Snapshot>,
    /// Whether its snapshot of the peak is a second one of the exit.
    pub is_fullest_at_exit: bool,
    pub first_file: PathBuf,
    /// If it was read from outside, and not from its files.
    pub asked: Option<Asked>,
}

pub struct Asked {
    pub is_core: bool,
    /// While it was being watched. `contents` is empty then.
    pub has_ended: bool,
    /// The private part of its heap, its stacks and its anonymous mappings.
    pub own_bytes: u64,
    pub contents: contents::Contents,
    pub change: Option<Change>,
}

impl Asked {
    pub fn when(&self) -> &'static str {
        match self {
            Self { is_core: true, .. } => "in the core file",
            Self { has_ended: true, .. } => "when last seen",
            _ => "when asked",
        }
    }
}

#[derive(Default)]
pub struct Gathered {
    pub processes: Vec<Process>,
    /// Indices into `processes`, while files are being added.
    by_pid: HashMap<u32, Vec<usize>>,
    /// What was left out, and why.
    pub notes: Vec<String>,
    /// Whether every file that was named could be read. A folder may hold anything.
    pub is_complete: bool,
}

pub fn gather(paths: &[PathBuf], output: &Path) -> Gathered {
    let mut gathered = Gathered { is_complete: true, ..Gathered::default() };
    // These say less about their process, so they are placed when all the others are known.
    let (mut old_profiles, mut snapshots) = (Vec::new(), Vec::new());
    for (path, is_named) in gathered.list(paths, output) {
        match files::any(&path) {
            Ok(Contents::Statistics(log)) => {
                if log.other_lines > 0 {
                    let (path, count) = (path.display(), log.other_lines);
                    gathered.notes.push(format!("{path}: lines that are not statistics: {count}"));
                }
                for record in log.records {
                    gathered.process_of(&record.origin(), &path).statistics.push(record);
                }
            }
            Ok(Contents::Profile(profile)) if profile.origin.pid.is_none() => {
                old_profiles.push((path, profile))
            }
            Ok(Contents::Profile(profile)) => {
                gathered.process_of(&profile.origin, &path).profiles.push(profile)
            }
            Ok(Contents::Snapshot(snapshot)) => snapshots.push((path, snapshot)),
            Err(error) => {
                gathered.notes.push(plain(error));
                gathered.is_complete &= !is_named;
            }
        }
    }
    // A snapshot has no time of its own.
    snapshots.sort_by_cached_key(|(path, _)| path.metadata().and_then(|it| it.modified()).ok());
    snapshots.into_iter().rev().for_each(|(path, snapshot)| gathered.add_snapshot(&path, snapshot));
    old_profiles.into_iter().for_each(|(path, profile)| gathered.add_old_profile(&path, profile));
    gathered.processes.iter_mut().for_each(Process::sort);
    gathered.join_programs();
    gathered
}

impl Gathered {
    /// Each file once, with whether it was named itself. A glob may have caught the last page.
    fn list(&mut self, paths: &[PathBuf], output: &Path) -> Vec<(PathBuf, bool)> {
        let mut files = Vec::new();
        for path in paths {
            match path.is_dir().then(|| files_in(path)) {
                None => files.push((path.clone(), true)),
                Some(Ok(found)) => files.extend(found.into_iter().map(|path| (path, false))),
                Some(Err(error)) => {
                    self.notes.push(format!("cannot read {}: {}", path.display(), plain(error)));
                    self.is_complete = false;
                }
            }
        }
        let mut seen: HashSet<_> = output.canonicalize().into_iter().collect();
        files.retain(|(path, _)| path.canonicalize().map_or(true, |path| seen.insert(path)));
        files
    }

    fn with_pid(&self, pid: Option<u32>) -> impl Iterator<Item = (usize, &Process)> {
        let indices = pid.and_then(|pid| self.by_pid.get(&pid)).into_iter().flatten();
        indices.map(|&index| (index, &self.processes[index]))
    }

    /// A process stays the same one through `exec`.
    fn join_programs(&mut self) {
        let mut programs = std::mem::take(&mut self.processes);
        self.by_pid.clear();
        programs.sort_by_key(|it| (it.origin.pid, it.origin.start_time.map(f64::to_bits)));
        for mut program in programs {
            let is_replaced = |earlier: &mut Process| {
                earlier.origin.pid == program.origin.pid
                    && (earlier.statistics.last().is_some_and(Statistics::is_at_exec)
                        || earlier
                            .profiles
                            .last()
                            .is_some_and(|it| it.ending == Some(Ending::Exec)))
            };
            if let Some(earlier) = self.processes.pop_if(is_replaced) {
                program.follow(earlier);
            }
            self.processes.push(program);
        }
    }

    fn process_of(&mut self, origin: &Origin, path: &Path) -> &mut Process {
        let known = self.with_pid(origin.pid).find(|it| it.1.origin.is_same_process(origin));
        let known = known.map(|it| it.0);
        let index = known.unwrap_or_else(|| {
            let first_file = path.to_owned();
            self.processes.push(Process {
                origin: origin.clone(),
                first_file,
                ..Process::default()
            });
            let index = self.processes.len() - 1;
            origin.pid.inspect(|&pid| self.by_pid.entry(pid).or_default().push(index));
            index
        });
        let process = &mut self.processes[index];
        if origin.time > process.origin.time {
            process.origin = origin.clone();
        }
        process
    }

    /// Newer ones must come first. A snapshot has no start time, so of the processes that had its
    /// id, it goes to the last one whose files lie beside it, and are named most like it.
    fn add_snapshot(&mut self, path: &Path, snapshot: Snapshot) {
        let header = &snapshot.header;
        let rank = |Process { origin, first_file, .. }: &Process| {
            let names = [first_file, path].map(|path| path.as_os_str().as_encoded_bytes());
            let likeness = names[0].iter().zip(names[1]).take_while(|(a, b)| a == b);
            let parts_alike = likeness.filter(|it| *it.0 == b'.').count();
            let is_beside = first_file.parent() == path.parent();
            let is_namesake = origin.program == header.origin.program;
            (is_beside, parts_alike, is_namesake, origin.time.map(f64::to_bits))
        };
        let owners = self.with_pid(header.origin.pid).map(|it| it.1);
        let owner =
            owners.max_by_key(|it| rank(it)).map_or(&header.origin, |it| &it.origin).clone();
        let process = self.process_of(&owner, path);
        let snapshots = &mut process.snapshots;
        let kind = (header.moment, header.is_explicit);
        if !snapshots.iter().any(|newer| (newer.header.moment, newer.header.is_explicit) == kind) {
            snapshots.insert(0, snapshot);
        } else if kind == (AT_EXIT, false) {
            process.is_fullest_at_exit = true;
        } else {
            self.notes.push(format!("{} is not drawn, as a newer snapshot is", path.display()));
        }
    }

    /// It has no process id, so it joins a process only if no other has its program.
    fn add_old_profile(&mut self, path: &Path, profile: Profile) {
        let mut namesakes =
            self.processes.iter_mut().filter(|it| it.origin.name() == profile.origin.name());
        match (namesakes.next(), namesakes.next()) {
            (Some(only), None) if only.profiles.is_empty() => only.profiles.push(profile),
            _ => self.process_of(&profile.origin, path).profiles.push(profile),
        }
    }
}

fn files_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths: Vec<_> =
        fs::read_dir(folder)?.map(|it| Ok(it?.path())).collect::<io::Result<_>>()?;
    paths.retain(|path| path.is_file());
    paths.sort();
    Ok(paths)
}

impl Process {
    fn sort(&mut self) {
        let order = |a: Option<f64>, b: Option<f64>| a.unwrap_or(0.0).total_cmp(&b.unwrap_or(0.0));
        self.statistics.sort_by(|a, b| order(a.time, b.time));
        self.profiles.sort_by(|a, b| order(a.origin.time, b.origin.time));
    }

    fn follow(&mut self, mut earlier: Self) {
        if earlier.peak_heap() > self.peak_heap() {
            self.peak_profile = earlier.peak_profile.or(earlier.profiles.pop());
            let is_of_peak = |snapshot: &Snapshot| snapshot.header.moment == NEAR_PEAK;
            self.snapshots.retain(|it| !is_of_peak(it));
            self.snapshots.extend(earlier.snapshots.into_iter().filter(is_of_peak));
        }
        self.origin.start_time = earlier.origin.start_time;
        self.statistics.splice(..0, earlier.statistics);
        self.replaced = earlier.replaced;
        self.replaced.push(earlier.origin);
    }

    /// The program that it was started as, whatever title it has taken since.
    pub fn command(&self) -> &str {
        self.origin.name().split([' ', ':']).next().unwrap_or_default()
    }

    /// Nothing if it has taken a title, which says more than its parent's arguments.
    pub fn arguments(&self) -> String {
        let record = self.statistics.last().filter(|_| self.command() == self.origin.name());
        record.map(|record| record.arguments.join(" ")).unwrap_or_default()
    }

    /// When its samples began, if they have missed the older blocks.
    pub fn sampled_since(&self) -> Option<f64> {
        self.profiles.last()?.since
    }

    /// What is live in it, but was allocated before it was forked.
    pub fn inherited_bytes(&self) -> u64 {
        let stacks = self.profiles.last().into_iter().flat_map(|profile| &profile.stacks);
        stacks.map(|stack| stack.inherited.bytes).sum()
    }

    /// All that the statistics say of the run, in order of time.
    pub fn readings(&self) -> Vec<Reading> {
        let rows =
            self.statistics.iter().flat_map(|it| it.history.iter().copied().chain(it.reading()));
        let mut readings: Vec<_> = rows.collect();
        readings.sort_by(|a, b| a.time.total_cmp(&b.time));
        readings.dedup_by_key(|reading| reading.time);
        readings
    }

    pub fn peak_rss(&self) -> Option<u64> {
        let told = self.statistics.iter().filter_map(|record| record.peak_rss_bytes);
        told.chain(self.readings().iter().map(|reading| reading.rss)).max().filter(|&it| it > 0)
    }

    /// The most that its heap had in memory, by the best measure that its files give.
    pub fn peak_heap(&self) -> u64 {
        let rss = self.peak_rss().unwrap_or(u64::MAX);
        let told = self.statistics.iter().flat_map(|record| {
            let history = record.history.iter().map(|reading| reading.resident);
            history.chain([record.resident_bytes, record.peak_bytes.min(rss)])
        });
        let sampled = self.profiles.iter().map(Profile::live_bytes);
        let drawn = self.snapshots.iter().map(|it| it.extents().map(|extent| extent.size).sum());
        told.max().or_else(|| sampled.chain(drawn).max()).unwrap_or(0)
    }
}
