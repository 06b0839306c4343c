/* Free memory is everybody's: wherever it lies and whoever freed it, it can serve another size or
 * thread, and can be returned. */
#include "harness.h"

#include <semaphore.h>

/* From `least` up to `least << doublings`, with each doubling as likely as any other. */
static size_t size_from(uint64_t *random, size_t least, size_t doublings) {
    size_t size = least << next_random(random) % doublings;
    return size + next_random(random) % size;
}

/* Blocks that are freed in random order. Only one thread at a time uses them. */
static struct {
    size_t *blocks[1 << 19];
    size_t count, bytes;
    uint64_t random;
} store;

static void store_block(size_t size) {
    CHECK_THAT(store.count, <, COUNT(store.blocks));
    size_t *block = malloc(size);
    touch_pages(block, size);
    *block = size;
    store.blocks[store.count++] = block;
    store.bytes += size;
}

static void evict_down_to(size_t bytes) {
    while (store.bytes > bytes) {
        size_t **slot = &store.blocks[next_random(&store.random) % store.count];
        store.bytes -= **slot;
        free(*slot);
        *slot = store.blocks[--store.count];
    }
}

#define JOB_BYTES (32 * MIB)
static sem_t job_done;

static void *work_then_sleep(void *unused) {
    while (store.bytes < JOB_BYTES)
        store_block(size_from(&store.random, 64, 9));
    evict_down_to(0);
    sem_post(&job_done);
    for (;;)
        pause();
    return unused;
}

/* The workers have one job each, in turn, and leave nothing alive. */
static void start_sleeping_pool(void) {
    sem_init(&job_done, 0, 0);
    for (int i = 0; i < 24; i++) {
        start_thread(work_then_sleep, NULL);
        CHECK(sem_wait(&job_done) == 0);
    }
}

TEST(trimming_reaches_what_sleeping_threads_hold) {
    stop_clock();
    size_t before = resident_bytes();
    start_sleeping_pool();
    CHECK_THAT(resident_bytes(), >, before + JOB_BYTES / 2);
    malloc_trim(0);
    CHECK_THAT(resident_bytes(), <, before + 8 * MIB);
    CHECK_THAT(mymalloc_stat(MYMALLOC_STAT_CACHED_BYTES), <, 256 * KIB);
}

/* The thread wakes by the real clock. A busy machine only makes these waits longer. */
TEST_WITH(background_purge_reaches_what_sleeping_threads_hold,
          "MYMALLOC_BACKGROUND_PURGE=1" MOSTLY_SLEEPS) {
    size_t before = resident_bytes();
    start_sleeping_pool();
    for (int waits = 0; waits < 1000 && resident_bytes() >= before + 16 * MIB; waits++)
        usleep(10000);
    CHECK_THAT(resident_bytes(), <, before + 16 * MIB);
}

TEST_WITH(the_limit_reaches_what_sleeping_threads_hold, "MYMALLOC_LIMIT=128M") {
    start_sleeping_pool();
    for (size_t size = 1000; size <= 1000000; size *= 1000) {
        set_context("blocks of %zu bytes", size);
        struct chain chain = new_chain(size, 96 * MIB);
        CHECK_THAT(chain.bytes, >=, 96 * MIB);
        delete_chain(chain);
    }
}

static void serve_a_small_request(void) {
    void *blocks[4];
    for (size_t i = 0; i < COUNT(blocks); i++)
        blocks[i] = new_block(24 << i);
    for (size_t i = 0; i < COUNT(blocks); i++)
        delete_block(blocks[i]);
}

TEST(a_quiet_process_settles_near_its_live_size) {
    stop_clock();
    serve_a_small_request();
    new_chain(400, 8 * MIB);
    size_t live = resident_bytes();
    /* Work that recurs gives every reason to keep its memory. */
    for (int round = 0; round < 4; round++)
        delete_chain(new_chain(2000, 40 * MIB));
    CHECK_THAT(resident_bytes(), >, live + 32 * MIB);
    pass_time_with(4 * TICK_MS, serve_a_small_request);
    CHECK_THAT(resident_bytes(), <, live + 8 * MIB);
}

/* Touched blocks, of which one in `spacing` is left out of the chain and so survives it. */
static struct chain new_chain_with_survivors(size_t least, size_t doublings, size_t spacing,
                                             size_t total) {
    struct chain chain = {0};
    void **link = &chain.first;
    for (uint64_t random = 1; chain.bytes < total;) {
        size_t size = size_from(&random, least, doublings);
        void **block = malloc(size);
        touch_pages(block, size);
        chain.bytes += size;
        if (next_random(&random) % spacing != 0) {
            *link = block;
            link = block;
        }
    }
    *link = NULL;
    return chain;
}

TEST(trimming_returns_the_pages_between_sparse_survivors) {
    if (page_size() > 4 * KIB)
        skip("each survivor holds a page much larger than itself");
    size_t before = resident_bytes();
    delete_chain(new_chain_with_survivors(KIB, 5, 20, 160 * MIB));
    malloc_trim(0);
    CHECK_THAT(resident_bytes(), <, before + 20 * MIB);
}

static void leave_room_between_survivors(void *full_size) {
    struct chain chain = new_chain_with_survivors(512, 1, 50, 48 * MIB);
    *(size_t *)full_size = mallinfo2().arena;
    delete_chain(chain);
}

static void check_that_the_room_serves(size_t full_size, size_t least) {
    new_chain_with_survivors(least, 1, 1, 32 * MIB);
    CHECK_THAT(mallinfo2().arena, <, full_size + 8 * MIB);
}

TEST(room_left_by_one_size_serves_another) {
    size_t full_size;
    leave_room_between_survivors(&full_size);
    check_that_the_room_serves(full_size, 2 * KIB);
}

/* Mappings lie below the break, so first-fit comes to their free end before the break's holes. */
TEST(room_left_on_a_blocked_break_serves_another_size) {
    struct chain on_break = new_chain_with_survivors(512, 1, 50, 26 * MIB);
    block_the_break();
    struct chain mapped = new_chain_with_survivors(512, 1, 50, 22 * MIB);
    size_t full_size = mallinfo2().arena;
    delete_chain(on_break);
    delete_chain(mapped);
    check_that_the_room_serves(full_size, 2 * KIB);
}

TEST(room_left_by_a_sleeping_thread_serves_another) {
    size_t full_size;
    on_other_thread(leave_room_between_survivors, &full_size);
    check_that_the_room_serves(full_size, 512);
}

/* Values are evicted at random, so each old size leaves survivors all over its memory. */
TEST(a_cache_whose_values_keep_growing_stays_near_its_capacity) {
    size_t capacity = 50 * MIB, before = resident_bytes();
    for (size_t least = 100; least <= 1600; least *= 2) {
        for (size_t written = 0, size; written < capacity * 3 / 2; written += size) {
            size = size_from(&store.random, least, 1);
            evict_down_to(capacity - size);
            store_block(size);
        }
    }
    CHECK_THAT(status_number("VmHWM:") * KIB, <, before + capacity * 9 / 5);
}
