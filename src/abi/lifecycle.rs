//! What happens at load and at exit. Allocation works without any of it.

use super::{fork, helpers, libc_symbols};
use crate::options::{self, options};
use crate::os::{barrier, loaded};
use crate::{check, destination, inspect, process};
use core::ffi::{c_char, c_int, c_void};
use core::ptr;

/// Whether this build has the wrappers of `dlfcn.rs`.
const WRAPS_THE_LOADER: bool = cfg!(all(
    feature = "replace-operator-new",
    any(target_arch = "x86_64", target_arch = "aarch64")
));

unsafe extern "C" {
    fn __cxa_atexit(
        run: extern "C" fn(*mut c_void),
        with: *mut c_void,
        library: *mut c_void,
    ) -> c_int;
}

/// The shared library is initialised before libc has set `environ`, so that it watches other
/// libraries' constructors. The loader's own copy of the environment arrives here, ahead of `start`.
#[cfg(target_env = "gnu")]
#[used]
#[unsafe(link_section = ".init_array.00001")]
static NOTE_ENVIRONMENT: unsafe extern "C" fn(c_int, *mut *const c_char, *mut *const c_char) = {
    unsafe extern "C" fn note(_: c_int, _: *mut *const c_char, variables: *mut *const c_char) {
        // SAFETY: glibc passes every constructor the environment.
        unsafe { options::environment::offer(variables) };
        // In a static program, this alone puts ours first. `start` reports a failure.
        fork::register_handlers();
    }
    note
};

#[ctor::ctor]
fn start() {
    process::reserve_exit_key();
    if options().slabs {
        barrier::register();
    }
    // Thread destructors, handlers and threads of ours outlive a `dlclose`.
    if !cfg!(feature = "replace-operator-new") && !loaded::stay_loaded() {
        complain("cannot keep this library loaded: it must not be closed");
    }
    if !fork::register_handlers() {
        complain("cannot register fork handlers");
    }
    if !WRAPS_THE_LOADER {
        libc_symbols::redirect_if_libraries_can_be_opened();
    }
    if check::start() {
        run_at_exit(check::at_exit);
    }
    if inspect::start() {
        run_at_exit(inspect::report_at_exit);
    }
    helpers::start();
}

fn complain(problem: &str) {
    destination::for_diagnostics().complain(problem);
}

fn run_at_exit(task: fn()) {
    extern "C" fn run(task: *mut c_void) {
        // SAFETY: it is what was passed below.
        unsafe { core::mem::transmute::<*mut c_void, fn()>(task)() };
    }
    // With no library named, the handler runs after those of all libraries, which may still free.
    // SAFETY: the handler stays loaded for the life of the process.
    if unsafe { __cxa_atexit(run, task as *mut c_void, ptr::null_mut()) } != 0 {
        complain("cannot register what is to be done at exit");
    }
}
