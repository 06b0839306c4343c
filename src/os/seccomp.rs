//! Reading a seccomp filter, to learn whether a thread of ours could live under it.

use core::ffi::c_long;
use libc::*;

/// What the kernel tells a filter about this architecture.
const AUDIT_ARCH: u32 = if cfg!(target_arch = "x86_64") { 0xc000_003e } else { 0xc000_00b7 };

/// The calls that our threads make, with those by which libc starts and ends them.
#[rustfmt::skip]
const CALLS: &[c_long] = &[
    SYS_clone, SYS_clone3, SYS_exit, SYS_rseq, SYS_set_robust_list, SYS_futex,
    SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_tgkill,
    SYS_getpid, SYS_getppid, SYS_geteuid, SYS_gettid, SYS_getsid, SYS_getcpu, SYS_sched_getaffinity,
    SYS_brk, SYS_mmap, SYS_mprotect, SYS_mremap, SYS_munmap, SYS_madvise, SYS_membarrier,
    SYS_openat, SYS_read, SYS_pread64, SYS_write, SYS_close, SYS_close_range, SYS_unshare,
    SYS_fstat, SYS_newfstatat, SYS_renameat2, SYS_linkat, SYS_unlinkat, SYS_getdents64,
    SYS_clock_gettime, SYS_getrusage, SYS_msync, SYS_process_vm_readv,
];

/// Whether the filter lets each of those calls run or fail, whatever its arguments.
pub fn spares_our_threads(filter: &[sock_filter]) -> bool {
    let is_harmless = |action| {
        [SECCOMP_RET_ALLOW, SECCOMP_RET_LOG, SECCOMP_RET_ERRNO]
            .contains(&(action & SECCOMP_RET_ACTION_FULL))
    };
    CALLS.iter().all(|&call| action(filter, call as u32).is_some_and(is_harmless))
}

/// None if the filter does more than compare the call's number and architecture with constants.
fn action(mut filter: &[sock_filter], call: u32) -> Option<u32> {
    let mut word = 0;
    loop {
        let &sock_filter { code, jt, jf, k } = filter.split_off_first()?;
        let branch = |is_met: bool| usize::from(if is_met { jt } else { jf });
        let code = u32::from(code);
        let skipped = if code == BPF_RET {
            return Some(k);
        } else if code == BPF_LD | BPF_W | BPF_ABS {
            word = *[call, AUDIT_ARCH].get(k as usize / 4)?;
            0
        } else {
            match code ^ BPF_JMP {
                BPF_JA => k as usize,
                BPF_JEQ => branch(word == k),
                BPF_JGE => branch(word >= k),
                BPF_JGT => branch(word > k),
                BPF_JSET => branch(word & k != 0),
                _ => return None,
            }
        };
        filter = filter.get(skipped..)?;
    }
}
