//! What happens at load, at fork and at exit. Allocation works without any of it.

use crate::destination;
use crate::inspect;
use crate::options::{self, options};
use crate::os::task;
use crate::process;
use core::ffi::{c_char, c_int, c_void};
use core::ptr;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

unsafe extern "C" {
    fn __cxa_atexit(
        run: extern "C" fn(*mut c_void),
        with: *mut c_void,
        library: *mut c_void,
    ) -> c_int;
}

/// The shared library is initialised before libc has set `environ`, so that its fork handlers
/// come first. The loader's own copy of the environment arrives here, ahead of `start`.
#[cfg(target_env = "gnu")]
#[used]
#[unsafe(link_section = ".init_array.00001")]
static NOTE_ENVIRONMENT: unsafe extern "C" fn(c_int, *mut *const c_char, *mut *const c_char) = {
    unsafe extern "C" fn note(_: c_int, _: *mut *const c_char, variables: *mut *const c_char) {
        // SAFETY: glibc passes every constructor the environment.
        unsafe { options::environment::offer(variables) };
    }
    note
};

#[ctor::ctor]
fn start() {
    let _ = options();
    process::reserve_exit_key();
    // Registered first, `before_fork` runs after all other handlers, which may allocate or wait
    // for a thread that does.
    // SAFETY: the handlers stay loaded for the life of the process.
    if unsafe { libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child)) } != 0 {
        complain("cannot register fork handlers");
    }
    // With no library named, the handler runs after those of all libraries, which may still free.
    // SAFETY: as above.
    if inspect::start() && unsafe { __cxa_atexit(at_exit, ptr::null_mut(), ptr::null_mut()) } != 0 {
        complain("cannot register the reports at exit");
    }
    start_threads();
}

fn start_threads() {
    if !inspect::listen_for_signal() {
        complain("cannot start the thread for MYMALLOC_SNAPSHOT_SIGNAL");
    }
    if options().background_purge && !process::start_background_purge() {
        complain("cannot start the thread for MYMALLOC_BACKGROUND_PURGE");
    }
}

fn complain(problem: &str) {
    destination::for_diagnostics().complain(problem);
}

extern "C" fn at_exit(_: *mut c_void) {
    inspect::report_at_exit();
}

// fork locks glibc's list of streams after the handlers have run. A thread can hold that list while
// it waits for one that allocates, so the list has to be locked before the allocator is.
unsafe extern "C" {
    safe fn _IO_list_lock();
    safe fn _IO_list_unlock();
    safe fn _IO_list_resetlock();
}

/// Whether the fork under way holds the locks. A lone thread takes none, as in glibc, so that a
/// signal handler can fork while it has interrupted the allocator.
static HOLDS_LOCKS: AtomicBool = AtomicBool::new(false);

extern "C" fn before_fork() {
    let has_company = !task::is_only_thread();
    if has_company {
        _IO_list_lock();
        inspect::before_fork();
        process::before_fork();
    }
    HOLDS_LOCKS.store(has_company, Relaxed);
}

extern "C" fn in_parent() {
    if HOLDS_LOCKS.load(Relaxed) {
        process::after_fork_in_parent();
        inspect::after_fork_in_parent();
        _IO_list_unlock();
    }
}

extern "C" fn in_child() {
    if HOLDS_LOCKS.load(Relaxed) {
        process::after_fork_in_child();
        inspect::after_fork_in_child();
        _IO_list_resetlock();
    }
    process::renew_thread_id();
    inspect::forget_parent();
    start_threads();
}
