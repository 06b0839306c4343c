//! The real registry of threads and the real `free`, with no upkeep and no observer.

#[path = "../../../src/process/free.rs"]
pub mod free;
#[path = "../../../src/process/local.rs"]
pub mod local;
#[path = "../../../src/process/threads.rs"]
pub mod threads;

pub mod misuse {
    use crate::mistake::Mistake;

    #[derive(Clone, Copy)]
    pub enum Call {
        Free,
        UsableSize,
    }

    pub fn report(_: Call, _: usize, mistake: Mistake) {
        panic!("a correct program was accused of {mistake:?}");
    }
}

mod observer {
    pub fn samples() -> bool {
        false
    }

    pub fn freeing(_: usize) {}
}

mod upkeep {
    pub fn finish(_: super::misuse::Call) {}
}
