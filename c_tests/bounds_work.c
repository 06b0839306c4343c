/* Work: a call does a bounded slice of upkeep, and its cost does not depend on ended threads or
 * past peaks. The work is counted, in bytes and system calls, and never timed. */
#include "harness.h"

/* What the kernel can take back in about a millisecond. */
#define MOST_PER_CALL (8 * MIB)

static size_t cached_bytes(void) {
    return mymalloc_stat(MYMALLOC_STAT_CACHED_BYTES);
}

static size_t system_calls(void) {
    return mymalloc_stat(MYMALLOC_STAT_SYSTEM_CALLS);
}

static void watched_small_call(void) {
    size_t returned = returned_bytes(), cached = cached_bytes();
    void *block = malloc(SMALL_SIZE);
    CHECK_THAT(returned_bytes() - returned, <=, MOST_PER_CALL);
    CHECK_THAT(cached_bytes() + MOST_PER_CALL, >=, cached);
    free(block);
}

TEST_WITH(an_expired_cache_is_returned_in_slices, TWO_WAYS) {
    stop_clock();
    struct hoard hoard = new_hoard(600, 128 * MIB);
    shuffle_hoard(hoard);
    thin_hoard(hoard, 100);
    for (int ticks = 0; anonymous_bytes() > 24 * MIB; ticks++) {
        CHECK_THAT(ticks, <, 10);
        pass_time_with(TICK_MS, watched_small_call);
    }
}

TEST_WITH(a_free_returns_little_more_than_its_own_block, TWO_WAYS) {
    stop_clock();
    struct hoard hoard = new_hoard(HEAP_SIZE, 256 * MIB);
    CHECK(malloc(HEAP_SIZE));
    for (size_t i = 0; i < hoard.count; i++) {
        size_t before = returned_bytes();
        free(hoard.blocks[i]);
        CHECK_THAT(returned_bytes() - before, <=, HEAP_SIZE + MOST_PER_CALL);
    }
    CHECK_THAT(returned_bytes(), >, 128 * MIB);
}

enum { THREADS = 1000 };
static pthread_barrier_t all_started;

static void *visit(void *unused) {
    free(opaque(malloc(SMALL_SIZE)));
    pthread_barrier_wait(&all_started);
    return unused;
}

static void run_many_threads_at_once(void) {
    static pthread_t threads[THREADS];
    pthread_attr_t small;
    CHECK(pthread_attr_init(&small) == 0 && pthread_attr_setstacksize(&small, 128 * KIB) == 0);
    CHECK(pthread_barrier_init(&all_started, NULL, THREADS) == 0);
    for (size_t i = 0; i < THREADS; i++)
        CHECK_THAT(pthread_create(&threads[i], &small, visit, NULL), ==, 0);
    for (size_t i = 0; i < THREADS; i++)
        join_thread(threads[i]);
}

/* Every sweep and every count would have to visit such a record. */
TEST_WITH(ended_threads_leave_no_records, "MYMALLOC_SLABS=1" TWO_WAYS) {
    stop_clock();
    churn(100);
    size_t before = mymalloc_stat(MYMALLOC_STAT_METADATA_BYTES);
    run_many_threads_at_once();
    CHECK_THAT(mymalloc_stat(MYMALLOC_STAT_METADATA_BYTES), <, before + MIB);
}

TEST_WITH(a_trim_costs_what_was_freed_since_the_last, TWO_WAYS) {
    stop_clock();
    struct hoard hoard = new_hoard(HEAP_SIZE, 64 * MIB);
    thin_hoard(hoard, 2);
    CHECK(malloc_trim(0) == 1);
    size_t calls = system_calls(), returned = returned_bytes();
    CHECK(malloc_trim(0) == 0);
    CHECK_THAT(system_calls(), ==, calls);
    free(hoard.blocks[hoard.count / 4 * 2]);
    CHECK(malloc_trim(0) == 1);
    CHECK_THAT(system_calls() - calls, <=, 8);
    CHECK_THAT(returned_bytes() - returned, <, 2 * HEAP_SIZE);
}
