//! The folder in which the program's processes leave their files, each named by its process id.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    env, fs,
    os::unix::fs::PermissionsExt,
    path::{self, Path, PathBuf},
    process::Command,
    thread,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result};
use serde::Deserialize;
use tempfile::TempDir;

use super::literal;
use crate::message::warn;

/// A server may fork for every request. Of the processes that have ended, the largest stay.
const MOST_ENDED: usize = 64;
/// A signal to the whole job ends the workers a moment after their parent.
const GRACE: Duration = Duration::from_millis(500);

pub struct Folder {
    path: PathBuf,
    /// `None` if the folder is the user's, in which nothing is removed.
    temporary: Option<TempDir>,
    /// Older files are from other runs.
    since: SystemTime,
    dropped: usize,
}

/// They last as long as this does.
pub struct Files {
    pub paths: Vec<PathBuf>,
    /// How many more processes there were.
    pub left_out: usize,
    _temporary: Option<TempDir>,
}

/// What a process's statistics say of its end.
#[derive(Default)]
pub struct LastReport {
    /// Whether they were written at its end.
    pub is_last: bool,
    pub signal: Option<i32>,
    pub peak_rss: u64,
    /// The highest among the programs that it ran before an `exec`.
    pub former_peak_rss: u64,
}

impl LastReport {
    /// `files` are all of one process.
    fn among<'a>(files: impl IntoIterator<Item = &'a PathBuf>) -> Self {
        #[derive(Deserialize)]
        struct Fields {
            moment: String,
            signal: Option<i32>,
            peak_rss_bytes: Option<u64>,
        }
        let mut report = Self::default();
        for file in files.into_iter().filter(|it| it.extension().is_some_and(|it| it == "json")) {
            let text = fs::read(file).unwrap_or_default();
            let Ok(fields) = serde_json::from_slice::<Fields>(&text) else { continue };
            let peak_rss = fields.peak_rss_bytes.unwrap_or(0);
            if is_of_former_program(file) {
                report.former_peak_rss = report.former_peak_rss.max(peak_rss);
            } else {
                let is_last = ["exit", "exec"].contains(&&*fields.moment);
                report = Self { is_last, signal: fields.signal, peak_rss, ..report };
            }
        }
        report
    }
}

impl Files {
    pub fn last_reports(&self) -> BTreeMap<u32, LastReport> {
        let mut processes = BTreeMap::<_, Vec<_>>::new();
        for (pid, path) in self.paths.iter().filter_map(|it| Some((process_of(it)?, it))) {
            processes.entry(pid).or_default().push(path);
        }
        processes.into_iter().map(|(pid, files)| (pid, LastReport::among(files))).collect()
    }
}

fn is_of_former_program(file: &Path) -> bool {
    file.file_name().unwrap_or_default().to_string_lossy().contains(".exec")
}

pub fn process_of(file: &Path) -> Option<u32> {
    file.file_name()?.to_str()?.split('.').next()?.parse().ok()
}

impl Folder {
    /// For snapshots alone, which leave the heap's layout as it would be.
    pub fn for_snapshots(command: &mut Command) -> Result<Self> {
        let folder = Self::temporary()?;
        command.env("MYMALLOC_SNAPSHOT", literal(&folder.path).join("%p.heap"));
        command.env("MYMALLOC_SNAPSHOT_AT", "peak");
        Ok(folder)
    }

    pub fn for_reports(command: &mut Command) -> Result<Self> {
        const VARIABLE: &str = "MYMALLOC_REPORT_DIR";
        let folder = match env::var_os(VARIABLE).filter(|it| !it.is_empty()) {
            Some(path) => Self::given(Path::new(&path))
                .with_context(|| format!("cannot write in {VARIABLE}={}", path.display()))?,
            None => Self::temporary()?,
        };
        command.env(VARIABLE, literal(&folder.path));
        Ok(folder)
    }

    fn given(path: &Path) -> Result<Self> {
        // The file system's own clock, which is coarser than ours.
        let since = tempfile::tempfile_in(path)?.metadata()?.modified()?;
        Ok(Self { path: path::absolute(path)?, temporary: None, since, dropped: 0 })
    }

    fn temporary() -> Result<Self> {
        let create = || {
            let temporary = TempDir::with_prefix("mymalloc-")?;
            // A server's workers often change their user. Others cannot list the outer folder, and
            // so cannot learn the name of the inner one, which all may write in.
            let path = TempDir::with_prefix_in("reports-", temporary.path())?.keep();
            fs::set_permissions(temporary.path(), PermissionsExt::from_mode(0o711))?;
            fs::set_permissions(&path, PermissionsExt::from_mode(0o733))?;
            let (path, since) = (path::absolute(path)?, SystemTime::UNIX_EPOCH);
            anyhow::Ok(Self { path, temporary: Some(temporary), since, dropped: 0 })
        };
        create().context("cannot create a temporary folder")
    }

    fn by_process(&self) -> BTreeMap<u32, Vec<PathBuf>> {
        let mut processes = BTreeMap::<_, Vec<_>>::new();
        for entry in fs::read_dir(&self.path).into_iter().flatten().flatten() {
            let is_new = |found: fs::Metadata| {
                found.is_file() && found.modified().is_ok_and(|time| time >= self.since)
            };
            if let Some(pid) = process_of(&entry.path())
                && entry.metadata().is_ok_and(is_new)
            {
                processes.entry(pid).or_default().push(entry.path());
            }
        }
        processes
    }

    /// The processes that have files here.
    pub fn writers(&self) -> BTreeSet<u32> {
        self.by_process().into_keys().collect()
    }

    /// Keeps the folder's size bounded.
    pub fn prune(&mut self, main: u32) {
        let mut ended: Vec<_> = self.by_process().into_iter().collect();
        ended.retain(|&(pid, _)| pid != main && !is_running(pid));
        if ended.len() > MOST_ENDED && self.temporary.is_some() {
            ended.sort_by_cached_key(|(_, files)| Reverse(importance(files)));
            self.dropped += ended.len() - MOST_ENDED;
            // What cannot be removed is tried again, and at worst is shown.
            ended.drain(MOST_ENDED..).flat_map(|it| it.1).for_each(|it| _ = fs::remove_file(it));
        }
    }

    /// Call when the program has ended.
    pub fn collect(mut self, main: u32) -> Files {
        let start = Instant::now();
        while start.elapsed() < GRACE && self.by_process().into_keys().any(is_running) {
            thread::sleep(GRACE / 50);
        }
        self.prune(main);
        if self.dropped != 0 {
            warn(format_args!("left out the {} smallest of the child processes", self.dropped));
        }
        let mut paths: Vec<_> = self.by_process().into_values().flatten().collect();
        paths.sort();
        // A second copy of mymalloc in a process has its files under the plain names too, unless
        // the first wrote any.
        paths.retain(|path| {
            !path.file_name().unwrap_or_default().to_string_lossy().contains(".copy")
        });
        Files { paths, left_out: self.dropped, _temporary: self.temporary }
    }
}

/// One that was killed may have been far larger than it could say. With snapshots alone, their size
/// stands in for the process's.
fn importance(files: &[PathBuf]) -> (bool, u64, u64) {
    let LastReport { is_last, peak_rss, former_peak_rss, .. } = LastReport::among(files);
    let sizes = files.iter().filter_map(|file| Some(file.metadata().ok()?.len()));
    (!is_last && peak_rss != 0, peak_rss.max(former_peak_rss), sizes.sum())
}

pub fn is_running(pid: u32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat"))
        .is_ok_and(|line| line.rsplit(") ").next().is_some_and(|rest| !rest.starts_with('Z')))
}
