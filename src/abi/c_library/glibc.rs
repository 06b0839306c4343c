//! glibc.
//!
//! | `fork` waits for | which is held around `malloc` by | so |
//! |---|---|---|
//! | the list of handlers (2.36, and patched older ones) | the registration of a 49th | we take `REGISTERING` |
//! | the list of `popen` streams (2.41) | `popen` | it runs under the list of streams |
//! | the list of streams | `fflush(NULL)`, waiting for `getline` | we take that first |
//! | the name service's configuration | nobody | |

use super::{Handler, register_fork_handlers, register_ours_first};
use crate::abi::wrapper::{Wrapped, weak_definition};
use crate::options;
use crate::os::elf::Name;
use crate::os::lock::Lock;
use crate::os::{loaded, task};
use core::ffi::{c_char, c_int, c_void};
use core::ptr;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// For definitions of names that only glibc has.
#[cfg(feature = "replace-malloc")]
macro_rules! glibc_only {
    ($($item:item)*) => { $($item)* };
}
#[cfg(feature = "replace-malloc")]
pub(in crate::abi) use glibc_only;

unsafe extern "C" {
    safe fn _IO_list_lock();
    safe fn _IO_list_unlock();
    safe fn _IO_list_resetlock();
    fn __cxa_atexit(
        run: extern "C" fn(*mut c_void),
        with: *mut c_void,
        library: *mut c_void,
    ) -> c_int;
}

static REGISTERING: Lock<()> = Lock::new(());
/// Before 2.36 `fork` held its list from the first handler on, which is already the right order.
/// Distributions have patched that in releases as old as 2.28, so only experience tells.
static FORK_KEEPS_THE_LIST: AtomicBool = AtomicBool::new(false);

pub fn hold_for_fork() {
    _IO_list_lock();
    // A registration that waits for the list, which this `fork` then holds, never lets go.
    if !FORK_KEEPS_THE_LIST.load(Relaxed) && !REGISTERING.hold_for_fork_within(200) {
        if is_at_least_2_36() {
            REGISTERING.hold_for_fork();
        } else {
            FORK_KEEPS_THE_LIST.store(true, Relaxed);
        }
    }
}

pub fn release_in_parent() {
    REGISTERING.release_after_fork();
    _IO_list_unlock();
}

pub fn release_in_child() {
    REGISTERING.release_after_fork();
    _IO_list_resetlock();
}

fn is_at_least_2_36() -> bool {
    // `arc4random` came with 2.36.
    loaded::libc().is_some_and(|libc| libc.find(const { Name::new("arc4random") }).is_some())
}

/// What every `pthread_atfork` calls.
#[cfg_attr(feature = "replace-operator-new", unsafe(no_mangle))]
#[cfg_attr(not(any(target_arch = "x86_64", target_arch = "aarch64")), allow(dead_code))]
unsafe extern "C" fn __register_atfork(
    prepare: Handler,
    parent: Handler,
    child: Handler,
    library: *mut c_void,
) -> c_int {
    type Register = unsafe extern "C" fn(Handler, Handler, Handler, *mut c_void) -> c_int;
    static NEXT: Wrapped = Wrapped::new("__register_atfork");
    // A static program gets libc's definition in place of this one, if it has a `fork` at all.
    let Some(next) = NEXT.address() else { return 0 };
    // SAFETY: it is the function that this one stands in for.
    let next = unsafe { core::mem::transmute::<usize, Register>(next) };
    let _turn =
        (!task::is_only_thread() && !FORK_KEEPS_THE_LIST.load(Relaxed)).then(|| REGISTERING.lock());
    // SAFETY: our handlers stay loaded for the life of the process.
    register_ours_first(prepare, |ours| unsafe { next(ours[0], ours[1], ours[2], ptr::null_mut()) })
        // SAFETY: the arguments are the caller's.
        .unwrap_or_else(|| unsafe { next(prepare, parent, child, library) })
}

weak_definition!(__register_atfork);

/// Only in the shared library: in a static program it would displace libc's.
#[cfg(feature = "replace-operator-new")]
#[unsafe(no_mangle)]
unsafe extern "C" fn popen(command: *const c_void, mode: *const c_void) -> *mut libc::FILE {
    type Open = unsafe extern "C" fn(*const c_void, *const c_void) -> *mut libc::FILE;
    static NEXT: Wrapped = Wrapped::new("popen");
    let next = NEXT.required();
    if options::options().supervised {
        let variables = options::environment::current();
        // SAFETY: the command is the caller's.
        unsafe { crate::check::children::note_if_unchecked(command.cast(), variables) };
    }
    // Another library's `popen` may take locks of its own, in an order that we do not know.
    let locks = loaded::libc().and_then(|libc| libc.find(NEXT.name)) == Some(next);
    if locks {
        _IO_list_lock();
    }
    // SAFETY: it is the function that this one stands in for, and not a cancellation point.
    let stream = unsafe { core::mem::transmute::<usize, Open>(next)(command, mode) };
    if locks {
        _IO_list_unlock();
    }
    stream
}

/// The shared library is initialised before libc has set `environ`, so that it watches other
/// libraries' constructors. The loader's own copy of the environment arrives here, ahead of `start`.
#[used]
#[unsafe(link_section = ".init_array.00001")]
static NOTE_ENVIRONMENT: unsafe extern "C" fn(c_int, *mut *const c_char, *mut *const c_char) = {
    unsafe extern "C" fn note(_: c_int, _: *mut *const c_char, variables: *mut *const c_char) {
        // SAFETY: glibc passes every constructor the environment.
        unsafe { options::environment::offer(variables) };
        // In a static program, this alone puts ours first. `start` reports a failure.
        register_fork_handlers();
    }
    note
};

/// Tasks run in the opposite order. False on failure.
pub fn run_at_exit(task: fn()) -> bool {
    extern "C" fn run(task: *mut c_void) {
        // SAFETY: it is what was passed below.
        unsafe { core::mem::transmute::<*mut c_void, fn()>(task)() };
    }
    // With no library named, the handler runs after those of all libraries, which may still free.
    // SAFETY: the handler stays loaded for the life of the process.
    unsafe { __cxa_atexit(run, task as *mut c_void, ptr::null_mut()) == 0 }
}
