//! What a process's control group is charged, and may be. Both versions of the interface are read.

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::procfs::{text, value};

/// Version 1 shows the lack of a limit as a number near 2^63.
const NO_LIMIT: u64 = 1 << 62;

struct Interface {
    charge: &'static str,
    limit: &'static str,
    /// What the keys of `memory.stat` are called. Files include shared memory.
    anonymous: &'static str,
    files: &'static str,
    shared: &'static str,
}

const V1: Interface = Interface {
    charge: "memory.usage_in_bytes",
    limit: "memory.limit_in_bytes",
    anonymous: "total_rss",
    files: "total_cache",
    shared: "total_shmem",
};
const V2: Interface = Interface {
    charge: "memory.current",
    limit: "memory.max",
    anonymous: "anon",
    files: "file",
    shared: "shmem",
};

#[derive(Clone, Serialize)]
pub struct Cgroup {
    pub path: String,
    /// The sum of the next five.
    pub charged_bytes: u64,
    /// The anonymous memory of the processes that were asked, and of all others.
    pub asked_bytes: u64,
    pub other_process_bytes: u64,
    pub shared_bytes: u64,
    pub file_bytes: u64,
    pub kernel_bytes: u64,
    /// Of its own limit and those above it, the one with the least room left.
    pub limit_bytes: Option<u64>,
    pub room_bytes: Option<u64>,
}

impl Cgroup {
    /// Takes the process's `cgroup` file and our own `mountinfo`. None if the group is not in sight.
    pub fn find(membership: &str, mounts: &str) -> Option<Self> {
        let path_with = |controller| {
            membership.lines().find_map(|line| {
                let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
                controllers.split(',').any(|it| it == controller).then_some(path)
            })
        };
        let (path, is_v1) =
            path_with("memory").map(|it| (it, true)).or(path_with("").zip(Some(false)))?;
        let interface = if is_v1 { &V1 } else { &V2 };
        mounts.lines().find_map(|line| {
            let (mount, folder) = locate(line, path, is_v1)?;
            Self::read(path, mount, &folder, interface)
        })
    }

    fn read(path: &str, mount: &Path, folder: &Path, interface: &Interface) -> Option<Self> {
        let number = |folder: &Path, name| text(folder.join(name)).ok()?.trim().parse::<u64>().ok();
        // With version 2, a group whose parent does not pass the controller on is charged to that.
        let mut groups = folder.ancestors().take_while(|it| it.starts_with(mount)).peekable();
        while groups.next_if(|it| it.is_dir() && !it.join(interface.charge).exists()).is_some() {}
        let own = *groups.peek()?;
        let (charged_bytes, stat) =
            (number(own, interface.charge)?, text(own.join("memory.stat")).ok()?);
        let limits =
            groups.filter_map(|it| number(it, interface.limit).zip(number(it, interface.charge)));
        // A container does not see the groups above its own.
        let inherited = value(&stat, "hierarchical_memory_limit").zip(Some(charged_bytes));
        let limits = limits.chain(inherited).filter(|&(limit, _)| limit < NO_LIMIT);
        let nearest = limits.map(|(limit, charged)| (limit.saturating_sub(charged), limit)).min();

        // The kernel brings these up to date lazily, so they may come to more than the charge.
        let mut left = charged_bytes;
        let mut take = |bytes: u64| {
            let taken = bytes.min(left);
            left -= taken;
            taken
        };
        let figure = |key| value(&stat, key).unwrap_or(0);
        let hidden_levels = folder.components().count() - own.components().count();
        Some(Self {
            path: Path::new(path).ancestors().nth(hidden_levels)?.to_string_lossy().into_owned(),
            charged_bytes,
            asked_bytes: 0,
            other_process_bytes: take(figure(interface.anonymous)),
            shared_bytes: take(figure(interface.shared)),
            file_bytes: take(figure(interface.files).saturating_sub(figure(interface.shared))),
            kernel_bytes: left,
            limit_bytes: nearest.map(|it| it.1),
            room_bytes: nearest.map(|it| it.0),
        })
    }

    /// Moves a process's anonymous memory from the others' to that of the ones asked.
    pub fn attribute(&mut self, bytes: u64) {
        let bytes = bytes.min(self.other_process_bytes);
        self.asked_bytes += bytes;
        self.other_process_bytes -= bytes;
    }
}

/// The mount point on this line of `mountinfo` and the group's folder in it, if it has that.
fn locate<'a>(line: &'a str, path: &str, is_v1: bool) -> Option<(&'a Path, PathBuf)> {
    let (place, kind) = line.split_once(" - ")?;
    let has_memory = kind.starts_with("cgroup ") && kind.split([' ', ',']).any(|it| it == "memory");
    let mut fields = place.split(' ').skip(3);
    let (root, mount) = (fields.next()?, Path::new(fields.next()?));
    // systemd's names have backslashes, which this file escapes.
    let inside =
        Path::new(path).strip_prefix(root.replace("\\134", "\\").replace("\\040", " ")).ok()?;
    let is_right = if is_v1 { has_memory } else { kind.starts_with("cgroup2 ") };
    (is_right && !inside.starts_with("..")).then(|| (mount, mount.join(inside)))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn find(membership: &str, root: &str, kind: &str, files: &[(&str, &str)]) -> Option<Cgroup> {
        let mount = tempfile::tempdir().unwrap();
        for (name, contents) in files {
            fs::create_dir_all(mount.path().join(name).parent().unwrap()).unwrap();
            fs::write(mount.path().join(name), contents).unwrap();
        }
        Cgroup::find(
            membership,
            &format!("40 36 0:36 {root} {} rw - {kind}", mount.path().display()),
        )
    }

    #[test]
    fn version_2_has_parts_that_add_up_and_the_nearest_limit() {
        let files = [
            ("slice/memory.current", "1900\n"),
            ("slice/memory.max", "2000\n"),
            ("slice/unit/memory.current", "1000\n"),
            ("slice/unit/memory.max", "1500\n"),
            ("slice/unit/memory.stat", "anon 600\nfile_mapped 1\nfile 300\nshmem 100\n"),
            ("slice/unit/worker/cgroup.procs", ""),
        ];
        let mut it = find("0::/slice/unit/worker\n", "/", "cgroup2 cgroup2 rw", &files).unwrap();
        it.attribute(450);
        let parts = [it.asked_bytes, it.other_process_bytes, it.shared_bytes, it.file_bytes];
        assert_eq!((parts, it.kernel_bytes), ([450, 150, 100, 200], 100));
        assert_eq!((it.limit_bytes, it.room_bytes), (Some(2000), Some(100)));
        assert_eq!(it.path, "/slice/unit");
        assert!(find("0::/../other\n", "/", "cgroup2 cgroup2 rw", &files).is_none());
    }

    #[test]
    fn version_1_is_found_in_a_container_and_may_have_no_limit() {
        let found = |stat| {
            let limit = ("memory.limit_in_bytes", "9223372036854771712\n");
            let files = [("memory.usage_in_bytes", "1000\n"), limit, ("memory.stat", stat)];
            find("4:memory:/box\n0::/\n", "/box", "cgroup cgroup rw,memory", &files).unwrap()
        };
        let it = found("rss 1\ntotal_rss 700\ntotal_cache 400\n");
        assert_eq!((it.other_process_bytes, it.file_bytes, it.limit_bytes), (700, 300, None));
        assert_eq!(found("hierarchical_memory_limit 4096\n").room_bytes, Some(3096));
    }
}
