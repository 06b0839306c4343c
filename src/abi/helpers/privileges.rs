//! Wrappers of the calls that change a thread's privileges or namespaces, or need it to be the only
//! one. Our threads end before such a call, and start again as copies of the caller.

use crate::abi::wrapper::{Wrapped, weak_definition};
use crate::os::{helper, seccomp};
use core::ffi::{c_int, c_long};
use core::mem::transmute;

/// What a system call can mean for our threads.
enum Effect {
    None,
    Privileges,
    /// It installs the seccomp filter at this address, or with 0 the strict mode.
    Filter(usize),
}

#[inline(always)]
#[allow(non_upper_case_globals, reason = "libc's names")]
fn effect(call: c_long, [first, second, third]: [usize; 3]) -> Effect {
    use libc::*;
    let filter = |is_filter| Effect::Filter(if is_filter { third } else { 0 });
    match call {
        SYS_prctl => match first as c_int {
            PR_SET_SECCOMP => filter(second as c_uint == SECCOMP_MODE_FILTER),
            PR_CAP_AMBIENT if second as c_int == PR_CAP_AMBIENT_IS_SET => Effect::None,
            PR_CAP_AMBIENT | PR_CAPBSET_DROP | PR_SET_KEEPCAPS | PR_SET_NO_NEW_PRIVS
            | PR_SET_SECUREBITS => Effect::Privileges,
            _ => Effect::None,
        },
        // Starting a thread would wait for a supervisor that does not have its descriptor yet.
        SYS_seccomp if second & SECCOMP_FILTER_FLAG_NEW_LISTENER as usize != 0 => Effect::None,
        SYS_seccomp if first as c_uint <= SECCOMP_SET_MODE_FILTER => {
            filter(first as c_uint == SECCOMP_SET_MODE_FILTER)
        }
        // It concerns only children, and afterwards no thread can start.
        SYS_unshare if first as c_int == CLONE_NEWPID => Effect::None,
        SYS_unshare | SYS_setns | SYS_capset | SYS_landlock_restrict_self => Effect::Privileges,
        SYS_setuid | SYS_setreuid | SYS_setresuid | SYS_setfsuid => Effect::Privileges,
        SYS_setgid | SYS_setregid | SYS_setresgid | SYS_setfsgid => Effect::Privileges,
        SYS_setgroups => Effect::Privileges,
        _ => Effect::None,
    }
}

/// Runs `make`, which makes that call and gives -1 for a failure.
#[cold]
#[inline(never)]
fn around(effect: Effect, make: &dyn Fn() -> c_long) -> c_long {
    if matches!(effect, Effect::None) || !helper::pause() {
        return make();
    }
    let result = make();
    match effect {
        // SAFETY: the kernel has just accepted the filter.
        Effect::Filter(at) if result != -1 && !unsafe { spares_our_threads(at) } => {
            helper::retire()
        }
        _ => helper::resume(),
    }
    result
}

/// # Safety
/// The address must be 0, or that of a valid filter.
unsafe fn spares_our_threads(filter: usize) -> bool {
    // SAFETY: passed on to the caller.
    unsafe { (filter as *const libc::sock_fprog).as_ref() }.is_some_and(|program| {
        // SAFETY: as above.
        let code = unsafe { core::slice::from_raw_parts(program.filter, program.len.into()) };
        seccomp::spares_our_threads(code)
    })
}

/// Each function gets five words, which covers `prctl`. Those that it does not take are ignored.
macro_rules! wrappers {
    ($($name:ident: $call:ident),*) => {$(
        #[cfg_attr(feature = "replace-operator-new", unsafe(no_mangle))]
        unsafe extern "C" fn $name(a: usize, b: usize, c: usize, d: usize, e: usize) -> c_int {
            type Next = unsafe extern "C" fn(usize, usize, usize, usize, usize) -> c_int;
            static NEXT: Wrapped = Wrapped::new(stringify!($name));
            let next = NEXT.address();
            // SAFETY: it is the function that this one stands in for, or in a static program its
            // system call. The arguments are the caller's.
            let make = || unsafe {
                match next {
                    Some(next) => transmute::<usize, Next>(next)(a, b, c, d, e).into(),
                    None => libc::syscall(libc::$call, a, b, c, d, e),
                }
            };
            around(effect(libc::$call, [a, b, c]), &make) as c_int
        }
        weak_definition!($name);
    )*};
}

wrappers!(capset: SYS_capset, prctl: SYS_prctl, setns: SYS_setns, unshare: SYS_unshare);
wrappers!(setfsuid: SYS_setfsuid, setfsgid: SYS_setfsgid);

/// In a static program these would displace libc's, which are more than a system call.
#[cfg(feature = "replace-operator-new")]
mod shared_library {
    use super::*;

    // libc repeats these in every thread, and aborts if one of ours gets another result.
    wrappers!(setuid: SYS_setuid, seteuid: SYS_setresuid, setreuid: SYS_setreuid);
    wrappers!(setgid: SYS_setgid, setegid: SYS_setresgid, setregid: SYS_setregid);
    wrappers!(setresuid: SYS_setresuid, setresgid: SYS_setresgid);
    wrappers!(setgroups: SYS_setgroups, initgroups: SYS_setgroups);

    type Syscall = unsafe extern "C" fn(c_long, usize, usize, usize, usize, usize, usize) -> c_long;

    static NEXT: Wrapped = Wrapped::new("syscall");

    /// How libcap and libseccomp make their calls. It is a jump, as std declares this name variadic.
    #[unsafe(naked)]
    #[unsafe(no_mangle)]
    unsafe extern "C" fn syscall() {
        #[cfg(target_arch = "x86_64")]
        core::arch::naked_asm!("jmp {}", sym any_call);
        #[cfg(target_arch = "aarch64")]
        core::arch::naked_asm!("b {}", sym any_call);
    }

    unsafe extern "C" fn any_call(
        call: c_long,
        a: usize,
        b: usize,
        c: usize,
        d: usize,
        e: usize,
        f: usize,
    ) -> c_long {
        // SAFETY: it is the function that this one stands in for, and the arguments are the caller's.
        let make =
            move || unsafe { transmute::<usize, Syscall>(NEXT.required())(call, a, b, c, d, e, f) };
        match effect(call, [a, b, c]) {
            Effect::None => make(),
            effect => around(effect, &{ make }),
        }
    }
}
