//! A running process, which is read without being stopped.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read},
    ops::Range,
    os::unix::fs::FileExt,
    path::PathBuf,
    time::SystemTime,
};

use anyhow::{Error, Result};

use super::{
    procfs::{self, Blocked, Stat, Usage},
    refusal::Refusal,
    target::{self, Identity, Mapping, Span, Target, Thread},
};
use crate::files::Origin;

/// Reading a shared page that nobody has used makes it resident, so only this much is read unseen.
const SMALL_SHARED: u64 = 16 << 20;
/// Bits of an entry of `pagemap`.
const PRESENT: u64 = 1 << 63;
const SWAPPED: u64 = 1 << 62;
const OF_A_FILE: u64 = 1 << 61;
const GUARD: u64 = 1 << 58;
/// The kernel holds up the process's `mmap` calls while it fills in so many entries.
const PAGES_AT_ONCE: u64 = 8192;
const MOST_ARGUMENT_BYTES: u64 = 1 << 10;
/// It may grow by so much while it is being read.
const GROWTH: u64 = 4 << 30;

pub struct Process {
    pub pid: u32,
    /// That of a thread which is alive. The first one may have ended.
    folder: PathBuf,
    /// This stays with the program even if another takes its id. Unlike `process_vm_readv`, reading it
    /// does not make the kernel copy pages that are shared since a fork.
    memory: File,
    identity: Identity,
    size: u64,
}

impl Process {
    pub fn open(pid: u32) -> Result<Self> {
        let threads = procfs::ids(procfs::folder(pid).join("task"));
        let is_alive = |&id: &u32| Stat::of(id).is_some_and(|it| !"ZX".contains(it.state));
        let thread = [pid].into_iter().chain(threads).find(is_alive).ok_or(Refusal::Gone)?;
        let folder = procfs::folder(thread);
        let memory = File::open(folder.join("mem")).map_err(refused)?;
        let identity = identity(pid, thread).ok_or(Refusal::Gone)?;
        let mut process = Self { pid, folder, memory, identity, size: GROWTH };
        let mappings = process.mappings().map_err(refused)?;
        let writable = mappings.iter().filter(|it| it.is_writable);
        process.size += writable.map(|it| target::length(&it.range)).sum::<u64>();
        Ok(process)
    }

    /// Whether it has ended or runs another program.
    pub fn is_gone(&self) -> bool {
        // As long as the memory exists, an address that is not mapped gives an error.
        matches!(self.memory.read_at(&mut [0], 0), Ok(0))
    }

    pub fn open_for_writing(&self) -> Result<File> {
        let file = File::options().write(true).open(self.folder.join("mem")).map_err(refused)?;
        if self.is_gone() { Err(Refusal::Gone.into()) } else { Ok(file) }
    }

    pub fn usage(&self) -> io::Result<Vec<(Mapping, Usage)>> {
        Ok(procfs::mappings(&fs::read(self.folder.join("smaps"))?))
    }

    /// What it has asked epoll to hand back with events. Only the kernel may have those pointers.
    pub fn epoll_data(&self) -> Vec<u64> {
        let is_epoll = |number: &u32| {
            let file = fs::read_link(self.folder.join(format!("fd/{number}")));
            file.is_ok_and(|it| it.as_os_str() == "anon_inode:[eventpoll]")
        };
        let numbers = procfs::ids(self.folder.join("fd")).into_iter().filter(is_epoll);
        let text: String =
            numbers.filter_map(|it| self.text(&format!("fdinfo/{it}")).ok()).collect();
        let values = text.split(" data:").skip(1).filter_map(|it| it.split_whitespace().next());
        values.filter_map(|it| u64::from_str_radix(it, 16).ok()).collect()
    }

    /// A size in its `status`, such as `VmRSS:`.
    pub fn status_bytes(&self, key: &str) -> Option<u64> {
        procfs::value(&self.text("status").ok()?, key).map(|kibibytes| kibibytes << 10)
    }

    pub fn text(&self, name: &str) -> io::Result<String> {
        procfs::text(self.folder.join(name))
    }
}

fn refused(error: io::Error) -> Error {
    match error.kind() {
        ErrorKind::PermissionDenied => Refusal::not_permitted().into(),
        ErrorKind::NotFound => Refusal::Gone.into(),
        _ if error.raw_os_error() == Some(libc::ESRCH) => Refusal::Gone.into(),
        _ => error.into(),
    }
}

fn identity(pid: u32, thread: u32) -> Option<Identity> {
    let (stat, folder) = (Stat::of(pid)?, procfs::folder(thread));
    let mut line = Vec::new();
    File::open(folder.join("cmdline"))
        .ok()?
        .take(MOST_ARGUMENT_BYTES)
        .read_to_end(&mut line)
        .ok()?;
    let line = String::from_utf8_lossy(&line);
    let mut words = line.trim_end_matches('\0').split('\0').map(String::from);
    let program = words.next().filter(|it| !it.is_empty());
    let program = program.or_else(|| procfs::text(folder.join("comm")).ok())?;
    let now = SystemTime::UNIX_EPOCH.elapsed().ok().map(|it| it.as_secs_f64());
    // SAFETY: it only reads a constant of the system.
    let started = stat.start_ticks as f64 / unsafe { libc::sysconf(libc::_SC_CLK_TCK) } as f64;
    let uptime = procfs::text("/proc/uptime").ok();
    let uptime = uptime.and_then(|it| it.split(' ').next()?.parse::<f64>().ok());
    let start_time = now.zip(uptime).map(|(now, uptime)| now - (uptime - started).max(0.0));
    Some(Identity {
        origin: Origin {
            program: program.trim_end().into(),
            pid: Some(pid),
            start_time,
            time: now,
        },
        parent_pid: Some(stat.parent),
        arguments: words.collect(),
        signal: None,
    })
}

/// Shows `visit` the part of each page that lies in `range`, and its entry.
fn each_page(
    pagemap: &File,
    range: Range<u64>,
    mut visit: impl FnMut(Range<u64>, u64),
) -> io::Result<()> {
    let page = target::page_size();
    let (pages, mut entries) = (range.start / page..range.end.div_ceil(page), Vec::new());
    for first in pages.clone().step_by(PAGES_AT_ONCE as usize) {
        entries.resize((pages.end - first).min(PAGES_AT_ONCE) as usize * 8, 0);
        pagemap.read_exact_at(&mut entries, first * 8)?;
        for (index, entry) in (first..).zip(target::words(&entries)) {
            visit(range.start.max(index * page)..range.end.min((index + 1) * page), entry);
        }
    }
    Ok(())
}

fn add_spans(pagemap: &File, range: Range<u64>, spans: &mut Vec<Span>) -> io::Result<()> {
    each_page(pagemap, range, |part, entry| {
        let is_untouched = entry & PRESENT == 0;
        match spans.last_mut() {
            _ if entry & SWAPPED != 0 => {}
            Some(last) if last.range.end == part.start && last.is_untouched == is_untouched => {
                last.range.end = part.end;
            }
            _ => spans.push(Span { range: part, is_untouched }),
        }
    })
}

impl Target for Process {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn read(&self, address: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.memory.read_exact_at(bytes, address)
    }

    fn pages(&self, ranges: &[Range<u64>]) -> io::Result<Vec<Span>> {
        // gVisor has no such file.
        let (pagemap, mut spans) = (File::open(self.folder.join("pagemap")).ok(), Vec::new());
        for mapping in self.mappings()?.into_iter().filter(|it| it.is_writable) {
            for range in target::within(ranges, mapping.range) {
                match &pagemap {
                    Some(pagemap) => add_spans(pagemap, range, &mut spans)?,
                    None => spans.push(Span { range, is_untouched: false }),
                }
            }
        }
        Ok(spans)
    }

    /// A page may have been protected since, so its rights tell nothing.
    fn written(&self) -> io::Result<Vec<Range<u64>>> {
        let (pagemap, mut written) = (File::open(self.folder.join("pagemap")).ok(), Vec::new());
        for (mapping, usage) in self.usage()?.into_iter().filter(|it| !it.0.is_device()) {
            let is_shared = mapping.is_shared && mapping.is_writable;
            let resident = if is_shared { usage.rss_bytes } else { usage.anonymous_bytes };
            // Pages of hugetlbfs count as neither.
            let is_huge = mapping.name.starts_with("/anon_hugepage (deleted)");
            // A forked child has none of a shared mapping's pages until it uses them.
            let is_read_whole = is_shared && target::length(&mapping.range) <= SMALL_SHARED;
            match &pagemap {
                _ if is_read_whole => target::append(&mut written, mapping.range),
                Some(pagemap) if resident + usage.swap_bytes != 0 || is_huge => {
                    each_page(pagemap, mapping.range, |page, entry| {
                        let is_own = is_shared || entry & OF_A_FILE == 0;
                        if is_own && entry & (PRESENT | SWAPPED) != 0 && entry & GUARD == 0 {
                            target::append(&mut written, page);
                        }
                    })?;
                }
                None if mapping.is_writable || resident != 0 => {
                    target::append(&mut written, mapping.range);
                }
                _ => {}
            }
        }
        Ok(written)
    }

    fn mappings(&self) -> io::Result<Vec<Mapping>> {
        let all = procfs::mappings(&fs::read(self.folder.join("maps"))?);
        Ok(all.into_iter().map(|(mapping, _)| mapping).collect())
    }

    fn threads(&self) -> Vec<Thread> {
        let thread = |id| Thread {
            id,
            stack_pointer: Blocked::of(id).map(|it| it.stack_pointer),
            ..Thread::default()
        };
        procfs::ids(self.folder.join("task")).into_iter().map(thread).collect()
    }

    /// `map_files` has even a file that was replaced, but only for root.
    fn open(&self, mapping: &Mapping) -> io::Result<File> {
        let Range { start, end } = mapping.range;
        target::open_regular(&self.folder.join(format!("map_files/{start:x}-{end:x}")))
            .or_else(|_| target::open_regular(&mapping.path_under(&self.folder.join("root"))))
    }

    fn perf_map(&self) -> Option<File> {
        use std::os::unix::fs::MetadataExt;

        let status = self.text("status").ok()?;
        let own_pid =
            status.lines().find_map(|it| it.strip_prefix("NSpid:"))?.rsplit('\t').next()?;
        let path = procfs::folder(self.pid).join(format!("root/tmp/perf-{own_pid}.map"));
        // Anyone can write there, and an older one is of another process that had this id.
        let owners = [0, procfs::value(&status, "Uid:")?];
        let is_its = |it: &std::fs::Metadata| it.is_file() && owners.contains(&it.uid().into());
        let status = path.symlink_metadata().ok().filter(is_its)?;
        let written = status.modified().ok()?.duration_since(std::time::UNIX_EPOCH).ok()?;
        (Some(written.as_secs_f64() + 1.0) > self.identity().origin.start_time).then_some(())?;
        super::target::open_regular(&path).ok()
    }

    fn size(&self) -> u64 {
        self.size
    }
}
