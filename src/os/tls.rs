//! A few thread-local words, reached with no call and no allocation.
//!
//! `thread_local!` in a shared library calls `__tls_get_addr`, which is slow and may allocate.
//! These words use the initial-exec model instead: one offset from the thread pointer.

/// Defines the module `$name` with `get::<I>()` and `set::<I>(value)` over `$pointers` words that
/// start out as the address of the static `$initial`, followed by `$zeroes` words that start at 0.
macro_rules! thread_words {
    ($name:ident, $pointers:literal x $initial:path, $zeroes:literal x 0) => {
        #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
        core::arch::global_asm!(
            ".pushsection .tdata.mymalloc_thread_words,\"awT\",%progbits",
            ".globl mymalloc_thread_words",
            ".hidden mymalloc_thread_words",
            ".type mymalloc_thread_words,%tls_object",
            ".p2align 3",
            "mymalloc_thread_words:",
            ".rept {pointers}", ".8byte {initial}", ".endr",
            ".zero {zeroes} * 8",
            ".size mymalloc_thread_words, . - mymalloc_thread_words",
            ".popsection",
            pointers = const $pointers, zeroes = const $zeroes, initial = sym $initial,
        );

        mod $name {
            #[cfg(target_arch = "x86_64")]
            #[inline(always)]
            pub fn get<const INDEX: usize>() -> usize {
                const { assert!(INDEX < $pointers + $zeroes) };
                let value;
                // SAFETY: reads one of this thread's words.
                unsafe {
                    core::arch::asm!(
                        "mov {0}, [rip + mymalloc_thread_words@gottpoff]", "mov {0}, fs:[{0} + {1}]",
                        out(reg) value, const INDEX * 8, options(nostack, preserves_flags, readonly, pure),
                    );
                }
                value
            }

            #[cfg(target_arch = "x86_64")]
            #[inline(always)]
            pub fn set<const INDEX: usize>(value: usize) {
                const { assert!(INDEX < $pointers + $zeroes) };
                // SAFETY: writes one of this thread's words.
                unsafe {
                    core::arch::asm!(
                        "mov {0}, [rip + mymalloc_thread_words@gottpoff]", "mov fs:[{0} + {1}], {2}",
                        out(reg) _, const INDEX * 8, in(reg) value, options(nostack, preserves_flags),
                    );
                }
            }

            #[cfg(target_arch = "aarch64")]
            #[inline(always)]
            fn words() -> *mut usize {
                let (thread, offset): (usize, usize);
                // SAFETY: reads the thread pointer and a constant.
                unsafe {
                    core::arch::asm!(
                        "mrs {0}, tpidr_el0",
                        "adrp {1}, :gottprel:mymalloc_thread_words",
                        "ldr {1}, [{1}, :gottprel_lo12:mymalloc_thread_words]",
                        out(reg) thread, out(reg) offset, options(nostack, preserves_flags, nomem, pure),
                    );
                }
                thread.wrapping_add(offset) as *mut usize
            }

            #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
            fn words() -> *mut usize {
                use core::cell::UnsafeCell;
                #[repr(C)]
                struct Words([*const (); $pointers], [usize; $zeroes]);
                thread_local!(static WORDS: UnsafeCell<Words> = const {
                    UnsafeCell::new(Words([(&raw const $initial).cast(); $pointers], [0; $zeroes]))
                });
                WORDS.with(UnsafeCell::get).cast()
            }

            #[cfg(not(target_arch = "x86_64"))]
            #[inline(always)]
            pub fn get<const INDEX: usize>() -> usize {
                const { assert!(INDEX < $pointers + $zeroes) };
                // SAFETY: reads one of this thread's words.
                unsafe { *words().add(INDEX) }
            }

            #[cfg(not(target_arch = "x86_64"))]
            #[inline(always)]
            pub fn set<const INDEX: usize>(value: usize) {
                const { assert!(INDEX < $pointers + $zeroes) };
                // SAFETY: writes one of this thread's words.
                unsafe { *words().add(INDEX) = value };
            }
        }
    };
}

pub(crate) use thread_words;
