//! The primitives that slabs and caches are built on. The model checker has its own: see
//! `tests/loom`.

pub use crate::os::barrier::on_all_threads as heavy_barrier;
pub use crate::os::lock::{Guard, Lock};

/// A full barrier towards a thread that uses [`heavy_barrier`], at no cost.
#[inline(always)]
pub fn light_barrier() {
    core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
}

macro_rules! array_of_locks {
    ($name:ident: [$type:ty; $len:expr] = $value:expr) => {
        static $name: [Lock<$type>; $len] = [const { Lock::new($value) }; $len];
    };
}
pub(crate) use array_of_locks;
