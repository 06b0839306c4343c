//! Code to which the command sends a thread that sleeps in a system call. It runs a task, restores
//! the thread and makes the call again, all with no further help, so the command may be killed.

/// Null where there is none.
#[cfg(target_arch = "x86_64")]
pub const ENTRY: *const () = detour as *const ();
#[cfg(not(target_arch = "x86_64"))]
pub const ENTRY: *const () = core::ptr::null();

/// A system call destroys `rcx` and `r11`, so they can bring the address at which to go on, and the
/// task. All else is preserved. The thread's stack may be tiny, so only 80 bytes beneath its red zone
/// are used. Signals are blocked, and the last system call is the one that restores their mask.
#[cfg(target_arch = "x86_64")]
#[unsafe(naked)]
unsafe extern "C" fn detour() {
    const RED_ZONE: usize = 128;
    const STACK: usize = 256 << 10;
    /// The x87, vector, mask and APX registers, and enough room for them.
    const COMPONENTS: usize = 0x8_00ff;
    const SAVE_AREA: usize = 4096;

    core::arch::naked_asm!(
        "lea rsp, [rsp - {red_zone}]",
        "pushfq; push rcx; push rax; push rdi; push rsi; push rdx; push r8; push r9; push r10",
        "push -1; mov r8, r11; cld",
        // The full set on the stack is exchanged for the thread's mask.
        "mov eax, {sigprocmask}; mov edi, {set_mask}; mov rsi, rsp; mov rdx, rsp; mov r10d, 8",
        "syscall",
        "test rax, rax; jnz 3f",
        // An anonymous mapping has no use for the descriptor in r8, so the task can stay there.
        "mov eax, {mmap}; xor edi, edi; mov esi, {stack}; mov edx, {protection}; mov r10d, {flags}",
        "xor r9d, r9d; syscall",
        "test rax, rax; js 2f",
        "mov rcx, rsp; lea rsp, [rax + {stack} - {save_area}]; push rcx; push rax",
        "mov eax, {components}; xor edx, edx; xsave64 [rsp + 16]",
        "call r8",
        "mov eax, {components}; xor edx, edx; xrstor64 [rsp + 16]",
        "pop rdi; pop rsp",
        "mov eax, {munmap}; mov esi, {stack}; syscall",
        "2: mov eax, {sigprocmask}; mov edi, {set_mask}; mov rsi, rsp; xor edx, edx; mov r10d, 8",
        "syscall",
        "3: pop rax; pop r10; pop r9; pop r8; pop rdx; pop rsi; pop rdi; pop rax; pop rcx; popfq",
        "lea rsp, [rsp + {red_zone}]",
        "jmp rcx",
        red_zone = const RED_ZONE,
        stack = const STACK,
        save_area = const SAVE_AREA,
        components = const COMPONENTS,
        sigprocmask = const libc::SYS_rt_sigprocmask,
        set_mask = const libc::SIG_SETMASK,
        mmap = const libc::SYS_mmap,
        munmap = const libc::SYS_munmap,
        protection = const libc::PROT_READ | libc::PROT_WRITE,
        flags = const libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
    )
}
