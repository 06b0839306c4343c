/* A program that calls mlockall wants no faults, and pays for every page that is mapped. */
#include "harness.h"

#include <sys/resource.h>

/* mlockall alone would succeed under a limit that the test's blocks then pass. */
static void lock_all_memory(size_t room) {
    skip_if_emulated("the emulator's memory would be locked too");
    void *trial = map_pages(room);
    if (mlock2(trial, room, MLOCK_ONFAULT) != 0)
        skip("this much memory cannot be locked");
    CHECK(munmap(trial, room) == 0);
    CHECK(mlockall(MCL_CURRENT | MCL_FUTURE) == 0);
}

TEST(an_ordinary_user_can_lock_it) {
    enum { NOBODY = 65534 };
    skip_if_emulated("the emulator's memory would be locked too");
    if (library_gap_bytes() > MIB)
        skip("the gaps in the libraries use up the limit");
    if (setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){8 * MIB, 8 * MIB}) != 0)
        skip("the limit is lower than the usual 8 MiB");
    if (getuid() == 0 && setuid(NOBODY) != 0)
        skip("there is no other user");
    free(new_block(SMALL_SIZE));
    CHECK(mlockall(MCL_CURRENT | MCL_FUTURE) == 0);
    churn(100);
    CHECK(munlockall() == 0);
}

TEST(a_trim_returns_it) {
    lock_all_memory(1024 * MIB);
    size_t before = resident_bytes();
    struct chain chain = new_chain(4 * MIB, 200 * MIB);
    void *survivor = new_block(4 * MIB);
    CHECK_THAT(resident_bytes(), >=, before + 190 * MIB);
    delete_chain(chain);
    malloc_trim(0);
    CHECK_THAT(resident_bytes(), <, before + 64 * MIB);
    delete_block(survivor);
}

static void *blocks[20000];

/* A page that is not in memory would fault, and the kernel's own moving of pages does not show. */
static void allocate_and_check(size_t size, size_t count, bool zeroed) {
    for (size_t i = 0; i < count; i++)
        CHECK((blocks[i] = zeroed ? calloc(1, size) : malloc(size)));
    for (size_t i = 0; i < count; i++)
        CHECK_THAT(resident_in(blocks[i], size), >=, size);
    /* A page that was only read is in memory too, but faults at the first write. */
    size_t before = anonymous_bytes();
    for (size_t i = 0; i < count; i++)
        touch_pages(blocks[i], size);
    CHECK_THAT(anonymous_bytes(), <=, before);
}

static void check_that_nothing_faults(size_t total, void (*in_between)(void)) {
    static const size_t sizes[] = {LARGEST_SLAB_SIZE, 60000, 3 * MIB, MAPPED_SIZE};
    stop_clock();
    lock_all_memory(512 * MIB);
    for (size_t i = 0; i < COUNT(sizes); i++) {
        size_t count = 1 + total / sizes[i] < COUNT(blocks) ? 1 + total / sizes[i] : COUNT(blocks);
        for (int round = 0; round < 3; round++) {
            set_context("round %d of blocks of %zu bytes", round, sizes[i]);
            allocate_and_check(sizes[i], count, round == 2);
            CHECK(malloc(HEAP_SIZE));
            for (size_t j = 0; j < count; j++)
                free(blocks[j]);
            in_between();
        }
    }
}

static void do_nothing(void) {}

static void trim(void) {
    malloc_trim(0);
}

static void wait_for_ticks(void) {
    pass_time(3 * TICK_MS);
}

TEST_WITH(it_never_faults_after_a_big_drop, TWO_WAYS) {
    check_that_nothing_faults(96 * MIB, do_nothing);
}

TEST_WITH(it_never_faults_after_a_trim, TWO_WAYS) {
    check_that_nothing_faults(16 * MIB, trim);
}

TEST_WITH(it_never_faults_after_ticks, TWO_WAYS) {
    check_that_nothing_faults(16 * MIB, wait_for_ticks);
}

TEST_WITH(a_growing_heap_locks_little_more_than_it_needs, TWO_WAYS) {
    lock_all_memory(768 * MIB);
    size_t before = anonymous_bytes();
    for (size_t total = MIB; total <= 400 * MIB; total += MIB) {
        CHECK(malloc(MIB));
        CHECK_THAT(anonymous_bytes(), <=, before + total + 32 * MIB);
    }
}
