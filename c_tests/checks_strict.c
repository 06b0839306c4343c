/* MYMALLOC_CHECK=strict, with the kernel's guard regions and without. */

#include <linux/filter.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include "harness.h"
#include "intercept.h"

#define STRICT "MYMALLOC_CHECK=strict"
#define GUARD_INSTALL 102

void *mallocx(size_t size, int flags) __attribute__((weak));
int mallctl(const char *name, void *old, size_t *size, void *new, size_t new_size) __attribute__((weak));
void *rallocx(void *block, size_t size, int flags) __attribute__((weak));

/* Programs that this one starts from now on see a kernel before 6.13. */
static void refuse_guard_regions(void) {
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_madvise, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[2])),
        BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, GUARD_INSTALL, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EINVAL),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT(code), code}) == 0);
}

static bool has_guard_regions(void) {
    return madvise(map_pages(page_size()), page_size(), GUARD_INSTALL) == 0;
}

/* A scenario that must end well, and say nothing, on both kinds of kernel. */
#define ON_BOTH_KERNELS(name, ...)                                                                 \
    static void name(void);                                                                        \
    SCENARIO(name##_once) {                                                                        \
        name();                                                                                    \
    }                                                                                              \
    TEST_WITH(name, TWO_WAYS) {                                                                    \
        skip_if_emulated("the emulator has no guard regions, and reports signals itself");         \
        expect_silent_success(run_scenario(#name "_once", STRICT, __VA_ARGS__, NULL));             \
        refuse_guard_regions();                                                                    \
        expect_silent_success(run_scenario(#name "_once", STRICT, __VA_ARGS__, NULL));             \
    }                                                                                              \
    static void name(void)

static bool is_inaccessible(const void *byte) {
    return access(opaque(byte), F_OK) != 0 && errno == EFAULT;
}

static void read_byte(void *byte) {
    (void)*(volatile char *)byte;
}

/* Each from a call of its own, which no other code follows. */
#define CALLER __attribute__((noipa, aligned(512), optimize("no-optimize-sibling-calls"))) static char *
CALLER by_malloc(size_t size) {
    return malloc(size);
}
CALLER by_calloc(size_t size) {
    return calloc(size, 1);
}
CALLER by_realloc(size_t size) {
    return realloc(malloc(7), size);
}
CALLER by_strndup(size_t size) {
    return strndup("a text of thirty-one characters", size - 1);
}

ON_BOTH_KERNELS(the_byte_past_any_block_is_guarded, NULL) {
    static const size_t sizes[] = {1, 10, 13, 24, 100, 4096, 5001, 65536, 65537, MIB + 3};
    char *(*const calls[])(size_t) = {by_malloc, by_calloc, by_realloc};
    for (size_t i = 0; i < COUNT(sizes); i++)
        for (size_t call = 0; call < COUNT(calls); call++) {
            size_t size = sizes[i];
            set_context("size %zu, call %zu", size, call);
            char *block = memset(calls[call](size), 1, size);
            CHECK(is_aligned(block, size & -size & 15 ?: 16) && is_inaccessible(block + size));
            free(block);
            CHECK(is_inaccessible(opaque(block)));
        }
    char *block = by_strndup(10);
    expect_report(run_forked(read_byte, block + 10), "of 0x[0-9a-f]+: heap overflow");
    free(block);
    expect_report(run_forked(read_byte, opaque(block)), "of 0x[0-9a-f]+: use after free");
    expect_report(run_forked(free, opaque(block)), "\\): double free");
}

TEST_WITH(an_alignment_that_is_asked_for_is_kept, STRICT TWO_WAYS) {
    for (size_t alignment = 2, shift = 1; alignment <= page_size(); alignment *= 2, shift++) {
        CHECK(is_aligned(memalign(alignment, 11), alignment));
        CHECK(is_aligned(mallocx(11, shift), alignment));
        CHECK(is_aligned(rallocx(malloc(1), 11, shift), alignment));
    }
}

TEST_WITH(each_block_counts_as_a_resident_page, STRICT TWO_WAYS) {
    size_t resident, size = sizeof resident;
    for (int i = 0; i < 500; i++)
        CHECK(malloc(1));
    CHECK(mallctl("stats.resident", &resident, &size, NULL, 0) == 0);
    CHECK_THAT(resident, >=, 500 * page_size());
}

TEST_WITH(the_usual_alignment_can_be_had, STRICT " MYMALLOC_CHECK_ALIGN=16" TWO_WAYS) {
    for (size_t size = 1; size < 40; size++)
        CHECK(is_aligned(by_malloc(size), 16));
}

#ifdef __x86_64__
/* As Clang compiles `new` for a type of 24 bytes. */
__asm__(".text\n.balign 512\nnew_as_clang: .cfi_startproc\n"
        "push %rax; .cfi_def_cfa_offset 16; mov $24, %edi; call malloc@PLT\n"
        "xorps %xmm0, %xmm0; movaps %xmm0, (%rax); pop %rcx; ret\n.cfi_endproc\n.balign 512");
void *new_as_clang(void);

TEST_WITH(a_caller_that_counts_on_the_usual_alignment_gets_it, STRICT TWO_WAYS) {
    CHECK(is_aligned(new_as_clang(), 16) && is_aligned(new_as_clang(), 16));
}
#endif

ON_BOTH_KERNELS(rooms_come_back_zeroed_and_guarded, "MYMALLOC_CHECK_QUARANTINE=64K") {
    size_t before = status_number("VmSize:") * KIB;
    for (size_t i = 0; i < 3000; i++) {
        size_t size = 1 + i % 3 * page_size();
        char *block = by_calloc(size);
        CHECK(is_zero(block, size) && is_inaccessible(block + size));
        free(memset(block, 1, size));
    }
    CHECK_THAT(status_number("VmSize:") * KIB, <, before + 2048 * page_size());
}

static void overflow_and_go_on(void *unused) {
    char *first = by_malloc(10), *block;
    first[10] = 1;
    free(first);
    *(char *)opaque(first) = 1;
    int count = 0;
    for (; count < 1000 && (block = by_calloc(10)) != opaque(first); count++)
        free(block);
    _exit(count == 1000 || !is_zero(block, 10) || !is_inaccessible(block + 10) || unused);
}

ON_BOTH_KERNELS(a_slot_that_a_warning_opened_is_closed_again, NULL) {
    const struct outcome *outcome = run_scenario("warned", "MYMALLOC_ON_ERROR=warn", "MYMALLOC_CHECK_QUARANTINE=16K", NULL);
    expect_success(outcome);
    CHECK_THAT(count_reports(outcome->output), ==, 2);
}

SCENARIO(warned) {
    overflow_and_go_on(NULL);
}

static size_t mappings(void) {
    size_t count = 0;
    FILE *maps = fopen("/proc/self/maps", "r");
    for (int character; (character = getc(maps)) != EOF;)
        count += character == '\n';
    return count;
}

static void guard_a_new_block(void *unused) {
    _exit(!is_inaccessible(by_malloc(10) + 10) || unused);
}

SCENARIO(many_live_blocks) {
    size_t limit = strtoul(read_text("/proc/sys/vm/max_map_count"), NULL, 10);
    char *first = by_malloc(10);
    for (int i = 0; i < 20000; i++)
        CHECK(is_inaccessible(by_malloc(10) + 10));
    CHECK_THAT(mappings(), <, has_guard_regions() ? 500 : limit / 2);
    CHECK(is_inaccessible(first + 10) == (has_guard_regions() || limit > 110000));
    expect_silent_success(run_forked(guard_a_new_block, NULL));
    free(first);
}

TEST_WITH(guard_regions_take_no_mappings, TWO_WAYS) {
    if (emulated() || !has_guard_regions())
        skip("the kernel has no guard regions");
    expect_silent_success(run_scenario("many_live_blocks", STRICT, NULL));
}

TEST_WITH(without_them_the_oldest_blocks_give_way, TWO_WAYS) {
    skip_if_emulated("the emulator has mappings of its own");
    if (strtoul(read_text("/proc/sys/vm/max_map_count"), NULL, 10) > 100000)
        skip("vm.max_map_count is too high to reach quickly");
    refuse_guard_regions();
    const struct outcome *outcome = run_scenario("many_live_blocks", STRICT, NULL);
    expect_success(outcome);
    CHECK(strstr(outcome->output, "share of vm.max_map_count") && strstr(outcome->output, "left unguarded"));
}

SCENARIO(one_caller_hoards) {
    size_t guarded = 0;
    for (int i = 0; i < 3000; i++)
        guarded += is_inaccessible(by_malloc(16) + 16);
    dprintf(STDOUT_FILENO, "%zu of ", 3000 - guarded);
    CHECK_THAT(guarded * page_size(), <=, 128 * MIB / 16);
    CHECK(is_inaccessible(by_calloc(10) + 10));
}

TEST_WITH(memory_is_kept_for_later_callers, TWO_WAYS) {
    skip_if_emulated("the emulator has no guard regions");
    const struct outcome *outcome = run_scenario("one_caller_hoards", STRICT, "MYMALLOC_LIMIT=128M", NULL);
    const char *own = strstr(outcome->output, "share of memory\n"), *sum = strrchr(outcome->output, ',');
    size_t counted, told;
    expect_success(outcome);
    CHECK(own && sscanf(strchr(own, '\n'), "%zu", &counted) == 1 && counted > 0);
    CHECK(sscanf(sum, ", %zu of %*u blocks were left unguarded", &told) == 1);
    CHECK_THAT(told, ==, counted);
}

SCENARIO(frees_locked_blocks) {
    for (int i = 0; i < 20; i++) {
        char *block = by_calloc(100);
        CHECK(is_zero(block, 100));
        if (mlock(memset(block, 1, 100), 100) != 0)
            skip("memory cannot be locked");
        free(block);
    }
}

TEST_WITH(a_locked_block_is_not_handed_out_dirty, TWO_WAYS) {
    skip_if_emulated("the emulator has no guard regions");
    for (int round = 0; round < 2; round++, refuse_guard_regions())
        expect_success(run_scenario("frees_locked_blocks", STRICT, "MYMALLOC_CHECK_QUARANTINE=8K", NULL));
}

static void *churn_a_little(void *unused) {
    churn(300);
    return unused;
}

static void churn_in_a_child(void *unused) {
    exit(churn_a_little(unused) != NULL);
}

ON_BOTH_KERNELS(threads_and_forks_get_no_report, "MYMALLOC_CHECK_QUARANTINE=1M", "MYMALLOC_CHECK_ALIGN=16") {
    pthread_t threads[] = {start_thread(churn_a_little, NULL), start_thread(churn_a_little, NULL)};
    for (int i = 0; i < 3; i++)
        expect_silent_success(run_forked(churn_in_a_child, NULL));
    for (size_t i = 0; i < COUNT(threads); i++)
        join_thread(threads[i]);
}
