//! The system, under the real lock.

pub mod barrier;
pub mod lock;
#[path = "../../../../src/os/lock.rs"]
pub mod real_lock;
mod syscall;
pub mod tls;

pub fn preserving_errno<T>(work: impl FnOnce() -> T) -> T {
    work()
}

pub mod clock {
    pub fn now_ms() -> u64 {
        0
    }
}

pub mod memory {
    use crate::checker::per_run::PerRun;
    use std::cell::RefCell;
    use std::ops::Range;

    static MAPPINGS: PerRun<RefCell<Vec<Vec<u8>>>> = PerRun(RefCell::default);

    pub fn map_table(bytes: usize) -> Option<usize> {
        let mut mappings = MAPPINGS.borrow_mut();
        mappings.push(vec![0; bytes + page_size()]);
        mappings.last_mut().map(|it| (it.as_mut_ptr() as usize).next_multiple_of(page_size()))
    }

    pub fn page_size() -> usize {
        256
    }

    pub fn pages_within(range: Range<usize>) -> Range<usize> {
        range.start.next_multiple_of(page_size())..range.end & !(page_size() - 1)
    }
}

pub mod task {
    pub use crate::stand_ins::thread::Thread as ThreadId;

    pub fn this_thread() -> usize {
        crate::checker::thread() + 1
    }

    pub fn cpu_count() -> Option<usize> {
        None
    }

    pub fn is_only_thread() -> bool {
        false
    }

    pub use is_only_thread as is_alone;
}
