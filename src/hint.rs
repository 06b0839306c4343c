//! Steering the compiler on fast paths.

/// Hides how a value came about, so that it is neither worked out twice nor replaced by an equal one.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    // SAFETY: there is no instruction.
    unsafe {
        core::arch::asm!("/* {} */", inout(reg) value, options(nostack, nomem, pure, preserves_flags))
    };
    value
}

/// Marks the branch that calls it as unlikely.
#[cold]
#[inline(always)]
pub fn cold_path() {}
