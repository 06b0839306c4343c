/* Kept: when a call returns, idle pages and caches come to at most 64 MiB, half of the bytes in use
 * and 1 MiB a processor. The clock stands still, so no tick helps. */
#include "harness.h"

#define BURST (192 * MIB)
/* Enough for the allocator to learn, if it would, that the memory will be wanted again. */
enum { BURSTS = 3 };

static void check_bursts(size_t block_size, size_t total, bool in_random_order) {
    stop_clock();
    for (int burst = 0; burst < BURSTS; burst++) {
        set_context("burst %d of blocks of %zu bytes", burst, block_size);
        struct hoard hoard = new_hoard(block_size, total);
        CHECK(malloc(HEAP_SIZE));
        if (in_random_order)
            shuffle_hoard(hoard);
        delete_hoard(hoard);
        CHECK_KEPT();
    }
}

TEST_WITH(after_bursts_of_heap_blocks, TWO_WAYS) {
    check_bursts(100000, BURST, false);
}

TEST_WITH(after_bursts_of_small_objects_freed_in_random_order, TWO_WAYS) {
    check_bursts(800, BURST * 2 / 3, true);
}

TEST_WITH(after_bursts_of_mappings, TWO_WAYS) {
    check_bursts(MAPPED_SIZE, BURST, false);
    check_bursts(BURST, BURST, false);
}

TEST_WITH(at_every_step_of_a_drop, TWO_WAYS) {
    stop_clock();
    delete_hoard(new_hoard(MIB, 2 * BURST));
    struct hoard hoard = new_hoard(MIB, 2 * BURST);
    shuffle_hoard(hoard);
    for (size_t i = 0; i < hoard.count; i++) {
        free(hoard.blocks[i]);
        CHECK_KEPT();
    }
}

enum { THREADS = 8 };
static struct hoard hoards[THREADS];
static pthread_barrier_t in_step;

/* Every second burst is freed by a thread that did not allocate it. */
static void *burst_beside_the_others(void *argument) {
    size_t index = (size_t)argument;
    for (size_t burst = 0; burst < BURSTS; burst++) {
        hoards[index] = new_hoard(700 << index, BURST / THREADS);
        CHECK(malloc(HEAP_SIZE));
        pthread_barrier_wait(&in_step);
        delete_hoard(hoards[(index + burst % 2) % THREADS]);
        if (pthread_barrier_wait(&in_step) == PTHREAD_BARRIER_SERIAL_THREAD)
            CHECK_KEPT();
        pthread_barrier_wait(&in_step);
    }
    return NULL;
}

TEST_WITH(by_all_threads_together, TWO_WAYS) {
    stop_clock();
    CHECK(pthread_barrier_init(&in_step, NULL, THREADS) == 0);
    run_threads(THREADS, burst_beside_the_others);
    CHECK_KEPT();
}

TEST_WITH(less_with_a_low_trim_threshold, "MALLOC_TRIM_THRESHOLD_=131072" TWO_WAYS) {
    stop_clock();
    for (size_t size = 1000; size <= 100000; size *= 10) {
        set_context("blocks of %zu bytes", size);
        size_t before = anonymous_bytes();
        struct hoard hoard = new_hoard(size, 32 * MIB);
        /* With this above them, they are not the top of the heap. */
        CHECK(malloc(MIB));
        delete_hoard(hoard);
        CHECK_THAT(anonymous_bytes(), <, before + 4 * MIB);
    }
}

TEST_WITH(more_with_a_high_trim_threshold, "MALLOC_TRIM_THRESHOLD_=1073741824" TWO_WAYS) {
    stop_clock();
    delete_hoard(new_hoard(100000, BURST));
    pass_time(4 * TICK_MS);
    CHECK_THAT(anonymous_bytes(), >, BURST - MIB);
    malloc_trim(0);
    CHECK_THAT(anonymous_bytes(), <, 8 * MIB);
}

TEST_WITH(only_until_it_has_gone_unused_for_a_while, TWO_WAYS) {
    stop_clock();
    struct hoard hoard = new_hoard(100000, 32 * MIB);
    CHECK(malloc(HEAP_SIZE));
    delete_hoard(hoard);
    pass_time(TICK_MS / 2);
    CHECK_THAT(anonymous_bytes(), >, 31 * MIB);
    pass_time(3 * TICK_MS);
    CHECK_THAT(anonymous_bytes(), <, 4 * MIB);
}
