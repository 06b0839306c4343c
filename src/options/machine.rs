//! How much memory the process may have: the whole that `MYMALLOC_LIMIT=80%` is a share of.

use crate::os::{file, task};
use core::ffi::CStr;

/// A longer name of a cgroup is cut, and then only its ancestors' limits are found.
const ROOM: usize = 1024;

/// The lowest limit on its cgroup and those above, or else the machine's memory.
#[inline(never)]
pub fn memory() -> Option<usize> {
    let limit = cgroup_limit(c"/proc/self/cgroup", b"/sys/fs/cgroup");
    limit.into_iter().chain(task::installed_memory()).min()
}

/// `membership` has lines of `number:controllers:path`. Version 2's has no controllers.
fn cgroup_limit(membership: &CStr, mount: &[u8]) -> Option<usize> {
    let mut lowest = None;
    file::for_each_record(membership, b'\n', &mut [0; ROOM], |line| {
        let mut fields = line.splitn(3, |&byte| byte == b':').skip(1);
        let Some((controllers, path)) = fields.next().zip(fields.next()) else { return };
        let (folder, name): (&[u8], &[u8]) = match controllers {
            [] => (b"", b"/memory.max"),
            _ if controllers.split(|&byte| byte == b',').any(|it| it == b"memory") => {
                (b"/memory", b"/memory.limit_in_bytes")
            }
            _ => return,
        };
        // A container may see its own cgroup at the top, under the name that the host has for it.
        let ends = (0..=path.len()).filter(|&end| path.get(end).is_none_or(|&byte| byte == b'/'));
        let limits = ends.filter_map(|end| number_in(&[mount, folder, path.get(..end)?, name]));
        lowest = limits.chain(lowest).min();
    });
    lowest
}

/// `None` for a missing file, and for `max`.
fn number_in(path: &[&[u8]]) -> Option<usize> {
    let (mut name, mut text) = ([0; ROOM + 64], [0; 24]);
    name.iter_mut().zip(path.iter().copied().flatten()).for_each(|(to, from)| *to = *from);
    let text = file::read_start(CStr::from_bytes_until_nul(&name).ok()?, &mut text).ok()?;
    str::from_utf8(text).ok()?.trim_ascii().parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::{ffi::CString, fs};

    #[test]
    fn the_lowest_limit_on_the_way_up_counts_in_either_version() {
        let root = std::env::temp_dir().join(format!("mymalloc-cgroups-{}", std::process::id()));
        for (file, text) in [
            ("a/memory.max", "3000\n"),
            ("a/b:c/memory.max", "max\n"),
            ("a/b:c/d/memory.max", "5000\n"),
            ("memory/memory.limit_in_bytes", "9000\n"),
            ("memory/e/memory.limit_in_bytes", "7000\n"),
        ] {
            fs::create_dir_all(root.join(file).parent().unwrap()).unwrap();
            fs::write(root.join(file), text).unwrap();
        }
        let limit = |membership: &str| {
            fs::write(root.join("cgroup"), membership).unwrap();
            let file = CString::new(root.join("cgroup").to_str().unwrap()).unwrap();
            cgroup_limit(&file, root.to_str().unwrap().as_bytes())
        };
        let found = [
            "0::/a/b:c/d\n",
            "5:cpu:/a\n4:memory:/e\n0::/\n",
            "4:cpu,memory:/docker/unseen\n",
            "0::/\n",
        ]
        .map(limit);
        fs::remove_dir_all(&root).unwrap();
        assert_eq!(found, [Some(3000), Some(7000), Some(9000), None]);
    }
}
