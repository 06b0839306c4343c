//! Why a process cannot be asked, and what to do about it.

use std::{
    fmt::{self, Display},
    fs,
};

#[derive(Debug)]
pub enum Refusal {
    Gone,
    NotOnMymalloc,
    /// Its library is older than the description, or has another version of it.
    OtherLayout,
    /// With the value of `kernel.yama.ptrace_scope`, or 0 without Yama.
    NotPermitted {
        ptrace_scope: u32,
    },
}

impl Refusal {
    pub fn not_permitted() -> Self {
        let scope = fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope").unwrap_or_default();
        Self::NotPermitted { ptrace_scope: scope.trim().parse().unwrap_or(0) }
    }
}

impl Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        const AS_ROOT: &str = "run this as root, which in a container needs CAP_SYS_PTRACE";
        match self {
            Self::Gone => write!(
                f,
                "there is no such process, or it has ended; if it left a core file, use --core"
            ),
            Self::NotOnMymalloc => write!(
                f,
                "it is not on mymalloc; start it with `mymalloc run` or LD_PRELOAD=libmymalloc.so"
            ),
            Self::OtherLayout => write!(
                f,
                "its heap has the layout of another release of mymalloc; use the command of that \
                 release, or restart it on this one's library"
            ),
            Self::NotPermitted { ptrace_scope: 0 } => write!(
                f,
                "it takes a debugger's permission, which you lack if the process is another user's or \
                 has changed its privileges, whatever ptrace_scope says; {AS_ROOT}"
            ),
            Self::NotPermitted { ptrace_scope: scope @ (1 | 2) } => write!(
                f,
                "it takes a debugger's permission, and kernel.yama.ptrace_scope is {scope}; \
                 {AS_ROOT}, or for your own processes set that to 0 with sysctl"
            ),
            Self::NotPermitted { ptrace_scope } => write!(
                f,
                "kernel.yama.ptrace_scope is {ptrace_scope}, which forbids all debuggers until the \
                 machine restarts with a lower value; use --core, or MYMALLOC_REPORT_DIR"
            ),
        }
    }
}

impl std::error::Error for Refusal {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_ptrace_scope_gets_a_cure_that_works_under_it() {
        let text = |ptrace_scope| Refusal::NotPermitted { ptrace_scope }.to_string();
        assert!(text(0).contains("as root") && !text(0).contains("sysctl"));
        assert!(text(1).contains("ptrace_scope is 1") && text(1).contains("sysctl"));
        assert!(text(3).contains("--core") && !text(3).contains("as root"));
    }
}
