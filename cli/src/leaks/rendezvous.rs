//! The file in which processes that are ending ask to be scanned, one at a time. docs/formats.md has
//! the layout, and `src/check/leaks.rs` the other side.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::PermissionsExt,
    path::{self, PathBuf},
    process, ptr,
    sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use memmap2::MmapRaw;
use tempfile::{NamedTempFile, TempDir};

const VERSION: u32 = 1;

#[repr(C)]
struct Words {
    version: AtomicU32,
    command: AtomicU32,
    scanner: AtomicU32,
    changes: AtomicU32,
    tickets: AtomicU64,
    request: AtomicU64,
}

pub struct Rendezvous {
    pub path: PathBuf,
    memory: MmapRaw,
    _folder: TempDir,
}

/// The kernel's `struct robust_list_head`, and then the list's one entry.
#[repr(C)]
struct RobustList {
    first: usize,
    futex_offset: isize,
    pending: usize,
    entry: usize,
}

impl Rendezvous {
    pub fn create() -> io::Result<Self> {
        // Workers may change their user. Others cannot list the folder, so cannot find the file.
        let folder = TempDir::with_prefix("mymalloc-")?;
        let (file, path): (File, _) = NamedTempFile::new_in(folder.path())?.keep()?;
        io::Write::write_all(&mut &file, &[0; size_of::<Words>()])?;
        fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o711))?;
        fs::set_permissions(&path, PermissionsExt::from_mode(0o666))?;
        let (path, memory) = (path::absolute(path)?, MmapRaw::map_raw(&file)?);
        let this = Self { path, memory, _folder: folder };
        this.words().version.store(VERSION, SeqCst);
        this.words().command.store(process::id(), SeqCst);
        Ok(this)
    }

    fn words(&self) -> &Words {
        // SAFETY: the mapping is that long, and any bytes are valid there.
        unsafe { &*self.memory.as_ptr().cast() }
    }

    /// Has the kernel tell all who wait when the calling thread ends, however it does. That thread
    /// must use no robust mutex, and the mapping must outlive it.
    pub fn attend(&self) -> io::Result<()> {
        let scanner = &self.words().scanner;
        let list =
            Box::leak(Box::new(RobustList { first: 0, futex_offset: 0, pending: 0, entry: 0 }));
        (list.first, list.entry) = (&raw const list.entry as usize, ptr::from_ref(list) as usize);
        list.futex_offset = (scanner.as_ptr() as isize).wrapping_sub_unsigned(list.first);
        // SAFETY: the list is never freed, and leads the kernel to that word alone.
        let status = unsafe {
            // glibc has no wrapper before 2.30.
            scanner.store(libc::syscall(libc::SYS_gettid) as u32, SeqCst);
            libc::syscall(libc::SYS_set_robust_list, ptr::from_ref(list), 3 * size_of::<usize>())
        };
        if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    /// How many processes have asked so far.
    pub fn tickets(&self) -> u64 {
        self.words().tickets.load(SeqCst)
    }

    /// A ticket above the id of a process. It waits for at `most` so long, or until [`Self::wake`], and
    /// not at all unless it `may_sleep`.
    pub fn request(&self, most: Duration, may_sleep: impl Fn() -> bool) -> Option<u64> {
        let Words { changes, request, .. } = self.words();
        let seen = changes.load(SeqCst);
        if request.load(SeqCst) == 0 && may_sleep() {
            let (tv_sec, tv_nsec) = (most.as_secs().cast_signed(), most.subsec_nanos().into());
            let timeout = libc::timespec { tv_sec, tv_nsec };
            // SAFETY: the word and the timeout outlive the call. Every error means "look again".
            unsafe {
                libc::syscall(libc::SYS_futex, changes, libc::FUTEX_WAIT, seen, &raw const timeout)
            };
        }
        Some(request.load(SeqCst)).filter(|&it| it != 0)
    }

    /// Lets the process go on, and the next have its turn.
    pub fn release(&self) {
        self.words().request.store(0, SeqCst);
        self.wake();
    }

    pub fn wake(&self) {
        let changes = &self.words().changes;
        changes.fetch_add(1, SeqCst);
        // SAFETY: waking touches no memory, and cannot fail on a valid word.
        unsafe { libc::syscall(libc::SYS_futex, changes, libc::FUTEX_WAKE, i32::MAX) };
    }
}
