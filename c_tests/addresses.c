/* The kernel and the program have a say in where the heap lies, and in which pages back it. */
#include "harness.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <ucontext.h>

#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25
#endif
#define PRIVATE (MAP_PRIVATE | MAP_ANONYMOUS)

/* That is where the allocator would like its heaps, so the kernel has to choose for it. */
static void reserve_the_second_quarter_of_the_address_space(void) {
    size_t all = (size_t)1 << (64 - __builtin_clzl((uintptr_t)__builtin_frame_address(0)));
    void *start = (void *)(all / 4);
    int flags = PRIVATE | MAP_NORESERVE | MAP_FIXED_NOREPLACE;
    if (mmap(start, all / 4 + all / 128, PROT_NONE, flags, -1, 0) != start)
        skip("the addresses cannot be reserved");
}

TEST_WITH(the_kernel_puts_new_memory_into_a_gap_of_the_heap, TWO_WAYS) {
    block_the_break();
    reserve_the_second_quarter_of_the_address_space();
    CHECK(mallopt(M_MMAP_MAX, 0) == 1);
    void *large = realloc(opaque(malloc(200 * MIB)), 120 * MIB), *above = new_block(MIB);
    size_t mapped = status_number("VmSize:") * KIB;
    free(large);
    malloc_trim(0);
    CHECK_THAT(status_number("VmSize:") * KIB, <, mapped - 100 * MIB);
    /* This takes part of the gap, which then cannot be mapped again as a whole. */
    CHECK(mmap(NULL, 100 * MIB, PROT_NONE, PRIVATE, -1, 0) != MAP_FAILED);
    for (int i = 0; i < 10000; i++)
        CHECK(malloc(20000));
    delete_block(above);
}

#ifdef __GLIBC__
static void *block_from_coroutine;

static void allocate_in_coroutine(void) {
    block_from_coroutine = malloc(4 * MIB);
}

/* Among the low addresses, heaps would be in each other's way. */
TEST(a_new_heap_has_room_wherever_the_callers_stack_lies) {
    skip_if_emulated("the emulator places mappings");
    ucontext_t caller, coroutine;
    CHECK(getcontext(&coroutine) == 0);
    void *stack = mmap((void *)(1024 * MIB), MIB, PROT_READ | PROT_WRITE, PRIVATE, -1, 0);
    CHECK_THAT((uintptr_t)stack, <, 4096 * MIB);
    coroutine.uc_stack = (stack_t){.ss_sp = stack, .ss_size = MIB};
    coroutine.uc_link = &caller;
    makecontext(&coroutine, allocate_in_coroutine, 0);
    block_the_break();
    CHECK(swapcontext(&caller, &coroutine) == 0);
    CHECK_THAT((uintptr_t)block_from_coroutine, >, (uintptr_t)&caller / 8);
}
#endif

#ifdef __x86_64__
#define ARGUMENT(machine, index) (machine).gregs[(int[]){REG_RDI, REG_RSI, REG_RDX}[index]]
#define RESULT(machine) (machine).gregs[REG_RAX]
#else
#define ARGUMENT(machine, index) (machine).regs[index]
#define RESULT(machine) (machine).regs[0]
#endif

/* Linux 6.7 to 6.11 follow the hint for a long mapping only if 2 MiB more are vacant after it. */
static void map_with_padding(int signal, siginfo_t *info, void *context) {
    (void)signal, (void)info;
    mcontext_t *machine = &((ucontext_t *)context)->uc_mcontext;
    size_t size = ARGUMENT(*machine, 1), padding = size >= 2 * MIB ? 2 * MIB : 0;
    /* With another flag it passes the filter. */
    long start = syscall(SYS_mmap, ARGUMENT(*machine, 0), size + padding, ARGUMENT(*machine, 2),
                         PRIVATE | MAP_NORESERVE, -1, 0);
    if (start != -1 && padding)
        munmap((char *)start + size, padding);
    RESULT(*machine) = start == -1 ? -ENOMEM : start;
}

static void ignore_hints_that_fit_exactly(void) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_mmap, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[3])),
        BPF_JUMP(BPF_JMP | BPF_JEQ, PRIVATE, 0, 1),
        BPF_STMT(BPF_RET, SECCOMP_RET_TRAP),
        BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
    };
    struct sigaction action = {.sa_sigaction = map_with_padding, .sa_flags = SA_SIGINFO};
    CHECK(sigaction(SIGSYS, &action, NULL) == 0);
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT(rules), rules}) != 0)
        skip("seccomp filters are not available");
}

TEST(gaps_are_used_again_where_the_kernel_ignores_hints) {
    skip_unless_glibc("a break that can be shared");
    size_t start = heap_level();
    ignore_hints_that_fit_exactly();
    void *blocks[50];
    for (int round = 0; round < 10; round++) {
        for (size_t i = 0; i < COUNT(blocks); i++)
            touch_pages(blocks[i] = malloc(4 * MIB), 1);
        touch_pages(malloc(200000), 1);
        for (size_t i = 0; i < COUNT(blocks); i++)
            free(blocks[i]);
        malloc_trim(0);
    }
    CHECK_THAT(heap_level() - start, <, 2 * COUNT(blocks) * 4 * MIB);
}

/* EINVAL is the answer to advice against huge pages. Whether the kernel has one to give is luck. */
static bool may_collapse(void *block, size_t size) {
    touch_pages(block, size);
    void *start = (void *)(((uintptr_t)block + 2 * MIB - 1) & -(2 * MIB));
    return madvise(start, 2 * MIB, MADV_COLLAPSE) == 0 || errno != EINVAL;
}

static void skip_unless_pages_can_be_collapsed(void) {
    skip_if_emulated("the emulator drops the advice");
    void *own = mmap(NULL, 4 * MIB, PROT_READ | PROT_WRITE, PRIVATE, -1, 0);
    CHECK(own != MAP_FAILED);
    if (page_size() != 4 * KIB || !may_collapse(own, 4 * MIB))
        skip("the kernel does not collapse pages into ones of 2 MiB");
}

TEST(a_program_can_collapse_its_block_into_huge_pages) {
    skip_unless_pages_can_be_collapsed();
    CHECK(may_collapse(malloc(4 * MIB), 4 * MIB));
    CHECK(may_collapse(malloc(MAPPED_SIZE), 4 * MIB));
}

TEST_WITH(a_program_can_collapse_its_block_after_a_dense_heap_was_trimmed, TWO_WAYS) {
    skip_unless_pages_can_be_collapsed();
    struct hoard hoard = new_hoard(4 * MIB, 96 * MIB);
    thin_hoard(hoard, 8);
    malloc_trim(0);
    CHECK(may_collapse(hoard.blocks[16], 4 * MIB));
    for (int i = 0; i < 8; i++)
        CHECK(may_collapse(malloc(4 * MIB), 4 * MIB));
}
