//! Both `crate::sync` and `core::sync`.

pub use crate::os::real_lock::Lock;
pub(crate) use crate::real::sync::*;

pub mod atomic {
    pub use crate::stand_ins::atomic::*;
}

/// What a lock guards is plain memory, which a run must not inherit from the one before.
macro_rules! array_of_locks {
    ($name:ident: [$type:ty; $len:expr] = $value:expr) => {
        static $name: $crate::checker::per_run::PerRun<[Lock<$type>; $len]> =
            $crate::checker::per_run::PerRun(|| [const { Lock::new($value) }; $len]);
    };
}
pub(crate) use array_of_locks;
