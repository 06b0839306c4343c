/* Blocks that cross threads, and threads that end. */
#include "harness.h"

#include <stdatomic.h>

enum { BATCH = 2000 };

static void *churn_alone(void *index) {
    churn(3000 + (size_t)index);
    return NULL;
}

TEST(many_threads_allocate_at_once) {
    run_threads(32, churn_alone);
}

static void replace_aligned(void **slots, size_t count, size_t alignment, size_t size, int steps) {
    uint64_t random = size;
    while (steps--) {
        void **slot = &slots[next_random(&random) % count];
        free(*slot);
        *slot = memalign(alignment, size - next_random(&random) % (size / 4));
        CHECK(*slot && is_aligned(*slot, alignment));
    }
}

TEST(large_and_aligned_blocks_soon_need_no_shared_lock) {
    if (!slabs_enabled())
        skip("only slabs do without the lock");
    stop_clock();
    static void *slots[8];
    static const size_t sizes[] = {512, LARGEST_SLAB_SIZE, 2 * KIB, 8 * KIB, 32 * KIB, 128 * KIB};
    for (const size_t *size = sizes; size < sizes + COUNT(sizes); size++)
        for (size_t alignment = 16; alignment <= 4 * KIB; alignment *= 16) {
            set_context("alignment %zu, size %zu", alignment, *size);
            replace_aligned(slots, COUNT(slots), alignment, *size, 20000);
            size_t before = mymalloc_stat(MYMALLOC_STAT_LOCK_ACQUISITIONS);
            replace_aligned(slots, COUNT(slots), alignment, *size, 20000);
            CHECK_THAT(mymalloc_stat(MYMALLOC_STAT_LOCK_ACQUISITIONS) - before, <, 40);
        }
}

static _Atomic(void *) shared[512];

static void *swap_blocks(void *index) {
    uint64_t random = (uintptr_t)index;
    for (int step = 0; step < 40000; step++) {
        void *block = new_block(random_size(&random, step % 16 ? 512 : 64 * KIB));
        delete_block(atomic_exchange(&shared[next_random(&random) % COUNT(shared)], block));
    }
    return NULL;
}

TEST(threads_swap_blocks) {
    size_t before = live_bytes();
    run_threads(6, swap_blocks);
    for (size_t i = 0; i < COUNT(shared); i++)
        delete_block(shared[i]);
    CHECK_THAT(live_bytes(), <, before + 64 * KIB);
}

static void *replace_half(void *inherited) {
    void **blocks = inherited;
    static uint64_t random;
    for (size_t i = next_random(&random) % 2; i < BATCH; i += 2) {
        delete_block(blocks[i]);
        blocks[i] = new_block(random_size(&random, 2 * KIB));
    }
    return NULL;
}

TEST(threads_pass_their_blocks_to_successors) {
    static void *blocks[BATCH];
    for (int generation = 0; generation < 200; generation++)
        join_thread(start_thread(replace_half, blocks));
    CHECK_THAT(heap_bytes(), <, 16 * MIB);
    for (size_t i = 0; i < BATCH; i++)
        delete_block(blocks[i]);
}

static void *fill_caches(void *unused) {
    void *blocks[256];
    for (size_t i = 0; i < COUNT(blocks); i++)
        blocks[i] = malloc(16 * (i % 64 + 1));
    for (size_t i = 0; i < COUNT(blocks); i++)
        free(blocks[i]);
    return unused;
}

TEST(caches_are_handed_back_at_thread_exit) {
    for (int round = 0; round < 100; round++)
        run_threads(4, fill_caches);
    CHECK_THAT(heap_bytes(), <, 32 * MIB);
    CHECK_THAT(live_bytes(), <, 64 * KIB);
}

static size_t locks_taken_by_short_threads(int count) {
    size_t before = mymalloc_stat(MYMALLOC_STAT_LOCK_ACQUISITIONS);
    while (count--)
        join_thread(start_thread(fill_caches, NULL));
    return mymalloc_stat(MYMALLOC_STAT_LOCK_ACQUISITIONS) - before;
}

TEST(short_threads_reuse_the_slabs_of_their_predecessors) {
    if (!slabs_enabled())
        skip("only slabs do without the lock");
    stop_clock();
    locks_taken_by_short_threads(20);
    CHECK_THAT(locks_taken_by_short_threads(20), <, 20 * 4);
}

enum { OWNERS = 6 };
static void *owned[BATCH][OWNERS];
static pthread_barrier_t all_have_allocated;

static void *allocate_beside_the_others(void *index) {
    make_size_popular(SMALL_SIZE);
    for (size_t i = 0; i < BATCH; i++)
        CHECK((owned[i][(size_t)index] = malloc(SMALL_SIZE)));
    pthread_barrier_wait(&all_have_allocated);
    return NULL;
}

TEST_WITH(objects_of_many_threads_go_back_in_batches, "MYMALLOC_SLABS=1") {
    stop_clock();
    CHECK(pthread_barrier_init(&all_have_allocated, NULL, OWNERS) == 0);
    run_threads(OWNERS, allocate_beside_the_others);
    size_t before = mymalloc_stat(MYMALLOC_STAT_LOCK_ACQUISITIONS);
    for (size_t i = 0; i < BATCH; i++)
        for (size_t owner = 0; owner < OWNERS; owner++)
            free(owned[i][owner]);
    CHECK_THAT(mymalloc_stat(MYMALLOC_STAT_LOCK_ACQUISITIONS) - before, <, BATCH * OWNERS / 4);
}

static void resize_elsewhere(void *slot) {
    void **block = slot;
    *block = realloc(*block, 3 * malloc_usable_size(*block));
}

TEST(another_thread_resizes_a_block) {
    for (size_t size = 1; size < 4 * MIB; size += 1 + size / 2) {
        void *block = malloc(size);
        fill(block, size, size);
        on_other_thread(resize_elsewhere, &block);
        CHECK(holds(block, size, size));
        CHECK_THAT(malloc_usable_size(block), >=, 3 * size);
        free(block);
    }
}

static void allocate_tiny(void *slot) {
    *(void **)slot = malloc(16);
}

TEST_WITH(threads_do_not_share_cache_lines, "MYMALLOC_SLABS=1") {
    enum { CACHE_LINE = 64 };
    void *ours[500], *theirs[COUNT(ours)];
    for (size_t i = 0; i < COUNT(ours); i++) {
        allocate_tiny(&ours[i]);
        /* A block freed by the other thread must not become its next one. */
        on_other_thread(free, malloc(16));
        on_other_thread(allocate_tiny, &theirs[i]);
    }
    for (size_t i = 0; i < COUNT(ours); i++)
        for (size_t j = 0; j < COUNT(theirs); j++)
            CHECK((uintptr_t)ours[i] / CACHE_LINE != (uintptr_t)theirs[j] / CACHE_LINE);
}

TEST(the_heap_is_inspected_and_trimmed_under_load) {
    start_load();
    for (int round = 0; round < 200; round++) {
        CHECK_HEAP();
        CHECK_THAT(mallinfo2().uordblks, <, 64 * MIB);
        malloc_trim(0);
        churn(20);
    }
    stop_load();
}

static void *outlive_main(void *main_thread) {
    join_thread((pthread_t)main_thread);
    for (size_t i = 0; i < COUNT(shared); i++)
        delete_block(shared[i]);
    churn(1000);
    CHECK_HEAP();
    return NULL;
}

SCENARIO(main_thread_ends_first) {
    for (size_t i = 0; i < COUNT(shared); i++)
        shared[i] = new_block(i * 8);
    start_thread(outlive_main, (void *)pthread_self());
    pthread_exit(NULL);
}

TEST(a_thread_outlives_main) {
    if (getpagesize() > 4096)
        skip_if_emulated("with larger pages the emulator never wakes a thread that joins main");
    expect_silent_success(run_scenario("main_thread_ends_first", NULL));
}

/* The process ends with the program's last thread, so ours must not keep it alive. */
TEST_WITH(the_purging_thread_does_not_outlive_the_program, MOSTLY_SLEEPS) {
    skip_if_emulated("the emulator has no state or thread count in /proc/self/stat");
    expect_silent_success(
        run_scenario("main_thread_ends_first", "MYMALLOC_BACKGROUND_PURGE=1", NULL));
}

SCENARIO(exit_under_load) {
    start_load();
    exit(EXIT_SUCCESS);
}

TEST(the_process_exits_while_threads_allocate) {
    for (int round = 0; round < 5; round++)
        expect_silent_success(run_scenario("exit_under_load", NULL));
}
