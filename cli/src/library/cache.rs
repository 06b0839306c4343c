//! The user's own folder for libraries that cannot be preloaded from where they lie.
//!
//! Entries are named by a hash and appear by rename, so several versions and several commands
//! can share the folder. They stay, because the program's children may outlive the command.

use std::{
    env,
    ffi::CString,
    fs::{self, DirBuilder, Permissions},
    hash::{DefaultHasher, Hash, Hasher},
    io::Write,
    mem::MaybeUninit,
    os::unix::{
        ffi::OsStrExt,
        fs::{DirBuilderExt, MetadataExt, PermissionsExt, symlink},
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use tempfile::{Builder, NamedTempFile};

use super::fits_preload_list;

/// Gives a file that holds exactly `contents`.
pub fn unpack(file_name: &str, contents: &[u8]) -> Result<PathBuf> {
    let folder = folder()?;
    let path = folder.join(format!("{:016x}-{file_name}", hash(contents)));
    if !fs::read(&path).is_ok_and(|found| found == contents) {
        let write = || {
            let mut file = NamedTempFile::new_in(&folder)?;
            file.write_all(contents)?;
            file.as_file().set_permissions(Permissions::from_mode(0o644))?;
            anyhow::Ok(file.persist(&path)?)
        };
        write().with_context(|| format!("cannot unpack the library to {}", path.display()))?;
    }
    Ok(path)
}

/// Gives a symbolic link to the absolute path `target`.
pub fn link_to(target: &Path) -> Result<PathBuf> {
    let folder = folder()?;
    let path = folder.join(format!("{:016x}-link.so", hash(target)));
    let link = || {
        let link = Builder::new().make_in(&folder, |link| symlink(target, link))?;
        anyhow::Ok(link.persist(&path)?)
    };
    link().with_context(|| format!("cannot make the link {}", path.display()))?;
    Ok(path)
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn folder() -> Result<PathBuf> {
    // SAFETY: the call takes nothing and cannot fail.
    let user = unsafe { libc::geteuid() };
    let under = |variable, rest| env::var_os(variable).map(|base| Path::new(&base).join(rest));
    let temporary = format!("mymalloc-{user}");
    [
        under("XDG_CACHE_HOME", "mymalloc"),
        under("HOME", ".cache/mymalloc"),
        under("TMPDIR", &temporary),
        Some(Path::new("/tmp").join(&temporary)),
    ]
    .into_iter()
    .flatten()
    .filter(|folder| folder.is_absolute() && fits_preload_list(folder))
    .find(|folder| claim(folder, user) && allows_libraries(folder))
    .context("found no cache folder that only you can write to; set XDG_CACHE_HOME")
}

/// Creates `folder` if need be, and tells whether `user` alone can change what is in it.
fn claim(folder: &Path, user: u32) -> bool {
    DirBuilder::new().recursive(true).mode(0o755).create(folder).is_ok()
        && folder.symlink_metadata().is_ok_and(|found| {
            found.is_dir() && found.uid() == user && found.mode() & 0o222 == 0o200
        })
}

/// Whether the file system is mounted so that libraries can be written to it and loaded from it.
fn allows_libraries(folder: &Path) -> bool {
    let Ok(folder) = CString::new(folder.as_os_str().as_bytes()) else { return false };
    let mut mount = MaybeUninit::uninit();
    // SAFETY: the path ends in NUL, and a call that succeeds fills `mount`.
    unsafe {
        libc::statvfs(folder.as_ptr(), mount.as_mut_ptr()) == 0
            && mount.assume_init().f_flag & (libc::ST_NOEXEC | libc::ST_RDONLY) == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_real_folder_that_others_cannot_write_is_claimed() {
        let scratch = tempfile::tempdir().unwrap();
        let user = scratch.path().metadata().unwrap().uid();
        let (folder, link) = (scratch.path().join("new/folder"), scratch.path().join("link"));
        assert!(claim(&folder, user));
        assert!(!claim(&folder, user + 1));
        symlink(&folder, &link).unwrap();
        assert!(!claim(&link, user));
        fs::set_permissions(&folder, Permissions::from_mode(0o775)).unwrap();
        assert!(!claim(&folder, user));
    }
}
