//! A few thread-local words, reached with no call and no allocation.
//!
//! `thread_local!` in a shared library calls `__tls_get_addr`, which is slow and may allocate.
//! In libmymalloc.so these words use the initial-exec model instead: one offset from the thread
//! pointer. Other builds may end up in a plugin, all of whose thread-local data that model would
//! force into the loader's small reserve. They use TLS descriptors, which the linker turns into a
//! constant offset in a program.

/// The distance of this thread's words from its thread pointer.
#[cfg(all(target_arch = "x86_64", feature = "replace-operator-new"))]
#[inline(always)]
pub fn offset() -> usize {
    let offset;
    // SAFETY: reads a constant.
    unsafe {
        core::arch::asm!(
            "mov {}, [rip + mymalloc_thread_words@gottpoff]",
            out(reg) offset, options(nostack, preserves_flags, nomem, pure),
        );
    }
    offset
}

/// The first instruction gives a negative offset in a program, and a descriptor's address in a
/// library. The call then needs an aligned stack clear of the red zone, and before glibc 2.40 it may
/// overwrite vector registers. All that is kept off the path that programs take.
#[cfg(all(target_arch = "x86_64", not(feature = "replace-operator-new")))]
#[inline(always)]
pub fn offset() -> usize {
    let offset;
    // SAFETY: the calling sequence for a TLS descriptor, with all that it may overwrite named.
    unsafe {
        core::arch::asm!(
            "lea rax, [rip + mymalloc_thread_words@tlsdesc]", "test rax, rax", "jns 3f",
            "2:",
            ".subsection 1",
            "3:", "lea rsp, [rsp - 128]", "push rbp", "mov rbp, rsp", "and rsp, -16",
            "lea rax, [rip + mymalloc_thread_words@tlsdesc]",
            "call [rax + mymalloc_thread_words@tlscall]",
            "leave", "lea rsp, [rsp + 128]", "jmp 2b",
            ".subsection 0",
            out("rax") offset,
            out("zmm0") _, out("zmm1") _, out("zmm2") _, out("zmm3") _, out("zmm4") _,
            out("zmm5") _, out("zmm6") _, out("zmm7") _, out("zmm8") _, out("zmm9") _,
            out("zmm10") _, out("zmm11") _, out("zmm12") _, out("zmm13") _, out("zmm14") _,
            out("zmm15") _, out("zmm16") _, out("zmm17") _, out("zmm18") _, out("zmm19") _,
            out("zmm20") _, out("zmm21") _, out("zmm22") _, out("zmm23") _, out("zmm24") _,
            out("zmm25") _, out("zmm26") _, out("zmm27") _, out("zmm28") _, out("zmm29") _,
            out("zmm30") _, out("zmm31") _, out("k1") _, out("k2") _, out("k3") _,
            out("k4") _, out("k5") _, out("k6") _, out("k7") _,
            options(nostack, nomem, pure),
        );
    }
    offset
}

/// Defines the module `$name` with `get::<I>()` and `set::<I>(value)` over `$pointers` words that
/// start out as the address of the static `$initial`, followed by `$zeroes` words that start at 0.
macro_rules! thread_words {
    ($name:ident, $pointers:literal x $initial:path, $zeroes:literal x 0) => {
        #[cfg(any(target_arch = "x86_64", all(target_arch = "aarch64", feature = "replace-operator-new")))]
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
                        "mov {}, fs:[{} + {}]",
                        lateout(reg) value, in(reg) $crate::os::tls::offset(), const INDEX * 8,
                        options(nostack, preserves_flags, readonly, pure),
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
                        "mov fs:[{} + {}], {}",
                        in(reg) $crate::os::tls::offset(), const INDEX * 8, in(reg) value,
                        options(nostack, preserves_flags),
                    );
                }
            }

            /// The word plus `offset`, in one instruction.
            #[inline(always)]
            pub fn get_plus<const INDEX: usize>(mut offset: usize) -> usize {
                const { assert!(INDEX < $pointers + $zeroes) };
                #[cfg(target_arch = "x86_64")]
                // SAFETY: reads one of this thread's words.
                unsafe {
                    core::arch::asm!(
                        "add {}, fs:[{} + {}]",
                        inout(reg) offset, in(reg) $crate::os::tls::offset(), const INDEX * 8,
                        options(nostack, readonly, pure),
                    );
                }
                #[cfg(not(target_arch = "x86_64"))]
                (offset += get::<INDEX>());
                offset
            }

            /// Whether the word is above `value`, in one instruction less.
            #[inline(always)]
            pub fn exceeds<const INDEX: usize>(value: usize) -> bool {
                const { assert!(INDEX < $pointers + $zeroes) };
                #[cfg(target_arch = "x86_64")]
                // SAFETY: reads one of this thread's words.
                unsafe {
                    core::arch::asm!(
                        "cmp {}, fs:[{} + {}]", "jae {}",
                        in(reg) value, in(reg) $crate::os::tls::offset(), const INDEX * 8,
                        label { return false }, options(nostack, readonly),
                    );
                    true
                }
                #[cfg(not(target_arch = "x86_64"))]
                (get::<INDEX>() > value)
            }

            /// Subtracts one. False if that leaves the word negative.
            #[inline(always)]
            pub fn count_down<const INDEX: usize>() -> bool {
                const { assert!(INDEX < $pointers + $zeroes) };
                #[cfg(target_arch = "x86_64")]
                // SAFETY: changes one of this thread's words.
                unsafe {
                    core::arch::asm!(
                        "sub qword ptr fs:[{} + {}], 1", "js {}",
                        in(reg) $crate::os::tls::offset(), const INDEX * 8, label { return false },
                        options(nostack),
                    );
                    true
                }
                #[cfg(not(target_arch = "x86_64"))]
                {
                    set::<INDEX>(get::<INDEX>().wrapping_sub(1));
                    get::<INDEX>() as isize >= 0
                }
            }

            #[cfg(all(target_arch = "aarch64", feature = "replace-operator-new"))]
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

            #[cfg(not(any(target_arch = "x86_64", all(target_arch = "aarch64", feature = "replace-operator-new"))))]
            #[inline(always)]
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
