/* MYMALLOC_CHECK: each kind of bug, by size, entry point and thread, and what its report says. */

#include <dlfcn.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "harness.h"

/* A function in a section of its own, so that a frame can be told to lie in it. */
#define NAMED(name)                                                                                \
    extern const char __start_in_##name[], __stop_in_##name[];                                     \
    __attribute__((noipa, section("in_" #name), optimize("no-optimize-sibling-calls"))) static void *name
#define IS_IN(name, frame) ((frame) >= __start_in_##name && (frame) < __stop_in_##name)

enum entry { MALLOC, CALLOC, REALLOC, MEMALIGN, POSIX_MEMALIGN, ENTRIES };
enum bug { OVERFLOW, UNDERFLOW, LEAKED_OVERFLOW, LATE_WRITE, SECOND_FREE, INTERIOR, LATE_READ, FAR_READ };

static struct {
    enum bug bug;
    enum entry entry;
    size_t size;
    bool on_other_thread;
    volatile char *block;
    ptrdiff_t offset;
} trial;

NAMED(allocating)(void *unused) {
    void *block = NULL;
    switch (trial.entry) {
    case CALLOC: block = calloc(1, trial.size); break;
    case REALLOC: block = realloc(malloc(7), trial.size); break;
    case MEMALIGN: block = memalign(256, trial.size); break;
    case POSIX_MEMALIGN: CHECK(posix_memalign(&block, 64, trial.size) == 0); break;
    default: block = malloc(trial.size);
    }
    trial.block = block;
    return unused;
}

NAMED(freeing)(void *unused) {
    free((char *)trial.block);
    return unused;
}

NAMED(misbehaving)(void *unused) {
    if (trial.bug == SECOND_FREE || trial.bug == INTERIOR)
        free((char *)trial.block + trial.offset);
    else if (trial.bug == LATE_READ || trial.bug == FAR_READ)
        (void)trial.block[trial.offset];
    else
        trial.block[trial.offset] = 1;
    return unused;
}

static bool is_after_free(void) {
    return trial.bug == LATE_WRITE || trial.bug == LATE_READ || trial.bug == SECOND_FREE;
}

static void run_trial(void *unused) {
    allocating(unused);
    if (is_after_free())
        freeing(unused);
    trial.on_other_thread ? join_thread(start_thread(misbehaving, unused)) : misbehaving(unused);
    if (!is_after_free() && trial.bug != LEAKED_OVERFLOW)
        freeing(unused);
    exit(0);
}

static const char *first_frame(const char *report, const char *heading) {
    void *frame = NULL;
    const char *stack = strstr(report, heading);
    return stack && sscanf(strchr(stack + 1, '\n'), " #0 %p", &frame) == 1 ? frame : NULL;
}

static void expect_line(const struct outcome *outcome, const char *format, size_t first, ptrdiff_t second) {
    char pattern[200];
    snprintf(pattern, sizeof pattern, format, first, second);
    expect_report(outcome, pattern);
}

static void judge_trial(void) {
    static const char *const names[] = {"heap overflow", "heap underflow", "heap overflow", "use after free",
        "double free", "interior pointer", "use after free", "heap overflow"};
    size_t size = trial.size;
    const ptrdiff_t offsets[] = {size, -1, size, size - 1, 0, 16, size / 2, (size + 255) / 256 * 256};
    trial.offset = offsets[trial.bug];
    set_context("bug %d, entry %d, size %zu, thread %d", trial.bug, trial.entry, size, trial.on_other_thread);
    const struct outcome *outcome = run_forked(run_trial, NULL);
    const char *report = outcome->output, *at = first_frame(report, "\n  at:");
    expect_report(outcome, names[trial.bug]);
    expect_report(outcome, "^  in .*checks, process [0-9]+, thread [0-9]+$");
    expect_line(outcome, trial.bug == SECOND_FREE ? "has %zu bytes$" : "has %zu bytes; this is at offset %td$",
                size, trial.offset);
    CHECK(IS_IN(allocating, first_frame(report, "\n  allocated by")));
    CHECK(is_after_free() == IS_IN(freeing, first_frame(report, "\n  freed by")));
    if (strstr(report, ", found "))
        CHECK(!at && (trial.bug == LEAKED_OVERFLOW || trial.bug == LATE_WRITE));
    else if (strncmp(report, "mymalloc: free(", 15) == 0 && trial.bug <= UNDERFLOW)
        CHECK(IS_IN(freeing, at));
    else
        CHECK(IS_IN(misbehaving, at));
}

/* In a child, as judging allocates so fast that later blocks would go without guard pages. */
static void check_trial(void) {
    pid_t child = fork();
    if (child == 0) {
        judge_trial();
        _exit(0);
    }
    wait_for_success(child);
}

static void check_table(enum bug last) {
    static const size_t sizes[] = {1, 100, 128, 1000, 5000, 100000, MIB, 40000000};
    skip_if_emulated("the emulator reports signals itself");
    /* The four ways in which each test is run share the rows. */
    const char *policy = getenv("MYMALLOC_POLICY");
    int trials = 0, share = 2 * slabs_enabled() + (policy && policy[0] == 'b');
    for (trial.bug = OVERFLOW; trial.bug <= last; trial.bug++)
        for (size_t i = trial.bug == INTERIOR; i < COUNT(sizes); i++)
            for (int turn = 0; turn < (sizes[i] < MIB ? 2 : 1); turn++) {
                trial.size = sizes[i];
                trial.entry = (trial.bug + i + 2 * turn) % ENTRIES;
                trial.on_other_thread = (trial.bug + i + turn) % 2;
                if (trials++ % 4 == share)
                    check_trial();
            }
}

/* Small blocks get guard pages by the clock and by chance, until those take a sixteenth of the limit.
 * Under this one, the first burst reaches that bound, so no later small block has any. */
#define FULL_WITH_FEW_GUARDS "MYMALLOC_CHECK=full MYMALLOC_LIMIT=128M"

static void use_up_guard_pages(void) {
    for (size_t bytes = 0; bytes < 128 * MIB / 16; bytes += page_size())
        CHECK(malloc(1));
}

static bool is_guarded(const void *small_block) {
    char *end = (char *)small_block + 16;
    return is_aligned(end, page_size()) && access(end, F_OK) != 0 && errno == EFAULT;
}

TEST_WITH(guard_pages_stop_at_their_bound, FULL_WITH_FEW_GUARDS) {
    CHECK(is_guarded(malloc(16)));
    use_up_guard_pages();
    for (int i = 0; i < 30000; i++)
        CHECK(!is_guarded(malloc(16)));
}

TEST_WITH(guard_pages_stop_reads_and_writes, "MYMALLOC_CHECK=full") {
    check_table(FAR_READ);
}

TEST_WITH(redzones_and_the_quarantine_find_writes, FULL_WITH_FEW_GUARDS) {
    use_up_guard_pages();
    check_table(INTERIOR);
}

TEST_WITH(a_warning_lets_the_program_go_on, "MYMALLOC_CHECK=full MYMALLOC_ON_ERROR=warn") {
    check_table(FAR_READ);
}

TEST_WITH(a_sampled_block_has_the_same_reports, "MYMALLOC_CHECK=sampled MYMALLOC_CHECK_RATE=1") {
    skip_if_emulated("the emulator reports signals itself");
    trial.size = 100;
    for (trial.bug = OVERFLOW; trial.bug <= LATE_READ; trial.bug++)
        check_trial();
}

static void write_late_then_churn(void *unused) {
    allocating(unused);
    freeing(unused);
    trial.block[3] = 0;
    for (int i = 0; i < 2000; i++)
        free(malloc(1000));
}

TEST_WITH(a_block_is_looked_at_as_it_leaves_the_quarantine, FULL_WITH_FEW_GUARDS " MYMALLOC_CHECK_QUARANTINE=1M") {
    use_up_guard_pages();
    trial.size = 40;
    expect_report(run_forked(write_late_then_churn, NULL), "use after free");
    size_t before = resident_bytes();
    churn(30000);
    CHECK_THAT(resident_bytes(), <, before + 24 * MIB);
}

static void *allocate_and_free(void *unused) {
    allocating(unused);
    return freeing(unused);
}

static void write_after_a_thread_has_freed(void *unused) {
    join_thread(start_thread(allocate_and_free, unused));
    trial.block[3] = 0;
    exit(0);
}

TEST_WITH(the_last_blocks_that_a_thread_freed_are_looked_at, FULL_WITH_FEW_GUARDS) {
    use_up_guard_pages();
    trial.size = 40;
    const struct outcome *outcome = run_forked(write_after_a_thread_has_freed, NULL);
    expect_report(outcome, "found at exit: use after free");
    CHECK(IS_IN(freeing, first_frame(outcome->output, "\n  freed by")));
}

static void reuse_pages_after_a_warning(void *unused) {
    allocate_and_free(unused);
    trial.block[3] = 1;
    for (int i = 0; i < 100; i++) {
        void *block = calloc(1, trial.size);
        CHECK(is_zero(block, trial.size));
        free(memset(block, 1, trial.size));
    }
}

TEST_WITH(pages_that_a_warning_opened_are_not_used_again,
          "MYMALLOC_CHECK=full MYMALLOC_CHECK_QUARANTINE=16K MYMALLOC_ON_ERROR=warn") {
    skip_if_emulated("the emulator reports signals itself");
    trial.size = 40;
    expect_report(run_forked(reuse_pages_after_a_warning, NULL), "^mymalloc: (write|access) of .*use after free");
}

static void read_late_often(void *unused) {
    for (int i = 0; i < 2000000; i++) {
        allocating(unused);
        freeing(unused);
        (void)trial.block[0];
    }
}

TEST_WITH(a_frequent_bug_is_caught_by_sampling, "MYMALLOC_CHECK=sampled") {
    skip_if_emulated("the emulator reports signals itself");
    for (trial.size = 24; trial.size < MIB; trial.size *= 100)
        expect_report(run_forked(read_late_often, NULL), "of 0x[0-9a-f]+: use after free$");
}

TEST_WITH(a_frequent_bug_is_caught_among_many_live_blocks, "MYMALLOC_CHECK=full") {
    skip_if_emulated("the emulator reports signals itself");
    /* These take all the pages that guarded blocks may have for a heap of this size. */
    for (size_t bytes = 0; bytes <= 32 * MIB; bytes += page_size())
        CHECK(calloc(1, 64 * KIB));
    trial.size = 24;
    expect_report(run_forked(read_late_often, NULL), "of 0x[0-9a-f]+: use after free$");
}

TEST(a_basic_report_has_the_size_and_the_stack) {
    trial = (typeof(trial)){.bug = INTERIOR, .offset = 16};
    for (trial.size = 100; trial.size < 200 * MIB; trial.size *= 100) {
        const struct outcome *outcome = run_forked(run_trial, NULL);
        void *block = malloc(trial.size);
        expect_report(outcome, "^    #0 0x[0-9a-f]+ /.*checks\\+0x[0-9a-f]+ \\(build id [0-9a-f]+\\)$");
        expect_line(outcome, "has %zu usable bytes; this is at offset %td$", malloc_usable_size(block), 16);
        CHECK(IS_IN(misbehaving, first_frame(outcome->output, "\n  at:")));
        free(block);
    }
}

static void repeat_two_mistakes(void *block) {
    for (int i = 0; i < 1000; i++) {
        free(opaque((char *)block + 16));
        CHECK(malloc_usable_size(opaque((char *)block + 32)) == 0);
    }
    CHECK_THAT(mymalloc_stat(MYMALLOC_STAT_MISTAKES), ==, 2000);
    exit(0);
}

TEST_WITH(each_site_is_reported_once_and_then_counted, "MYMALLOC_ON_ERROR=warn") {
    const struct outcome *outcome = run_forked(repeat_two_mistakes, malloc(100));
    expect_success(outcome);
    CHECK_THAT(count_reports(outcome->output), ==, 3);
    CHECK(strstr(outcome->output, "\nmymalloc: 1998 more mistakes were counted"));
}

NAMED(calling_a_plugin)(void *name) {
    static char foreign[32] __attribute__((aligned(16)));
    void *plugin = dlopen(built_path(name), RTLD_NOW);
    long (*free_from_frame)(void *) = plugin ? dlsym(plugin, "free_from_frame") : NULL;
    CHECK(free_from_frame && free_from_frame(foreign) == 0 && dlclose(plugin) == 0);
    return free_from_frame;
}

static void replace_a_plugin(void *unused) {
    void *first = calling_a_plugin("fixtures/libsmall_frame.so");
    dprintf(STDOUT_FILENO, "second:\n");
    _exit(calling_a_plugin("fixtures/liblarge_frame.so") != first || unused);
}

static void check_a_replaced_plugin(void) {
    skip_unless_glibc("a dlclose that unloads");
    use_up_guard_pages();
    const struct outcome *outcome = run_forked(replace_a_plugin, NULL);
    if (WIFEXITED(outcome->status) && WEXITSTATUS(outcome->status) == 1 && strstr(outcome->output, "second:"))
        skip("the second plugin did not take the place of the first");
    expect_success(outcome);
    const char *report = strstr(outcome->output, "second:"), *frame;
    const char *second_frame = report ? strstr(report, "#1 ") : NULL;
    CHECK(second_frame && sscanf(second_frame, "#1 %p", (void **)&frame) == 1);
    CHECK(IS_IN(calling_a_plugin, frame));
}

TEST_WITH(a_plugin_is_not_unwound_as_the_one_before_it, "MYMALLOC_ON_ERROR=warn") {
    check_a_replaced_plugin();
}

TEST_WITH(a_plugin_is_not_unwound_as_the_one_before_it_when_full, FULL_WITH_FEW_GUARDS " MYMALLOC_ON_ERROR=warn") {
    check_a_replaced_plugin();
}

TEST_WITH(fresh_blocks_hold_a_pattern, FULL_WITH_FEW_GUARDS) {
    for (int round = 0; round < 2; round++, use_up_guard_pages())
        for (size_t size = 1; size < 50 * MIB; size *= 34) {
            void *fresh = malloc(size), *zeroed = calloc(size, 1);
            CHECK(is_all(fresh, size, 0xab) && is_zero(zeroed, size));
            CHECK_THAT(malloc_usable_size(fresh), ==, size);
            free_sized(fresh, size);
            free(zeroed);
        }
}

static void *use_all_of_each_block(void *index) {
    uint64_t random = (uintptr_t)index + 1;
    for (int i = 0; i < 3000; i++) {
        size_t alignment = (size_t)16 << next_random(&random) % 11;
        char *block = memalign(alignment, random_size(&random, 20000) - 1);
        CHECK(block && is_aligned(block, alignment));
        size_t usable = malloc_usable_size(block);
        fill(block, usable, i);
        CHECK((block = realloc(block, usable + random_size(&random, 5000))) && holds(block, usable, i));
        fill(block, malloc_usable_size(block), i);
        if (i % 100)
            free(block);
    }
    return NULL;
}

static void churn_and_exit(void *unused) {
    churn(500);
    exit(unused != NULL);
}

static void behave(void *unused) {
    run_threads(3, use_all_of_each_block);
    start_load();
    for (int i = 0; i < 3; i++)
        expect_silent_success(run_forked(churn_and_exit, unused));
    CHECK_HEAP();
    /* The load goes on while the blocks are looked at. */
    exit(0);
}

TEST_WITH(a_correct_program_gets_no_report_when_full, "MYMALLOC_CHECK=full") {
    expect_silent_success(run_forked(behave, NULL));
}

TEST_WITH(a_correct_program_gets_no_report_when_sampled, "MYMALLOC_CHECK=sampled MYMALLOC_CHECK_RATE=10") {
    expect_silent_success(run_forked(behave, NULL));
}

TEST_WITH(the_quarantine_gives_way_to_the_limit, "MYMALLOC_CHECK=full MYMALLOC_LIMIT=16M") {
    for (size_t size = 4000; size < MIB; size *= 10) {
        struct chain chain = new_chain(size, 64 * MIB);
        CHECK_THAT(chain.bytes, >, 9 * MIB);
        CHECK_THAT(chain.bytes, <=, 16 * MIB);
        delete_chain(chain);
    }
}

SCENARIO(small_blocks_get_most_of_16_mib) {
    struct chain chain = new_chain(200, 16 * MIB);
    CHECK_THAT(chain.bytes, >, 8 * MIB);
    delete_chain(chain);
}

TEST(guard_pages_leave_a_limit_to_the_program) {
    const char *scenario = "small_blocks_get_most_of_16_mib";
    expect_silent_success(run_scenario(scenario, "MYMALLOC_CHECK=full", "MYMALLOC_LIMIT=16M", NULL));
    skip_if_emulated("the emulator has mappings of its own");
    size_t most = status_number("VmSize:") * KIB + 40 * MIB;
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){most, most}) == 0);
    expect_silent_success(run_scenario(scenario, "MYMALLOC_CHECK=full", NULL));
}

SCENARIO(shrinks_with_no_memory_left) {
    /* The first blocks get guard pages, and the last one does not. */
    char *blocks[3] = {malloc(4000), malloc(100000)};
    void *rest = NULL;
    for (void **block; (block = malloc(2000)); rest = block)
        *block = rest;
    blocks[2] = rest;
    rest = *(void **)rest;
    for (size_t i = 0; i < COUNT(blocks); i++) {
        fill(blocks[i], 1990, i);
        CHECK(realloc(opaque(blocks[i]), 1990) == blocks[i] && holds(blocks[i], 1990, i));
        CHECK_THAT(malloc_usable_size(blocks[i]), ==, 1990);
    }
    for (size_t i = 0; i < COUNT(blocks); i++)
        free_sized(blocks[i], 1990);
    for (void *next; rest; rest = next) {
        next = *(void **)rest;
        free(rest);
    }
}

TEST(a_block_that_shrinks_in_place_has_its_new_size) {
    expect_silent_success(run_scenario("shrinks_with_no_memory_left", "MYMALLOC_CHECK=full",
                                       "MYMALLOC_LIMIT=16M", NULL));
}

TEST_WITH(the_program_keeps_half_of_the_kernels_mappings, "MYMALLOC_CHECK=full") {
    skip_if_emulated("the emulator has mappings of its own");
    size_t limit = strtoul(read_text("/proc/sys/vm/max_map_count"), NULL, 10);
    /* With two mappings each, these would be too many. */
    for (size_t i = 0; i < limit / 4 + 1000 && i < 40000; i++)
        CHECK(calloc(1, 64 * KIB));
    size_t count = 0;
    FILE *maps = fopen("/proc/self/maps", "r");
    for (int character; (character = getc(maps)) != EOF;)
        count += character == '\n';
    CHECK_THAT(count, <, limit / 2 + 1000);
}

TEST_WITH(freed_guarded_blocks_leave_the_address_space, "MYMALLOC_CHECK=sampled MYMALLOC_CHECK_RATE=1") {
    skip_if_emulated("the emulator has mappings of its own");
    size_t before = status_number("VmSize:") * KIB;
    for (int i = 0; i < 2000; i++)
        free(malloc(MIB));
    CHECK_THAT(status_number("VmSize:") * KIB, <, before + 32 * MIB);
}

#ifdef __x86_64__
/* As a coroutine's first function is called: what lies where its return address would is no code. */
__asm__(".text\nallocate_from_nowhere: .cfi_startproc\n"
        "movabs $0xabababababababab, %rax; push %rax\n"
        "mov $10, %edi; call malloc@PLT; pop %rcx; ret\n.cfi_endproc");
void *allocate_from_nowhere(void);

TEST_WITH(a_stack_may_end_in_garbage, "MYMALLOC_CHECK=full") {
    CHECK_THAT(malloc_usable_size(allocate_from_nowhere()), ==, 10);
}
#endif
