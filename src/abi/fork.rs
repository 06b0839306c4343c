//! Fork handlers, and their place among the locks of libc and of other libraries.
//!
//! glibc locks its own allocator last of all. Ours is locked by a handler, so whatever `fork` waits
//! for after that must not be held by a thread that allocates:
//!
//! | `fork` then waits for | which is held around `malloc` by | so |
//! |---|---|---|
//! | handlers registered earlier | anyone | ours is registered first |
//! | the list of handlers (glibc 2.36) | the registration of a 49th | we take `REGISTERING` |
//! | the list of `popen` streams (2.41) | `popen` | it runs under the list of streams |
//! | the list of streams | `fflush(NULL)`, waiting for `getline` | we take that first |
//! | the name service's configuration | nobody | |

use super::wrapper::{Wrapped, weak_definition};
use super::{helpers, libc_symbols};
use crate::os::elf::Name;
use crate::os::lock::Lock;
use crate::os::{loaded, task};
use crate::{check, inspect, process};
use core::ffi::{c_int, c_void};
use core::ptr;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

type Handler = Option<unsafe extern "C" fn()>;

unsafe extern "C" {
    safe fn _IO_list_lock();
    safe fn _IO_list_unlock();
    safe fn _IO_list_resetlock();
}

static OURS: [Handler; 3] = [Some(before_fork), Some(in_parent), Some(in_child)];
static REGISTERED: AtomicBool = AtomicBool::new(false);
static REGISTERING: Lock<()> = Lock::new(());
/// Whether the fork under way holds the locks. A lone thread takes none, as in glibc, so that a
/// signal handler can fork while it has interrupted the allocator.
static HOLDS_LOCKS: AtomicBool = AtomicBool::new(false);

/// Registers our handlers, unless another library's registration already has. False on failure.
pub fn register_handlers() -> bool {
    // SAFETY: the handlers stay loaded for the life of the process.
    let done =
        REGISTERED.load(Relaxed) || unsafe { libc::pthread_atfork(OURS[0], OURS[1], OURS[2]) } == 0;
    REGISTERED.store(done, Relaxed);
    done
}

/// Before 2.36 `fork` holds its list from the first handler on, which is already the right order.
fn fork_relocks_its_handlers() -> bool {
    // `arc4random` came with 2.36.
    loaded::libc().is_some_and(|libc| libc.find(const { Name::new("arc4random") }).is_some())
}

/// What every `pthread_atfork` calls. Constructors run in an order that we cannot choose, so
/// whoever registers first registers our handlers ahead of its own.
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
        (!task::is_only_thread() && fork_relocks_its_handlers()).then(|| REGISTERING.lock());
    let mut status = 0;
    if !REGISTERED.swap(true, Relaxed) {
        // SAFETY: the handlers stay loaded for the life of the process.
        status = unsafe { next(OURS[0], OURS[1], OURS[2], ptr::null_mut()) };
        REGISTERED.store(status == 0, Relaxed);
    }
    if prepare.zip(OURS[0]).is_some_and(|(theirs, ours)| ptr::fn_addr_eq(theirs, ours)) {
        return status;
    }
    // SAFETY: the arguments are the caller's.
    unsafe { next(prepare, parent, child, library) }
}

weak_definition!(__register_atfork);

/// Only in the shared library: in a static program it would displace libc's.
#[cfg(feature = "replace-operator-new")]
#[unsafe(no_mangle)]
unsafe extern "C" fn popen(command: *const c_void, mode: *const c_void) -> *mut libc::FILE {
    type Open = unsafe extern "C" fn(*const c_void, *const c_void) -> *mut libc::FILE;
    static NEXT: Wrapped = Wrapped::new("popen");
    let next = NEXT.required();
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

extern "C" fn before_fork() {
    let has_company = !task::is_only_thread();
    if has_company {
        _IO_list_lock();
        REGISTERING.hold_for_fork();
        libc_symbols::hold_for_fork();
        check::before_fork();
        inspect::before_fork();
        process::before_fork();
        check::hold_action_for_fork();
    }
    HOLDS_LOCKS.store(has_company, Relaxed);
}

extern "C" fn in_parent() {
    if HOLDS_LOCKS.load(Relaxed) {
        check::release_action_after_fork();
        process::after_fork_in_parent();
        inspect::after_fork_in_parent();
        check::after_fork();
        libc_symbols::release_after_fork();
        REGISTERING.release_after_fork();
        _IO_list_unlock();
    }
}

extern "C" fn in_child() {
    if HOLDS_LOCKS.load(Relaxed) {
        check::release_action_after_fork();
        process::after_fork_in_child();
        inspect::after_fork_in_child();
        check::after_fork();
        libc_symbols::release_after_fork();
        REGISTERING.release_after_fork();
        _IO_list_resetlock();
    }
    process::renew_thread_id();
    check::forget_parent();
    inspect::forget_parent();
    helpers::restart_in_child();
}
