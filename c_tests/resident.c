/* The figure for resident memory counts what the program wrote, whatever /proc lets us see. */
#include "harness.h"

#include <sys/prctl.h>
#include <sys/wait.h>

#define EXACT "MYMALLOC_HUGE_PAGES=0"
/* For headers, and pages that blocks share. */
#define SLACK (256 * KIB)

enum { NOBODY = 65534 };

static size_t figure(void) {
    return mymalloc_stat(MYMALLOC_STAT_RESIDENT_BYTES);
}

static size_t start(void) {
    skip_if_emulated("the emulator's pages need not be the guest's");
    malloc_trim(0);
    return figure();
}

static void expect_about(size_t bytes) {
    CHECK_THAT(figure() + SLACK, >, bytes);
    CHECK_THAT(figure(), <, bytes + SLACK);
}

static void write_some_and_read_all(void *unused) {
    size_t before = start(), sizes[] = {8 * MIB, ALWAYS_MAPPED_SIZE};
    for (size_t i = 0; i < COUNT(sizes); i++) {
        char *block = calloc(1, sizes[i]);
        CHECK(is_zero(block, 8 * MIB) && !unused);
        memset(block + MIB, 1, 3 * MIB);
        expect_about(before += 3 * MIB);
    }
}

TEST_WITH(pages_that_were_only_read_do_not_count, EXACT) {
    write_some_and_read_all(NULL);
}

static void expect_figure(void *bytes) {
    expect_about((size_t)bytes);
}

TEST_WITH(pages_that_a_child_shares_count, EXACT) {
    write_some_and_read_all(NULL);
    expect_silent_success(run_forked(expect_figure, (void *)figure()));
}

TEST_WITH(also_in_a_process_that_is_not_dumpable, EXACT) {
    if (getuid() == 0 && setuid(NOBODY) != 0)
        skip("root cannot become another user");
    CHECK(prctl(PR_SET_DUMPABLE, 0, 0, 0, 0) == 0);
    write_some_and_read_all(NULL);
}

static void count_without_proc(void *unused) {
    if (chroot(SOURCE_DIR "/docs") != 0 || unused)
        _exit(77);
    size_t before = start();
    struct chain chain = new_chain(HEAP_SIZE, 8 * MIB);
    expect_about(before + chain.bytes);
    delete_chain(chain);
    malloc_trim(0);
    expect_about(before);
}

TEST_WITH(without_proc_all_counts_that_was_not_returned, EXACT) {
    start();
    const struct outcome *outcome = run_forked(count_without_proc, NULL);
    if (WEXITSTATUS(outcome->status) == 77)
        skip("only root can hide /proc");
    expect_silent_success(outcome);
}

TEST_WITH(a_gap_hides_nothing_and_adds_nothing, EXACT) {
    enum { PARTS = 10 };
    size_t before = start();
    char *parts[PARTS];
    for (size_t i = 0; i < PARTS; i++)
        parts[i] = malloc(20 * MIB);
    memset(parts[0] + 17 * MIB, 1, 3 * MIB);
    memset(parts[PARTS - 1], 1, 3 * MIB);
    for (size_t i = 1; i < PARTS - 1; i++)
        free(opaque(parts[i]));
    malloc_trim(0);
    expect_about(before + 6 * MIB);

    char *own = (char *)((uintptr_t)parts[1] & -page_size());
    while (own < parts[PARTS - 1] && msync(own, page_size(), MS_ASYNC) == 0)
        own += page_size();
    CHECK(own < parts[PARTS - 1]);
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
    CHECK(mmap(own, 4 * MIB, PROT_READ | PROT_WRITE, flags, -1, 0) == own);
    memset(own, 1, 4 * MIB);
    expect_about(before + 6 * MIB);
}
